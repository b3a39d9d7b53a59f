"""Decodes a few samples of a clear track, since encryption spares what our parsers read."""

import zlib
from collections import deque
from typing import Any, Final

from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import StoredEntry, Undecodable
from packager.codecs import by_record
from packager.codecs.units import unit_reader
from packager.isobmff.audio import DecoderSpecificInfo, DfLa, Esds
from packager.isobmff.box import Box, Container
from packager.limits import MIB
from packager.mp4.tracks import StoredSample

_AAC: Final = (2, 5, 29)  # the object types of LC, HE and HE v2
#: Audio frames in one try. Video has one sync sample in each.
_FRAMES: Final = 16
_FIRST_TRIES: Final = 4
_LAST_TRIES: Final = 2
_LARGEST_SAMPLE: Final = 16 * MIB
_RANDOM_BYTES: Final = 128
_OPTIONS: Final = {"err_detect": "crccheck+explode", "max_pixels": str(8192 * 4352)}


class Trial:
    """Tries the start of a run of samples, its end, and ever fewer places between."""

    def __init__(
        self, entry: StoredEntry, decoder: str, record: bytes, length: int, findings: Findings
    ) -> None:
        self._entry, self._decoder, self._record = entry, decoder, record
        self._findings = findings
        self._length = length  # of one try, in samples
        self._seen = 0
        self._batch: list[tuple[StoredSample, bytes]] = []
        self._untried: deque[list[tuple[StoredSample, bytes]]] = deque(maxlen=_LAST_TRIES)
        self._tried = 0
        self._refused: list[StoredSample] = []

    def add(self, sample: StoredSample) -> None:
        """Take the next sample."""
        if not sample.is_sync or not 0 < sample.size <= _LARGEST_SAMPLE:
            return
        self._batch.append((sample, sample.read()))
        if len(self._batch) == self._length:
            self._seen += 1
            batch, self._batch = self._batch, []
            if self._seen <= _FIRST_TRIES or self._seen.bit_count() == 1:
                self._try(batch)
            else:
                self._untried.append(batch)

    def close(self) -> None:
        """End the run."""
        for batch in (*self._untried, self._batch):
            self._try(batch)
        if self._refused:
            first = self._refused[0]
            found = Undecodable(self._entry, len(self._refused), self._tried)
            self._findings.check(found, first.file.name, first)

    def _try(self, batch: list[tuple[StoredSample, bytes]]) -> None:
        self._tried += len(batch)
        if not any(_looks_random(data) for _, data in batch) or (decoder := self._open()) is None:
            return
        refused = [s for s, data in batch if self._fails(decoder, data) and _looks_random(data)]
        if 2 * len(refused) > len(batch) and (self._length == 1 or len(batch) > 2):
            self._refused += refused

    def _open(self) -> Any:
        import av

        try:
            decoder: Any = av.CodecContext.create(self._decoder, "r")
            decoder.extradata, decoder.options = self._record, dict(_OPTIONS)
            decoder.thread_count = 1
            decoder.open()
        except (av.FFmpegError, ValueError):
            self._findings.note(f"no {self._entry.format} sample could be tried for ciphertext")
            return None
        return decoder

    def _decode(self, decoder: Any, data: bytes) -> list[Any] | None:
        import av

        try:
            frames: list[Any] = decoder.decode(av.Packet(data))
            frames += decoder.decode(None) if self._length == 1 else []
        except av.FFmpegError:
            return None
        return None if any(frame.is_corrupt for frame in frames) else frames

    def _fails(self, decoder: Any, data: bytes) -> bool:
        frames = self._decode(decoder, data)
        if not frames or self._decoder != "hevc":
            return frames is None
        # FFmpeg takes noise for an HEVC slice that ends early. The rest then has no effect.
        altered = _with_other_slice_end(data, (self._record[21] & 3) + 1)
        others = self._decode(self._open(), altered) if altered else None
        return bool(others) and _planes(others or []) == _planes(frames)


def _planes(frames: list[Any]) -> list[bytes]:
    return [bytes(plane) for frame in frames for plane in frame.planes]


def _with_other_slice_end(sample: bytes, length_size: int) -> bytes:
    """Overwrite the last eighth of the largest HEVC slice, if that looks random."""
    at, slices = 0, [(0, 0)]
    while at + length_size + 2 <= len(sample):
        size = int.from_bytes(sample[at : at + length_size])
        at += length_size
        if not int.from_bytes(sample[at : at + 2]) & 0x41F8:  # a VCL unit of layer 0
            slices.append((size, at + size))
        at += size
    size, end = max(slices)
    if not _looks_random(sample[end - size // 4 : end]):
        return b""
    return sample[: end - size // 8] + b"\x55" * (size // 8) + sample[end:]


def _looks_random(data: bytes) -> bool:
    tail = data[-4096:][len(data[-4096:]) // 2 :]
    return len(tail) >= _RANDOM_BYTES // 2 and len(zlib.compress(tail, 1)) >= len(tail)


def trial_for(entry: StoredEntry, findings: Findings) -> Trial | None:
    """Return a trial, if the track stands alone and FFmpeg has all that its profile allows."""
    if entry.protected or entry.layered or entry.references.keys() - {"chap", "tmcd", "cdsc"}:
        return None
    for box in (box for box in entry.boxes if not box.fault):
        codec, binding = by_record(box.kind)
        if codec and binding and binding.decoder and (record := _extradata(box)) is not None:
            length = 1 if codec.kind == "video" else _FRAMES
            return Trial(entry, binding.decoder, record, length, findings)
    return None


def _extradata(box: Box) -> bytes | None:
    """Return a configuration in FFmpeg's form, or None if its decoder may lack some tools."""
    if isinstance(box, Esds):
        found = box.decoder_config.descriptors if box.decoder_config else ()
        configs = (bytes(info.data) for info in found if isinstance(info, DecoderSpecificInfo))
        return next((data for data in configs if int.from_bytes(data[:1]) >> 3 in _AAC), None)
    if isinstance(box, DfLa):
        return box.body()[8:42]  # STREAMINFO
    reader = unit_reader(Container(children=[box]))
    return box.body() if reader is None or reader.is_common_profile() else None
