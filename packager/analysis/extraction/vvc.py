"""VVC, from one track or from several (14496-15 11.6)."""

from collections.abc import Sequence
from typing import Final

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.bitstream import Buffer
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.nal_types import SUFFIXES, kind_of
from packager.codecs.vvc.subpictures import SubpictureStream
from packager.codecs.vvc.vps import Vps
from packager.errors import UnsupportedError, UsageError
from packager.isobmff.vvc_groups import Spor

#: Sample groups that hold NAL units, or have parameter sets rewritten.
_UNAPPLIED: Final = ("dcfi", "pase", "aud ", "eos ", "eob ", "minp", "rror")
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
    END_OF_SEQUENCE = types.header(types.END_OF_SEQUENCE, 0, 0)

    def __init__(self, main: Stream, selection: SubstreamSelection) -> None:
        if main.format in ("vvs1", "vvcN"):
            users = main.referring("subp") or main.referring("vvcN")
            if not users or main.format == "vvcN":
                raise UsageError(
                    f"track {main.name} is only a part; extract the track that uses it"
                )
            selection = selection._replace(tile=users[0].referenced("subp").index(main) + 1)
            main = users[0]
        super().__init__(main, selection)
        self._followers: dict[Stream, _Follower] = {}
        self._referenced: dict[tuple[Stream, str], list[Stream]] = {}
        self._single: SubpictureStream | None = None
        self._wanted = selection.layers

    def streams(self) -> list[Stream]:
        main, tile = self.main, self.selection.tile
        if "recr" in main.track.references:
            raise UnsupportedError(f"track {main.name} is an extraction base track (recr)")
        count = len(main.track.references.get("subp", ()))
        if tile is not None and count:
            if not 0 < tile <= count:
                raise UsageError(f"there is no subpicture {tile}; choose from 1 to {count}")
            self._single = SubpictureStream(tile - 1)
            return [main]
        super().streams()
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
        """Apply the user's choice of layers or of a subpicture."""
        units = [unit for unit in units if kind_of(unit) <= types.RESERVED_SUFFIX]  # 11.6.2
        if self.selection.layers is not None:
            for unit in units:
                if kind_of(unit) == types.VPS:
                    vps = Vps(bytes(unit))
                    self._wanted = frozenset(vps.needed_by(tuple(self.selection.layers)))
            units = [unit for unit in units if kind_of(unit) != types.OPI]  # 11.6.3 e
        if self._single is not None:
            units = [new for unit in units for new in self._single.rewrite(unit)]
        return units

    def _picture(self, frame: ClearFrame) -> list[Buffer]:
        """11.6.3: resolve the references of one track."""
        for group in frame.sample.groups:
            entry = group.entry
            if entry is not None and (
                entry.kind in _UNAPPLIED or (isinstance(entry, Spor) and entry.subpic_id_info_flag)
            ):
                raise UnsupportedError(
                    f"track {frame.stream.name} has its NAL units changed by the sample group "
                    f"{entry.kind.strip()}, which cannot be applied"
                )
        units = self._with_non_vcl(frame)
        subpictures = [
            unit
            for stream in self._subpictures(frame)
            if (subpicture := self._follow(stream, frame))
            for unit in self._with_non_vcl(subpicture)
            if self.is_slice(unit) or kind_of(unit) in _OF_A_SUBPICTURE
        ]
        if not subpictures:
            return units
        subpictures.sort(
            key=lambda u: (kind_of(u) == types.SUFFIX_APS) - (kind_of(u) == types.PREFIX_APS)
        )
        return _enclose(units, subpictures)

    def _subpictures(self, frame: ClearFrame) -> list[Stream]:
        streams = self._references(frame.stream, "subp")
        for group in frame.sample.groups:
            if isinstance(group.entry, Spor) and (order := group.entry.subp_track_ref_idx):
                if not all(0 < index <= len(streams) for index in order):
                    raise frame.error("its spor entry names a track reference that does not exist")
                streams = [streams[index - 1] for index in order]
        tile = self.selection.tile
        return streams if tile is None else streams[tile - 1 : tile]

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
