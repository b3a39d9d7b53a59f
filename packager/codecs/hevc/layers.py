"""The layers above the base in MV-HEVC, SHVC and alpha streams (H.265 Annex F).

Their pictures join the sample of the base layer's picture, which gives the order and the time.
"""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.hevc import nal_types as types
from packager.codecs.hevc.layer_entry import LayeredSps, Stack, describe_layers
from packager.codecs.hevc.layer_sets import layering
from packager.codecs.hevc.nal_types import BLA_W_LP, PPS, SPS, VPS, layer_of
from packager.codecs.hevc.pps import Pps
from packager.codecs.hevc.slices import read_pps_id
from packager.codecs.hevc.sps import Sps
from packager.codecs.nal import sei
from packager.codecs.nal.parameter_sets import Chain, Placement
from packager.codecs.nal.parser import NalParser
from packager.codecs.nal.picture import ORDINARY, Picture
from packager.errors import BitstreamError, UnsupportedError
from packager.media import DISPOSABLE, INDEPENDENT, Description

_RESERVED_LAYER: Final = 63
#: Alpha channel information and 3D reference displays, which Apple's players seek in the entry.
_DECLARATIVE: Final = (165, 176)
_SEI_HEADER: Final = b"\x4e\x01"
_LONGEST_DECLARATIVE: Final = 4096
#: Access units with no base picture that are taken for damage, besides one for each 16 others.
_SPARE_LOSSES: Final = 8


class LayeredPps(Pps):
    """A PPS above the base layer. It is stored only once a picture uses it."""

    def __init__(self, nal: bytes) -> None:
        super().__init__(nal)
        self.parent = None


class UpperLayers:
    """Takes the units that a parser of the base layer does not."""

    def __init__(self, parser: NalParser) -> None:
        self._parser = parser
        self._picture: Picture | None = None  # the last that was given a slice
        self._slices: dict[int, tuple[int, Chain]] = {}  # by layer: its type, and the sets it uses
        self._top = 0  # the layer of its last slice
        self._baseless = False  # slices are being dropped, until the next base picture
        self._losses = self._pictures = 0
        self._sequences: dict[int, LayeredSps | Sps] = {}  # of each layer in this generation
        self._declared: dict[int, bytes] = {}
        self._chain: Chain = ()

    def unit(self, nal: memoryview, offset: int) -> None:
        """Take a unit whose nuh_layer_id is above 0."""
        parser, kind = self._parser, nal[0] >> 1
        if layer_of(nal) == _RESERVED_LAYER:
            parser.diagnostics.warn("NAL units of the reserved layer 63 are left out")
        elif types.is_slice(kind):
            self._slice(nal, offset, kind)
        elif kind in (SPS, PPS):
            parser.parameter_set(nal, LayeredSps if kind == SPS else LayeredPps)
        elif kind in (types.PREFIX_SEI, types.SUFFIX_SEI):
            of_base, parser.messages = parser.messages, []
            try:
                parser.sei(nal, offset, kind == types.SUFFIX_SEI)
            finally:
                parser.messages = of_base
        elif kind in (types.END_OF_SEQUENCE, types.END_OF_BITSTREAM):
            parser.suffix(nal)
        elif kind not in (VPS, types.DELIMITER, types.FILLER):
            parser.diagnostics.warn("NAL units of reserved or unspecified types are left out")

    def complete(self, picture: Picture) -> None:
        """Make a finished picture true of all its layers (14496-15 9.5.5, 9.5.6)."""
        placement = self._parser.maker.placement
        running = placement is not None and placement.accepts(picture.sps)
        if not running:
            self._sequences, self._declared = {}, {}
        for kind, body in picture.messages:
            if kind in _DECLARATIVE and not running and len(body) <= _LONGEST_DECLARATIVE:
                self._declared[kind] = body
        if picture is not self._picture:
            return
        self._pictures += 1
        kinds = [kind for kind, _ in self._slices.values()]
        if min(kinds) < BLA_W_LP:
            picture.flags &= ~INDEPENDENT
            if running and picture.sync_group is not None:
                picture.role = ORDINARY
        if any(kind & 1 or kind >= BLA_W_LP for kind in kinds):
            picture.flags &= ~DISPOSABLE
        for layer, (_, (sps, _)) in self._slices.items():
            known = self._sequences.get(layer)
            if isinstance(sps, LayeredSps | Sps) and (known is None or known.nal != sps.nal):
                self._sequences[layer] = sps
                if placement is not None and running:
                    placement.changed = True
        self._chain = picture.join_chains(self._chain, lambda _: 0)  # in the order of use
        _gather_messages(picture)

    def describe(self, base: Description, placement: Placement) -> Description:
        """Add the layers that have had pictures to the description of the base layer."""
        if not self._sequences:
            return base
        sps = placement.sequences[-1]
        assert isinstance(sps, Sps)
        vps = placement.entry.get((VPS, sps.vps_id)) or self._parser.store.sets.get(
            (VPS, sps.vps_id)
        )
        if vps is None:
            raise UnsupportedError("the stream has several layers, but no VPS that describes them")
        stack = Stack(layering(vps.nal), {0: sps, **dict(sorted(self._sequences.items()))})
        if stack.vps.fault:
            self._parser.diagnostics.warn(
                f"the VPS extension is damaged ({stack.vps.fault}), "
                "so the layers are described by their own parameter sets"
            )
        messages = sorted(self._declared.items())
        declarative = [sei.write_messages(_SEI_HEADER, [message]) for message in messages]
        return describe_layers(base, stack, declarative, whole=not self._parser.options.split)

    def _slice(self, nal: memoryview, offset: int, kind: int) -> None:
        parser, layer = self._parser, layer_of(nal)
        pps_id = read_pps_id(BitReader(nal, 2, True), kind)
        picture, first = parser.picture, nal[2] >= 0x80
        if picture is None and parser.maker.placement is None:
            self._refuse_external_base()
            parser.orphan_slice(nal, offset, False)
            return
        if picture is not None and picture is not self._picture:
            self._baseless, self._top = False, 0
        # F.7.4.2.4.4: the pictures of an access unit rise in layer, and share a TemporalId.
        if picture is None or layer < self._top + first or (nal[1] & 7) - 1 != picture.level:
            self._baseless = True
        if picture is None or self._baseless:
            self._drop_baseless(offset, first)
            return
        pps = parser.store.sets.get((PPS, pps_id))  # all layers share one range of ids
        sps = parser.store.sets.get((SPS, pps.sps_id)) if isinstance(pps, Pps) else None
        if pps is None or sps is None:
            raise BitstreamError(f"layer {layer} uses a parameter set that was never sent")
        if picture is not self._picture:
            self._picture, self._slices = picture, {}
        self._slices[layer], self._top = (kind, (sps, pps)), layer
        chain = picture.uses[-1][1]
        parser.slice(picture, nal, chain if chain == (sps, pps) else (sps, pps))

    def _refuse_external_base(self) -> None:
        for (kind, _), known in self._parser.store.sets.items():
            if kind == VPS and not layering(known.nal).has_base:
                raise UnsupportedError(
                    "the stream's base layer is external, such as H.264, which is not supported"
                )

    def _drop_baseless(self, offset: int, first: bool) -> None:
        self._losses += first
        if self._losses > _SPARE_LOSSES + self._pictures // 16:
            raise UnsupportedError(
                "an upper layer has pictures at times when the base layer has none, "
                "which is not supported"
            )
        kind = "slices of upper layers dropped because their base picture is missing"
        self._parser.diagnostics.damage(kind, offset)


def _gather_messages(picture: Picture) -> None:
    """Move prefix SEI of the base layer from after its slices to before them.

    Left there, it would begin an access unit for a decoder that knows only the base layer.
    """
    units = picture.units
    slices = [
        at for at, nal in enumerate(units) if types.is_slice(nal[0] >> 1) and not layer_of(nal)
    ]
    late = [
        at
        for at in range(slices[-1], len(units))
        if units[at][0] >> 1 == types.PREFIX_SEI and not layer_of(units[at])
    ]
    if late:
        moved = [units.pop(at) for at in reversed(late)]
        units[slices[0] : slices[0]] = moved[::-1]
        picture.uses[1:] = [
            (start + sum(at >= start for at in late), chain) for start, chain in picture.uses[1:]
        ]
