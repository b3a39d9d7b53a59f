"""NAL units as a byte stream (Annex B of H.264, H.265 and H.266)."""

from collections.abc import Iterator, Sequence
from typing import Final

from packager import limits
from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import ClearFrame, Stream, aligned
from packager.analysis.extraction.sub_tracks import SubTrackFilter
from packager.analysis.extraction.writer import Writer, extractor_for, refuse_absent
from packager.bitstream import Buffer
from packager.errors import BitstreamError
from packager.isobmff.groups import Tele

_START_CODE: Final = b"\0\0\0\1"
_MOST_CARRIED: Final = 1024  # several times the identifiers that any codec has


class AnnexBWriter(Writer):
    """Writes the sets of the sample entries first, when they change, and at each key frame."""

    FORMATS = ("annexb",)

    def __post_init__(self) -> None:
        self._latest: dict[Stream, ClearFrame] = {}
        self._configured: list[bytes] = []
        self._due = False  # the entries' sets have not been written yet
        self._overridden = False  # samples have brought other sets, which may still be in force
        self._carried: dict[bytes, None] = {}  # the sets of dropped pictures, in order
        self._layers: set[int] = set()
        self._has_levels = False
        self._part: SubTrackFilter | None = None

    def period(self, stream: Stream) -> Iterator[list[Buffer]]:
        part = self._part = self.sub_track(stream)
        selection = self.selection._replace(layers=part.layers) if part else self.selection
        codec: Reconstruction = extractor_for(stream)(stream, selection)
        if part and part.is_region:
            codec.crop_to_region()
        streams = codec.streams()
        self._latest = {}
        for frames in aligned(streams):
            try:
                self._note_entries(codec, streams, frames)
                units = self._access_unit(codec, frames)
            except BitstreamError as error:
                raise frames[0].error(error) from None
            yield [
                part
                for unit in units
                for part in (len(unit).to_bytes(4) if codec.LENGTH_PREFIXED else _START_CODE, unit)
            ]

    def finish(self) -> list[Buffer]:
        refuse_absent(self.selection.layers, self._layers)
        if self.selection.max_temporal_level is not None and not self._has_levels:
            self.diagnostics.warn("the stream marks no temporal levels, so all of it is level 0")
        return []

    def _note_entries(
        self, codec: Reconstruction, streams: Sequence[Stream], frames: Sequence[ClearFrame]
    ) -> None:
        latest = self._latest
        changed = any(
            f.stream not in latest or latest[f.stream].entry is not f.entry for f in frames
        )
        latest.update((frame.stream, frame) for frame in frames)
        if changed:
            units = codec.configured([latest[stream] for stream in streams if stream in latest])
            whole = (bytes(unit) for unit in units if len(unit) >= codec.HEADER_BYTES)
            self._configured = list(dict.fromkeys(whole))
            self._due, self._overridden = True, False
            self._carried.clear()

    def _access_unit(self, codec: Reconstruction, frames: Sequence[ClearFrame]) -> list[Buffer]:
        part, outside = self._part, False
        if part:
            own_track = [frame for frame in frames if frame.stream is codec.main]
            outside = not all(part.has(frame, codec) for frame in own_track)
            frames = [part.thinned(f, codec) if f.stream is codec.main else f for f in frames]
        units = self._of_layers(codec, codec.assemble(frames))
        pictures = [f for f in frames if f.stream.format != "avcp"] or frames
        key = pictures[0].is_key
        own = [bytes(unit) for unit in units if codec.is_parameter_set(unit)]
        dropped = (self.selection.key_frames and not key) or self._too_high(
            codec, units, pictures[0]
        )
        emptied = (self.selection.layers or part) and not any(map(codec.is_slice, units))
        if dropped or outside or emptied:
            self._carry(codec, own, frames[0])
            return []
        first: list[Buffer] = []
        if self._due or (key and not self._overridden):
            first = self._of_layers(codec, list(self._configured))
            first = [unit for unit in first if codec.is_parameter_set(unit) or unit not in units]
            if all(unit in own for unit in first):
                first = []
        first += self._carried
        self._overridden |= any(unit not in self._configured for unit in (*own, *self._carried))
        self._due = False
        self._carried.clear()
        at = 0
        while at < len(units) and codec.is_delimiter(units[at]):
            at += 1
        units[at:at] = first
        units = codec.finished(units, frames)
        if self.selection.key_frames:
            units = codec.standing_alone(units)
        self.count += any(map(codec.is_slice, units))
        return units

    def _of_layers(self, codec: Reconstruction, units: list[Buffer]) -> list[Buffer]:
        wanted = codec.wanted_layers()
        if wanted is None:
            return units
        self._layers.update(codec.layer(unit) for unit in units if codec.is_slice(unit))
        # A layer may use the parameter sets of any below it.
        return [
            unit
            for unit in units
            if (layer := codec.layer(unit)) in wanted
            or (layer < max(wanted) and codec.is_parameter_set(unit))
        ]

    def _too_high(self, codec: Reconstruction, units: list[Buffer], frame: ClearFrame) -> bool:
        highest = self.selection.max_temporal_level
        if highest is None:
            return False
        slices = [
            level for u in units if codec.is_slice(u) and (level := codec.level(u)) is not None
        ]
        levels = slices or [level for u in units if (level := codec.level(u)) is not None]
        # 14496-12 10.5.1: the index of a tele entry is its level, which there counts from 1.
        groups = (group for group in frame.sample.groups if isinstance(group.entry, Tele))
        levels = levels or [(group.number & 0xFFFF) - 1 for group in groups]
        self._has_levels |= bool(levels)
        return min(levels, default=0) > highest

    def _carry(self, codec: Reconstruction, sets: list[bytes], frame: ClearFrame) -> None:
        highest = self.selection.max_temporal_level
        for unit in sets:
            if highest is None or (codec.level(unit) or 0) <= highest:
                self._carried.pop(unit, None)
                self._carried[unit] = None
        while len(self._carried) > _MOST_CARRIED:
            del self._carried[next(iter(self._carried))]
        if sets and sum(map(len, self._carried)) > limits.WAITING_BYTES:
            raise frame.error(f"parameter sets pass {limits.in_mib(limits.WAITING_BYTES)}")
