"""Switching between VVC tracks, and merging one into another (14496-15 4.18, 11.5.4)."""

from collections.abc import Sequence
from fractions import Fraction
from hashlib import sha256
from itertools import pairwise
from typing import Final, Self

from packager.codecs.clear_ranges import parameter_sets_of
from packager.codecs.nal.bit_strings import bits_of
from packager.codecs.relations import Relations
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.nal_types import is_slice, kind_of
from packager.codecs.vvc.pps import Partition, Pps
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.subpictures import picture_geometry
from packager.errors import UnsupportedError
from packager.isobmff.tiles import Pprr
from packager.isobmff.vvc import VvcC, VvcStream
from packager.media import Description, Sample

#: What all the slices of a picture share, besides the SPS and the PPS.
_SHARED: Final = (types.PICTURE_HEADER, types.PREFIX_APS, types.SUFFIX_APS)
_IDR: Final = (types.IDR_W_RADL, types.IDR_N_LP)
_MOST_SETS: Final = 256


class VvcRelations(Relations):
    """Keeps a track's distinct parameter sets, and a digest of what its pictures' slices share."""

    def __init__(self) -> None:
        self._descriptions: dict[int, Description] = {}  # by generation
        self._sets: dict[bytes, int] = {}  # each SPS and PPS, numbered as they came
        self._pictures = sha256()
        self._count = 0
        self._open = False  # a later access point is no IDR picture
        self._lacks_sets = False  # an access point does not bring its SPS and PPS

    def add(self, samples: list[Sample], timescale: int) -> None:
        description = samples[-1].description
        self._descriptions[description.generation] = description
        for stated in parameter_sets_of(description):
            self._note(stated)
        for sample in samples:
            units = sample.parts[1::2]
            kinds = {kind_of(nal) for nal in units}
            coded = sorted(filter(is_slice, kinds))
            self._pictures.update(f"{Fraction(sample.dts, timescale)} {coded}".encode())
            for nal in units:
                if kind_of(nal) in _SHARED:
                    self._pictures.update(nal)
                elif kind_of(nal) in (types.SPS, types.PPS):
                    self._pictures.update(b"set %d" % self._note(bytes(nal)))
            if 0 < sample.sap <= 3:
                self._open |= bool(self._count) and not set(coded) <= set(_IDR)
                self._lacks_sets |= not kinds >= {types.SPS, types.PPS}
            self._count += 1

    def _note(self, nal: bytes) -> int:
        if kind_of(nal) in (types.SPS, types.PPS) and len(self._sets) < _MOST_SETS:
            self._sets.setdefault(nal, len(self._sets))
        return self._sets.get(nal, -1)

    def _stream(self) -> VvcStream:
        first, *others = self._descriptions.values()
        record = first.entry.find(VvcC)
        if others or record is None or record.stream is None:
            raise UnsupportedError("a track changes its format, or is only part of a stream")
        return record.stream

    def ranks(self, tracks: Sequence[Self]) -> list[int]:
        streams = [track._stream() for track in tracks]
        if any(track._open for track in tracks):
            raise UnsupportedError("a switch at an open GOP would not give a valid stream")
        alike = all(track._sets == self._sets for track in tracks)
        if not alike and any(track._lacks_sets for track in tracks):
            raise UnsupportedError("their parameter sets differ; add --in-band-parameter-sets")
        if len(set(map(_format, streams))) > 1:
            raise UnsupportedError("they differ in profile, constraints, chroma format or depth")
        order = sorted(set(map(_demands, streams)))
        if any(low > high for pair in pairwise(order) for low, high in zip(*pair, strict=True)):
            raise UnsupportedError("no order of them has sizes and levels that only rise")
        return [order.index(_demands(stream)) for stream in streams]

    def replacement(self, main: Self, x: int, y: int) -> Pprr:
        own, others = self._partitions(), main._partitions()
        if not own or len(own) != len(others):
            raise UnsupportedError("its parameter sets are not those of the main video")
        ids = {_fitting_id(*pair, x, y) for pair in zip(own, others, strict=True)}
        if len(ids) > 1 or self._pictures.digest() != main._pictures.digest():
            raise UnsupportedError("its times, picture headers or APSs are not the main video's")
        return Pprr(region_id=list(ids))

    def _partitions(self) -> list[Partition]:
        sequences = [Sps(nal) for nal in self._sets if kind_of(nal) == types.SPS]
        if len(sequences) != 1 or len(self._sets) == _MOST_SETS:
            raise UnsupportedError("a video has several SPSs, or too many PPSs")
        units = (nal for nal in self._sets if kind_of(nal) == types.PPS)
        return [Partition(sequences[0], Pps(nal)) for nal in units]


def _format(stream: VvcStream) -> tuple[int, ...]:
    ptl = stream.native_ptl
    coding = (ptl.general_profile_idc, ptl.general_constraint_info, *ptl.general_sub_profile_idc)
    return (stream.ols_idx, stream.chroma_format_idc, stream.bit_depth_minus8, *coding)


def _demands(stream: VvcStream) -> tuple[int, ...]:
    ptl = stream.native_ptl
    size = (stream.max_picture_width, stream.max_picture_height)
    return (*size, ptl.general_level_idc, ptl.general_tier_flag, stream.num_sublayers)


def _fitting_id(inset: Partition, main: Partition, x: int, y: int) -> int:
    """Return the id of the subpicture at a place, if the slices of another stream can be its."""
    sps = main.sps
    places = [sps.region(each).within(sps.window)[:2] for each in sps.subpictures]
    if len(places) < 2 or (x, y) not in places:
        raise UnsupportedError(f"no subpicture of the main video begins at {x},{y}")
    if any(each.filtered or not each.independent for each in sps.subpictures):
        raise UnsupportedError("the main video is predicted or filtered across its subpictures")
    index = places.index((x, y))
    if (
        len(inset.sps.subpictures) > 1
        or not inset.sps.subpicture_id_bits
        or picture_geometry(inset, 0) != picture_geometry(main, index)
    ):
        raise UnsupportedError(f"its size, slices or id are not those of subpicture {index + 1}")
    if _tools(inset) != _tools(main):
        raise UnsupportedError("its coding tools are not those of the main video")
    return main.ids[index]


def _tools(partition: Partition) -> tuple[object, ...]:
    sps, pps = partition.sps, partition.pps
    rest = (bits_of(each.nal)[each.geometry_bits[1] :].rstrip("0") for each in (sps, pps))
    return (sps.chroma_format, pps.key, pps.mixed_types, *rest)
