"""The HEVC video parameter set (7.3.2.1)."""

from contextlib import suppress

from packager.bitstream import BitReader
from packager.codecs.hevc.nal_types import VPS
from packager.codecs.hevc.syntax import read_profiles, read_reorder
from packager.codecs.hevc.vui import Timing
from packager.codecs.nal.parameter_sets import ParameterSet
from packager.errors import BitstreamError


class Vps(ParameterSet):
    """A video parameter set. The base layer takes only timing from it, so errors there pass."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        super().__init__(nal, VPS, bits.u(4, "vps_video_parameter_set_id"))
        bits.skip(8, "the base layer flags and vps_max_layers_minus1")
        self.timing = Timing(bits.u(3, "vps_max_sub_layers_minus1") + 1)
        bits.skip(17, "vps_temporal_id_nesting_flag and vps_reserved_0xffff_16bits")
        read_profiles(bits, self.timing.sub_layers)
        with suppress(BitstreamError):
            self._read_timing(bits)

    def _read_timing(self, bits: BitReader) -> None:
        read_reorder(bits, self.timing.sub_layers)
        layers = bits.u(6, "vps_max_layer_id") + 1
        bits.skip(layers * bits.ue("vps_num_layer_sets_minus1", 1023), "layer_id_included_flag")
        if bits.flag("vps_timing_info_present_flag"):
            self.timing.read_clock(bits)
            if bits.ue("vps_num_hrd_parameters") and not bits.ue("hrd_layer_set_idx"):
                self.timing.read_hrd(bits)
