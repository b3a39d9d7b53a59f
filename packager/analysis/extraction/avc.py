"""H.264, with any layers, views or parameter set track (14496-15 5, 6.5, 7.6.2, Annex A)."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Final, NamedTuple

from packager import limits
from packager.analysis.extraction.reconstruction import Reconstruction, layer_tracks
from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.bitstream import BitReader, Buffer
from packager.codecs.avc.in_stream import AGGREGATOR, EXTRACTOR, structure_header
from packager.codecs.avc.layer_slices import (
    DPS,
    EXTENDED_HEADER,
    EXTENSIONS,
    Extension,
    header_size,
)
from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.slices import PREFIX
from packager.codecs.avc.sps import SPS, SUBSET_SPS
from packager.codecs.avc.subset_sps import AVC_3D, AVC_3D_PROFILE, DEPTH, SubsetSps
from packager.codecs.avc.tracker import SLICES, pps_id_of
from packager.errors import BitstreamError, UnsupportedError

_PICTURE_DATA: Final = (1, 2, 3, 4, 5, 19, 20, 21)
_PARAMETER_SETS: Final = (7, 8, 13, 15)
_DELIMITER: Final = 9
_NEEDS: Final = ("avcp", "sbas", "scal")
_ENDS: Final = (10, 11)  # of the sequence and of the stream


class _Unit(NamedTuple):
    """A NAL unit, and the place in a track's sample where it is stored."""

    place: tuple[Stream, int]
    nal: Buffer


class AvcReconstruction(Reconstruction):
    """A layer's number is its dependency_id in SVC, and its view_id in MVC."""

    RECORDS = ("avcC", "svcC", "mvcC", "mvdC", "a3dC")
    HEADER_BYTES = 1

    def __init__(self, main: Stream, selection: SubstreamSelection) -> None:
        super().__init__(main, selection)
        self._latest: dict[Stream, ClearFrame] = {}
        self._sources: dict[Stream, list[Stream]] = {}
        self._multiview: SubsetSps | None = None
        self._references: dict[int, set[int]] = {}  # of each view's texture and depth
        self._base_ids: set[int] = set()  # of the plain sequence parameter sets
        self._left = 0  # NAL units that the current access unit may still have

    def streams(self) -> list[Stream]:
        found = super().streams()
        if not self.selection.named:
            found += [*layer_tracks(self.main), *self.main.referring("scal")]
        found = list(dict.fromkeys(found))
        needs: dict[Stream, list[Stream]] = {}
        for stream in found:  # it grows
            needs[stream] = [other for kind in _NEEDS for other in stream.referenced(kind)]
            used = (*needs[stream], *stream.referenced("deps"))  # a texture may follow its depth
            found += [other for other in dict.fromkeys(used) if other not in found]
            self._sources[stream] = stream.referenced("scal")
        depths = dict.fromkeys(found, 0)
        for _ in found[:64]:
            depths = {s: max((depths[other] + 1 for other in needs[s]), default=0) for s in found}
        return sorted(found, key=depths.__getitem__)

    def configured(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        units = filter(None, super().configured(frames))
        return self._noted(sorted(units, key=lambda unit: unit[0] & 0x1F == PPS))

    def assemble(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        self._latest.update((frame.stream, frame) for frame in frames)
        units: dict[tuple[Stream, int], Buffer] = {}
        complete = True
        for frame in frames:
            self._left = limits.ACCESS_UNIT_PARTS
            resolved = dict(self._resolve(frame, 0, len(frame.data), True))
            # A track whose extractors bring in all that is below it has the order too.
            complete = units.keys() <= resolved.keys()
            units = resolved if complete else units | resolved
        nals = self._noted(list(units.values()))
        return nals if complete else self._interleave(nals)

    def wanted_layers(self) -> frozenset[int] | None:
        wanted, sps = self.selection.layers, self._multiview
        if wanted is None:
            return None
        if sps is None:
            return frozenset(range(min(max(wanted), 7) + 1))
        return wanted.union([self._base_view()], *(self._references.get(v, ()) for v in wanted))

    def layer(self, unit: Buffer) -> int:
        if unit[0] & 0x1F not in EXTENSIONS:
            return self._base_view()
        extension = Extension.of(unit)
        if extension.marks and self._multiview:
            return self._multiview.view_of(extension.layer) or 0
        return extension.layer >> 4 if extension.scalable else extension.layer

    def level(self, unit: Buffer) -> int | None:
        """Only the header extensions of SVC and MVC give a temporal level."""
        if unit[0] & 0x1F not in (PREFIX, *EXTENSIONS) or len(unit) < EXTENDED_HEADER:
            return None
        return Extension.of(unit).temporal_id

    def is_slice(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F in _PICTURE_DATA

    def is_parameter_set(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F in _PARAMETER_SETS

    def is_prefix(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F == PREFIX

    def is_delimiter(self, unit: Buffer) -> bool:
        return unit[0] & 0x1F == _DELIMITER

    def _base_view(self) -> int:
        return next(iter(self._multiview.views)) if self._multiview else 0

    def _noted(self, units: list[Buffer]) -> list[Buffer]:
        """Learn the views. Where just the base layer is wanted, leave a plain H.264 stream."""
        if len(self._sources) < 2 and self.selection.layers is None:
            return units
        for unit in units:
            if unit[0] & 0x1F == SUBSET_SPS and (sps := SubsetSps(bytes(unit))).views:
                if self._multiview is None or len(sps.views) >= len(self._multiview.views):
                    self._multiview = sps
                for index, view in enumerate(sps.views):
                    is_3d = sps.profile_idc == AVC_3D_PROFILE
                    needed = list(sps.views)[:index] if is_3d else sps.references[view]
                    self._references.setdefault(view, set()).update(needed)
            elif unit[0] & 0x1F == SPS:
                self._base_ids.add(BitReader(unit, 4, True).ue("seq_parameter_set_id", 31))
        if self.selection.layers != frozenset([self._base_view()]):
            return units
        return [
            unit
            for unit in units
            if unit[0] & 0x1F not in (SUBSET_SPS, DPS, *EXTENSIONS)
            and (unit[0] & 0x1F != PPS or Pps(bytes(unit)).sps_id in self._base_ids)
        ]

    def _resolve(self, frame: ClearFrame, at: int, end: int, follows: bool) -> list[_Unit]:
        """Return the units in a part of a sample, without aggregators, with extractors followed."""
        size, data = self.length_size(frame), memoryview(frame.data)
        units: list[_Unit] = []
        while at < end:
            place, start = at, at + size
            at = start + int.from_bytes(data[at:start])
            self._left -= 1
            if at > len(data):
                raise frame.error("a NAL unit is longer than its sample")
            if self._left < 0:
                raise frame.error(f"it is past the limit of {limits.ACCESS_UNIT_PARTS} NAL units")
            kind = data[start] & 0x1F if at > start else None
            body = start + structure_header(data[start:at], frame.entry)
            if kind == AGGREGATOR:  # what it includes is laid out like the rest of the sample
                at = min(at, body + size)
            elif kind == EXTRACTOR:
                if not follows:
                    raise frame.error("an extractor refers to another extractor")
                units += self._extract(frame, data[body:at], size)
            elif kind is not None:
                units.append(_Unit((frame.stream, place), data[start:at]))
        return units

    def _extract(self, frame: ClearFrame, body: memoryview, size: int) -> list[_Unit]:
        """A.3.3."""
        sources = self._sources[frame.stream]
        if len(body) < 2 + 2 * size or not 0 < body[0] <= len(sources):
            raise frame.error("an extractor is cut short, or names no scal reference")
        if body[1]:
            raise UnsupportedError("an extractor has a sample_offset, and is not followed")
        source = self._latest.get(sources[body[0] - 1])
        offset = int.from_bytes(body[2 : 2 + size])
        length = int.from_bytes(body[2 + size : 2 + 2 * size])
        if source is None or offset >= len(source.data):
            raise frame.error("an extractor points outside the track that it refers to")
        if not length:  # one unit, with those that it aggregates
            width = self.length_size(source)
            start = offset + width
            length = width + int.from_bytes(source.data[offset:start])
            if source.data[start : start + 1] and source.data[start] & 0x1F == AGGREGATOR:
                start += structure_header(source.data[start : start + 2], source.entry)
                length += int.from_bytes(source.data[start : start + width])
        return self._resolve(source, offset, min(offset + length, len(source.data)), False)

    def _interleave(self, units: list[Buffer]) -> list[Buffer]:
        """7.6.2: parameter sets, then each field's layers in order, with their other units."""
        sets: list[Buffer] = []
        runs: list[tuple[int, int, list[Buffer]]] = []  # the field, the rank and the units
        waiting: list[Buffer] = []
        ends: list[Buffer] = []
        pps_ids: set[int] = set()
        starts: Counter[int] = Counter()
        ranks = self._ranks(units)
        for unit in units:
            kind = unit[0] & 0x1F
            if kind in SLICES:
                rank = ranks[Extension.of(unit).layer] if kind in EXTENSIONS else 0
                body = unit[header_size(unit) if kind in EXTENSIONS else 1 :]
                starts[rank] += bool(body) and body[0] >= 0x80  # first_mb_in_slice is 0
                runs.append((starts[rank], rank, [*waiting, unit]))
                waiting = []
                with suppress(BitstreamError):
                    pps_ids.add(pps_id_of(unit))
            elif kind in _ENDS:
                ends.append(unit)
            elif self.is_delimiter(unit):
                sets.insert(0, unit)
            elif not self.is_parameter_set(unit):
                (runs[-1][2] if runs and kind not in (6, PREFIX, DPS) else waiting).append(unit)
            elif kind == PPS and Pps(bytes(unit)).key[1] in pps_ids:  # it must not come sooner
                waiting.append(unit)
            else:
                sets.append(unit)
        fields = set(starts.values()) == {2}
        runs.sort(key=lambda run: (run[0] * fields, run[1]))
        return [*sets, *(unit for run in runs for unit in run[2]), *waiting, *ends]

    def _ranks(self, units: list[Buffer]) -> dict[int, int]:
        """Number the layers from 1. Those of 3D-AVC stay in the order of their tracks."""
        layers = [*dict.fromkeys(Extension.of(u).layer for u in units if u[0] & 0x1F in EXTENSIONS)]
        views = self._multiview.views if self._multiview else {}
        if max(layers, default=0) < AVC_3D:
            layers.sort(key=lambda layer: (views.get(layer % DEPTH, layer % DEPTH), layer))
        return {layer: rank for rank, layer in enumerate(layers, 1)}
