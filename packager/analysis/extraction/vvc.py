"""VVC, from one track or from several (14496-15 11.6)."""

from collections.abc import Sequence
from typing import Final

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.analysis.extraction.vvc_groups import (
    ParameterSetUpdater,
    Target,
    regions,
    with_group_units,
    with_inset,
)
from packager.analysis.extraction.vvc_tracks import alternatives, merge_base, operating_tracks
from packager.bitstream import Buffer
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.nal_types import SUFFIXES, kind_of
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.subpictures import SubpictureStream
from packager.codecs.vvc.vps import Vps
from packager.errors import UsageError
from packager.isobmff.vvc import VvcC
from packager.isobmff.vvc_groups import Spor

#: Sample groups that hold NAL units.
_WITH_UNITS: Final = ("dcfi", "pase", "aud ", "eos ", "eob ")
#: What a subpicture track may add to a picture (11.6.3 f).
_OF_A_SUBPICTURE: Final = (types.PREFIX_APS, types.SUFFIX_APS, types.PREFIX_SEI, types.SUFFIX_SEI)
#: Units that belong to every layer, whatever their header says (H.266 C.6).
_OF_ALL_LAYERS: Final = (types.OPI, types.DCI, types.VPS, types.DELIMITER, types.END_OF_BITSTREAM)


class _Follower:
    """A track that has no composition times, and so is aligned by decode time alone (11.6.2)."""

    def __init__(self, stream: Stream) -> None:
        self._frames = stream.frames()
        self._next = next(self._frames, None)
        self._latest: ClearFrame | None = None

    def until(self, frame: ClearFrame) -> ClearFrame | None:
        """Return the last sample that is not later than one of another track."""
        while self._next is not None and self._next.decode_time <= frame.decode_time:
            self._latest, self._next = self._next, next(self._frames, None)
        return self._latest


class VvcReconstruction(Reconstruction):
    """Layers are tracks that refer to the one with `vopi`. Each may refer to further tracks."""

    RECORDS = ("vvcC", "vvnC")
    MERGES = True
    END_OF_SEQUENCE = types.header(types.END_OF_SEQUENCE, 0, 0)

    def __init__(self, main: Stream, selection: SubstreamSelection) -> None:
        self._part = main  # of alternatives, the one that was named is taken
        if main.format in ("vvs1", "vvcN"):
            base = merge_base(main)
            if base is None:
                raise UsageError(
                    f"track {main.name} is only a part; extract the track that uses it"
                )
            place = next(n for n, tracks in enumerate(alternatives(base), 1) if main in tracks)
            main, selection = base, selection._replace(tile=place)
        super().__init__(main, selection)
        self._followers: dict[Stream, _Follower] = {}
        self._referenced: dict[tuple[Stream, str], list[Stream]] = {}
        self._resolved: dict[tuple[Stream, tuple[int, ...]], list[Stream]] = {}
        self._single: SubpictureStream | None = None
        self._chosen: set[int] = set()  # the identity of each of its units in this picture
        self._wanted = selection.layers
        self._updater = ParameterSetUpdater()
        self._streams = [main]
        self._insets = main.referring("supm") if selection.inset else []
        self._id_bits = 0  # of a subpicture
        self._vps: bytes | None = None
        self._levels = 0  # the most that an SPS has had

    def streams(self) -> list[Stream]:
        self._streams = self._layer_tracks()
        return self._streams

    def _layer_tracks(self) -> list[Stream]:
        main, tile = self.main, self.selection.tile
        if tile is not None and self._insets:
            raise UsageError("choose either --tile or --inset")
        if tile is not None and {"subp", "recr"} & main.track.references.keys():
            self._single = SubpictureStream(tile - 1)
            return [main]
        super().streams()
        if "vreg" in main.track.references:
            return operating_tracks(main, self.selection)
        base = next(iter(main.referenced("vref")), main)
        layers = [base, *base.referring("vref")]
        named = self.selection.named and self.selection.layers is None
        return layers[: layers.index(main) + 1] if named and main in layers else layers

    def configured(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        units = [unit for unit in super().configured(frames) if len(unit) >= self.HEADER_BYTES]
        return self._adapted(sorted(units, key=kind_of))  # an OPI comes first (H.266 7.4.2.4.3)

    def assemble(self, frames: Sequence[ClearFrame]) -> list[Buffer]:
        shares = [units for frame in frames if (units := self._picture(frame))]
        shares.sort(key=lambda units: next((u[0] for u in units if self.is_slice(u)), 0))
        return self._adapted([unit for units in shares for unit in units])

    def finished(self, units: list[Buffer], frames: Sequence[ClearFrame]) -> list[Buffer]:
        for unit in units:
            if kind_of(unit) == types.VPS:
                self._vps = bytes(unit)
            elif kind_of(unit) == types.SPS and len(unit) > 3:
                self._levels = max(self._levels, (unit[3] >> 5) + 1)
                if self._insets:
                    self._id_bits = Sps(bytes(unit)).subpicture_id_bits
        groups = [group for frame in frames for group in frame.sample.groups]
        if any(group.grouping_type in _WITH_UNITS for group in groups):
            units = with_group_units(units, groups, self._target())
        for stream in self._insets:
            inset = self._follow(stream, frames[0])
            if inset and inset.decode_time == frames[0].decode_time:
                units = with_inset(units, inset, self.units(inset), self._id_bits)
        units = self._updater.update(units, groups)
        if self._single is None:
            return units
        chosen = [u for u in units if not self.is_slice(u) or id(u) in self._chosen]
        return [new for unit in chosen for new in self._single.rewrite(unit)]

    def wanted_layers(self) -> frozenset[int] | None:
        return self._wanted

    def layer(self, unit: Buffer) -> int:
        if self._wanted and kind_of(unit) in _OF_ALL_LAYERS:
            return min(self._wanted)
        return unit[0] & 0x3F

    def level(self, unit: Buffer) -> int | None:
        return (unit[1] & 7) - 1

    def is_slice(self, unit: Buffer) -> bool:
        return kind_of(unit) < types.OPI

    def is_parameter_set(self, unit: Buffer) -> bool:
        # Not the APS: it follows each sync sample anew, and never serves a lower sub-layer.
        return types.OPI <= kind_of(unit) <= types.PPS

    def is_delimiter(self, unit: Buffer) -> bool:
        return kind_of(unit) == types.DELIMITER

    def _adapted(self, units: list[Buffer]) -> list[Buffer]:
        """Apply the user's choice of layers."""
        units = [unit for unit in units if kind_of(unit) <= types.RESERVED_SUFFIX]  # 11.6.2
        if self.selection.layers is not None:
            for unit in units:
                if kind_of(unit) == types.VPS:
                    vps = Vps(bytes(unit))
                    self._wanted = frozenset(vps.needed_by(tuple(self.selection.layers)))
            units = [unit for unit in units if kind_of(unit) != types.OPI]  # 11.6.3 e
        return units

    def _target(self) -> Target:
        boxes = (b for s in self._streams for e in s.track.entries[:1] for b in self.records(e))
        points = [box.stream for box in boxes if isinstance(box, VvcC) and box.stream]
        top = (max((point.num_sublayers for point in points), default=0) or self._levels) - 1
        level = self.selection.max_temporal_level
        level = top if level is None else min(level, top)
        layer_set = max((point.ols_idx for point in points), default=0)
        if self._wanted and self._vps:
            sets = Vps(self._vps).layer_sets
            layer_set = next((s.number for s in sets if set(s.layers) == self._wanted), layer_set)
        size = max((p.max_picture_width << 16 | p.max_picture_height for p in points), default=0)
        return Target(layer_set, level, level == top, size)

    def _picture(self, frame: ClearFrame) -> list[Buffer]:
        """11.6.3 and 11.6.6: resolve the references of one track."""
        units, parts = self._with_non_vcl(frame), self._parts(frame)
        tile = self.selection.tile
        if tile is not None:
            if tile > len(parts):
                raise UsageError(f"there is no subpicture {tile}; choose from 1 to {len(parts)}")
            # The other slices stay until the parameter sets have been given all their ids.
            parts = [
                [u for u in p if n == tile or self.is_slice(u)] for n, p in enumerate(parts, 1)
            ]
            self._chosen = set(map(id, parts[tile - 1]))
        subpictures = [
            unit
            for part in parts
            for unit in part
            if self.is_slice(unit) or kind_of(unit) in _OF_A_SUBPICTURE
        ]
        if not subpictures:
            return units
        subpictures.sort(
            key=lambda u: (kind_of(u) == types.SUFFIX_APS) - (kind_of(u) == types.PREFIX_APS)
        )
        return _enclose(units, subpictures)

    def _parts(self, frame: ClearFrame) -> list[list[Buffer]]:
        """Return the units of each subpicture or region that a sample takes from other tracks."""
        for stream in self._references(frame.stream, "recr")[:1]:
            source = self._follow(stream, frame)
            if source is None or source.decode_time != frame.decode_time:
                raise frame.error(f"track {stream.name} has no sample at its time")
            return regions(frame, source, self.units(source))
        samples = (self._follow(stream, frame) for stream in self._subpictures(frame))
        return [self._with_non_vcl(sample) if sample else [] for sample in samples]

    def _subpictures(self, frame: ClearFrame) -> list[Stream]:
        """11.6.4: each reference is resolved once, and to a track that no other one has."""
        entries = (group.entry for group in frame.sample.groups)
        order = next((tuple(e.subp_track_ref_idx) for e in entries if isinstance(e, Spor)), ())
        if (frame.stream, order) not in self._resolved:
            choices = alternatives(frame.stream)
            if not all(0 < index <= len(choices) for index in order):
                raise frame.error("its spor entry names a track reference that does not exist")
            streams: list[Stream] = []
            for tracks in [choices[index - 1] for index in order] or choices:
                free = [stream for stream in tracks if stream not in streams]
                if not free:
                    raise frame.error(f"it takes track {tracks[0].name} twice")
                streams.append(self._part if self._part in free else free[0])
            self._resolved[frame.stream, order] = streams
        return self._resolved[frame.stream, order]

    def _with_non_vcl(self, frame: ClearFrame) -> list[Buffer]:
        units = self.units(frame)
        for stream in self._references(frame.stream, "vvcN"):
            other = self._follow(stream, frame)
            if other is not None and other.decode_time == frame.decode_time:
                units = sorted(
                    _enclose(self.units(other), units), key=self.is_delimiter, reverse=True
                )
        return units

    def _references(self, stream: Stream, kind: str) -> list[Stream]:
        if (stream, kind) not in self._referenced:
            self._referenced[stream, kind] = stream.referenced(kind)
        return self._referenced[stream, kind]

    def _follow(self, stream: Stream, frame: ClearFrame) -> ClearFrame | None:
        if stream not in self._followers:
            self._followers[stream] = _Follower(stream)
        return self._followers[stream].until(frame)


def _enclose(outer: list[Buffer], inner: list[Buffer]) -> list[Buffer]:
    """Put units before the first of some others that cannot precede a slice."""
    at = next((at for at, unit in enumerate(outer) if kind_of(unit) in SUFFIXES), len(outer))
    return [*outer[:at], *inner, *outer[at:]]
