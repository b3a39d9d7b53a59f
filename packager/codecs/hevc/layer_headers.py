"""What slice segment headers have above the base layer (F.7.3.6.1)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.hevc.layer_sets import Layer, Layering
from packager.codecs.hevc.sps import Sps
from packager.errors import BitstreamError

_MULTI_LAYER: Final = 7  # sps_ext_or_max_sub_layers_minus1 of an SPS that leans on the VPS


class InheritingSps(Sps):
    """An SPS as a layer sees it that takes its format from the VPS (F.7.4.3.2.1).

    It has only the fields that slice headers depend on.
    """

    def __init__(self, nal: bytes, vps: Layering, layer: Layer) -> None:
        bits, form = BitReader(nal, 2, True), layer.format
        self._may_infer = bits.u(7, "the first fields of an SPS") & 7 == _MULTI_LAYER
        if not self._may_infer:
            super().__init__(nal)
        else:
            bits.ue("sps_seq_parameter_set_id", 15)
            if bits.flag("update_rep_format_flag"):
                index = bits.u(8, "sps_rep_format_idx")
                form = vps.formats[index] if index < len(vps.formats) else None
        if form is None:
            raise BitstreamError(f"the VPS has no format for layer {layer.layer_id}")
        self.coded_width, self.coded_height = form[:2]
        self.separate_colour_planes = form.separate_colour_planes
        self.has_chroma = form.chroma_format > 0 and not form.separate_colour_planes
        if self._may_infer:
            self.order_lsb_bits = bits.ue("log2_max_pic_order_cnt_lsb_minus4", 12) + 4
            self._read_tools(bits)
            self._read_references(bits)
            self.adaptive_mv_resolution = False
        self._count_blocks()

    def _skip_scaling(self, bits: BitReader) -> None:
        if self._may_infer and bits.flag("sps_infer_scaling_list_flag"):
            bits.skip(6, "sps_scaling_list_ref_layer_id")
        else:
            super()._skip_scaling(bits)


def read_inter_layer(bits: BitReader, vps: Layering, layer: Layer, level: int) -> int:
    """Read which layers a slice is predicted from. Return NumActiveRefLayerPics (F.7.4.7.1)."""
    usable = sum(
        vps.layers[lower].sub_layers > level
        and (not level or layer.level_limits.get(lower, 7) > level)
        for lower in layer.direct
    )
    if vps.all_references_active or not layer.direct:
        return usable
    if not bits.flag("inter_layer_pred_enabled_flag"):
        return 0
    width, active = (len(layer.direct) - 1).bit_length(), 1
    if not vps.one_reference_active:
        active += bits.u(width, "num_inter_layer_ref_pics_minus1")
    active = active if usable else 0
    if active != len(layer.direct):
        bits.skip(active * width, "inter_layer_pred_layer_idc")
    return active
