"""`extract`: a stored track as an elementary stream."""

import asyncio
import os
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from typing import BinaryIO

from packager.analysis.extraction.annexb import AnnexBWriter
from packager.analysis.extraction.presentations import StreamFinder
from packager.analysis.extraction.selection import KINDS, STILLS, candidates, format_of
from packager.analysis.extraction.streams import Stream, SubstreamSelection
from packager.analysis.extraction.writer import Writer, extractor_for
from packager.cmaf.encryption.keys import ContentKey, Keyring
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError, UsageError
from packager.files import output_stream, same_file
from packager.isobmff.reader import spell
from packager.options.keys import read_keys
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import Resource
from packager.values import Number, as_time
from packager.worker import Worker


async def extract(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    track: int | str | None = None,
    format: str | None = None,
    max_temporal_level: int | None = None,
    key_frames: bool = False,
    layers: Collection[int] | None = None,
    tile: int | None = None,
    sub_track: int | None = None,
    inset: bool = False,
    at: Number | None = None,
    item: int | str | None = None,
    items: bool = False,
    key: str | Sequence[str] | None = None,
    key_file: str | os.PathLike[str] | None = None,
    ca_file: str | os.PathLike[str] = "",
    srtp_key: str = "",
) -> int:
    """Write one track as an elementary stream, and return its number of frames or cues.

    Args:
        path: An MP4 file, plain or fragmented, or an MPD or HLS playlist. It may be a URL.
        output: The file to write, which appears whole or not at all. "-" is standard output.
        track: A track's ID, its name in a manifest, or "video", "audio", "text" or "hint".
            By default the first that fits the format, with all tracks that add layers to it.
        format: Overrides the extension of `output`.
        max_temporal_level: Keep only the pictures up to this level, which counts from 0.
        key_frames: Keep only the pictures at which decoding can start.
        layers: Keep only these layers or views, and those that they are predicted from.
        tile: Keep only this tile track or subpicture track, counted from 1.
        sub_track: Keep only the sub-track with this ID, as `inspect` lists them.
        inset: Merge each inset that can replace a subpicture into the main video.
        at: For a still, take the last key frame up to this time. By default the first.
        item: Write the item with this name or ID, and not a track.
        items: Write all items to the folder `output`, and return their number.
        key: "KID:KEY", or a list of them, for an encrypted track. By default CMAFPACK_KEYS.
        key_file: A file of keys, or a CPIX document.
        ca_file: A PEM file of authorities to trust beside the system's.
        srtp_key: The master key and salt, in base64, under which SRTP hint tracks are sent.
    """
    source, target = os.fspath(path), os.fspath(output)
    if not target or "\0" in target:
        raise UsageError("the output needs a file name, or - for standard output")
    if layers is not None and not layers:
        raise UsageError("layers is empty; name at least one layer")
    numbers = [("max_temporal_level", max_temporal_level, 0), ("tile", tile, 1)]
    numbers.append(("sub_track", sub_track, 1))
    if sub_track is not None and (layers or tile is not None):
        raise UsageError("a sub-track has its own layers and tiles; leave those options out")
    for name, value, least in (*numbers, *(("a layer", layer, 0) for layer in layers or ())):
        if value is not None and (not isinstance(value, int) or value < least):
            raise UsageError(f"{name} is {value!r}, and must be a whole number from {least}")
    name_or_kind = None if track is None else str(track)
    wanted = None if layers is None else frozenset(layers)
    named = name_or_kind not in (None, *KINDS) or sub_track is not None
    selection = SubstreamSelection(
        named, wanted, tile, max_temporal_level, key_frames, sub_track, inset
    )
    of_items = items or item is not None
    of_tracks = (track, format, at) != (None,) * 3 or selection != SubstreamSelection()
    if of_items and (of_tracks or (items and item is not None)):
        raise UsageError("--item and --items go neither together nor with options about tracks")
    chosen = "" if of_items else format_of(target, format)
    if at is not None and chosen not in STILLS:
        raise UsageError("--at is for a still; name the output .avif, .heic or .jpg")
    time = Fraction(0) if at is None else as_time(at, "at")
    job = _Job(name_or_kind, chosen, selection, os.fspath(ca_file), time)
    job.srtp_key = srtp_key
    worker = Worker("extract")
    try:
        if of_items:
            wanted_item = None if items else str(item)
            return await asyncio.shield(worker.start(job.run_items, source, target, wanted_item))
        job.keys = Keyring(await worker.run(read_keys, key, key_file)).by_id
        return await asyncio.shield(
            worker.start(job.run, source, target, os.fspath(key_file or ""))
        )
    finally:
        job.stop.set()
        await worker.close()


def _writer_for(stream: Stream) -> type[Writer]:
    found = extractor_for(stream)
    return found if issubclass(found, Writer) else AnnexBWriter


class _Job:
    """One extraction. It blocks, and looks at `stop` after each sample."""

    def __init__(
        self,
        track: str | None,
        format: str,
        selection: SubstreamSelection,
        ca_file: str,
        at: Fraction,
    ) -> None:
        self.stop = threading.Event()
        self.keys: dict[bytes, ContentKey] = {}
        self.srtp_key = ""
        self._track = track
        self._format = format
        self._selection = selection
        self._ca_file = ca_file
        self._at = at
        self._diagnostics = Diagnostics()

    def run(self, source: str, target: str, key_file: str) -> int:
        def spare(locations: Iterable[str]) -> None:
            for location in locations if target != "-" and os.path.exists(target) else ():
                if same_file(location, target):
                    raise UsageError(f"the output would overwrite {location}; name another file")

        spare(filter(None, (source, key_file)))
        with Fetcher(ca_file=self._ca_file) as fetcher:
            streams = StreamFinder(source, fetcher, self._diagnostics, spare).chosen(
                self._choose, self._track or ""
            )
            with closing(streams):
                write = self._write_still if self._format in STILLS else self._write
                return write(streams, target)

    def run_items(self, source: str, target: str, name: str | None) -> int:
        from packager.analysis.extraction.items import extract_items

        with Fetcher(ca_file=self._ca_file) as fetcher, fetcher.open(Resource(source)) as file:
            return extract_items(file, name, target, self._check_stop, self._diagnostics)

    def _check_stop(self) -> None:
        if self.stop.is_set():
            raise InputError("the extraction was cancelled")

    def _write_still(self, streams: Iterator[Stream], target: str) -> int:
        from packager.analysis.extraction.stills import still

        def with_keys(stream: Stream) -> Stream:
            if stream.kind != "video":
                raise UsageError(f"track {stream.name} is not video, and has no pictures")
            for sibling in stream.siblings:
                sibling.keys = self.keys
            return stream

        def base_writer(stream: Stream) -> Writer:
            kind = _writer_for(stream)
            layers = frozenset({0}) if self._format == "heic" else None  # all that hvc1 holds
            selection = self._selection._replace(layers=layers, key_frames=False)
            return kind(kind.formats(stream)[0], selection, self._diagnostics)

        if self._selection.layers is not None:
            raise UsageError("a still has no layers to choose from; leave out --layers")
        periods = map(with_keys, streams)
        image = still(
            periods, self._format, self._at, base_writer, self._check_stop, self._diagnostics
        )
        with output_stream(target) as (output, _):
            output.write(image)
        return 1

    def _choose(self, streams: Sequence[Stream]) -> Stream:
        found = candidates(streams, self._track, self._format)
        return next(filter(self._fits, found), found[0])

    def _fits(self, stream: Stream) -> bool:
        if self._format in STILLS:
            from packager.analysis.extraction.stills import holds

            return holds(self._format, stream)
        try:
            formats = _writer_for(stream).formats(stream)
        except (InputError, UnsupportedError):
            return False
        return not self._format or self._format in formats

    def _writer(self, stream: Stream) -> Writer:
        kind = _writer_for(stream)
        formats = kind.formats(stream)
        if self._format and self._format not in formats:
            raise UsageError(
                f"track {stream.name} holds {spell(stream.format)}, which cannot be written as "
                f"{self._format}; choose {' or '.join(formats)}"
            )
        if stream.kind != "video" and self._selection != SubstreamSelection(self._selection.named):
            raise UsageError("only video has key frames, temporal levels, layers and tiles")
        if self._selection.inset and not stream.referring("supm"):
            raise UsageError(f"track {stream.name} has no inset")
        if self._selection.inset and not getattr(extractor_for(stream), "MERGES", False):
            raise UnsupportedError("only VVC can take an inset without being encoded again")
        return kind(
            self._format or formats[0], self._selection, self._diagnostics, 0, self.srtp_key
        )

    def _write(self, streams: Iterator[Stream], target: str) -> int:
        first = next(streams)
        writer = self._writer(first)
        with output_stream(target) as (output, is_file):
            self._period(writer, first, output)
            for stream in streams:
                if writer.format not in _writer_for(stream).formats(stream):
                    raise UnsupportedError(
                        f"the codec changes from {spell(first.format)} to {spell(stream.format)}, "
                        "and one stream cannot hold both"
                    )
                self._period(writer, stream, output)
            output.writelines(writer.finish())
            if not writer.count and first.kind != "text":
                raise InputError(f"track {first.name} has no samples to extract")
            if is_file and (start := writer.revised_start()):
                output.seek(0)
                output.write(start)
        return writer.count

    def _period(self, writer: Writer, stream: Stream, output: BinaryIO) -> None:
        for sibling in stream.siblings:
            sibling.keys = self.keys
        for parts in writer.period(stream):
            self._check_stop()
            output.writelines(parts)
