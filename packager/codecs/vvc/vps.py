"""The video parameter set (7.3.2.3), and the units that choose among its layers (7.3.2.1-2)."""

from fractions import Fraction
from typing import NamedTuple

from packager.bitstream import BitReader
from packager.codecs.nal.parameter_sets import ParameterSet
from packager.codecs.vvc.nal_types import DCI, HIGHEST_LAYER, OPI, VPS
from packager.codecs.vvc.syntax import LARGEST_SIDE, Profile, Timing, read_profile, read_reorder
from packager.errors import BitstreamError


class Storage(NamedTuple):
    """The largest picture that a decoder must hold."""

    width: int
    height: int
    chroma_format: int
    bit_depth: int


class OutputLayerSet(NamedTuple):
    """Layers that are decoded together."""

    number: int
    layers: tuple[int, ...]
    outputs: tuple[int, ...]
    profile_index: int
    storage: Storage | None = None  # with one layer, its SPS says


class Dci(ParameterSet):
    """Decoding capability information."""

    def __init__(self, nal: bytes) -> None:
        super().__init__(nal, DCI, 0)
        bits = BitReader(nal, 2, True)
        bits.skip(4, "dci_reserved_zero_4bits")
        for _ in range(bits.u(4, "dci_num_ptls_minus1") + 1):
            read_profile(bits, 0)


class Opi(ParameterSet):
    """Operating point information."""

    def __init__(self, nal: bytes) -> None:
        super().__init__(nal, OPI, 0)
        bits = BitReader(nal, 2, True)
        has_set = bits.flag("opi_ols_info_present_flag")
        bits.skip(1, "opi_htid_info_present_flag")
        self.layer_set = bits.ue("opi_ols_idx", 256) if has_set else None


class Vps(ParameterSet):
    """A video parameter set."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        super().__init__(nal, VPS, bits.u(4, "vps_video_parameter_set_id"))
        count = bits.u(6, "vps_max_layers_minus1") + 1
        self._top_level = bits.u(3, "vps_max_sublayers_minus1")
        if self._top_level > 6 or not self.key[1]:
            raise BitstreamError("a VPS has the id 0, or more than seven sub-layers")
        self._same_levels = not (count > 1 and self._top_level) or bits.flag(
            "vps_default_ptl_dpb_hrd_max_tid_flag"
        )
        self.independent = count == 1 or bits.flag("vps_all_independent_layers_flag")
        self.references: dict[int, tuple[int, ...]] = {}  # the direct ones, for every layer
        for _ in range(count):
            self._read_layer(bits)
        self.each_layer_is_a_set = count == 1 or (
            self.independent and bits.flag("vps_each_layer_is_an_ols_flag")
        )
        self.mode = 2 if self.independent else bits.u(2, "vps_ols_mode_idc")
        outputs = self._read_outputs(bits)
        self.profiles = self._read_profiles(bits, count > 1)
        self.layer_sets = [
            OutputLayerSet(number, self._layers(shown), shown, self._index(bits, number, outputs))
            for number, shown in enumerate(outputs)
        ]
        self.reorder = 0
        self.picture_rate: Fraction | None = None
        if not self.each_layer_is_a_set:
            self._read_buffering(bits)
        # 7.4.3.3 forbids a set with no layers, but the conformance stream VPS_C has one.
        self.layer_sets = [each for each in self.layer_sets if each.layers]

    def needed_by(self, layers: tuple[int, ...]) -> tuple[int, ...]:
        """Return some layers together with all that they are predicted from."""
        needed = set(layers)
        for layer in reversed(self.references):
            if layer in needed:
                needed.update(self.references[layer])
        return tuple(sorted(needed))

    def _read_layer(self, bits: BitReader) -> None:
        layer = bits.u(6, "vps_layer_id")
        if not max(self.references, default=-1) < layer <= HIGHEST_LAYER:
            raise BitstreamError("vps_layer_id is reserved, or does not rise")
        direct = []
        if self.references and not (self.independent or bits.flag("vps_independent_layer_flag")):
            limited = bits.flag("vps_max_tid_ref_present_flag")
            for lower in self.references:
                if bits.flag("vps_direct_ref_layer_flag"):
                    bits.skip(3 * limited, "vps_max_tid_il_ref_pics_plus1")
                    direct.append(lower)
        self.references[layer] = tuple(direct)

    def _read_outputs(self, bits: BitReader) -> list[tuple[int, ...]]:
        layers = tuple(self.references)
        if self.each_layer_is_a_set or not self.mode:
            return [(layer,) for layer in layers]
        if self.mode == 1:
            return [layers[: count + 1] for count in range(len(layers))]
        if self.mode == 3:
            raise BitstreamError("vps_ols_mode_idc is 3, which is reserved")
        outputs = [layers[:1]]
        for _ in range(bits.u(8, "vps_num_output_layer_sets_minus2") + 1):
            outputs.append(tuple(each for each in layers if bits.flag("vps_ols_output_layer_flag")))
        return outputs

    def _layers(self, outputs: tuple[int, ...]) -> tuple[int, ...]:
        if self.mode == 2:
            return self.needed_by(outputs)
        return tuple(layer for layer in self.references if layer <= outputs[-1])

    def _read_top_level(self, bits: BitReader, name: str) -> int:
        return self._top_level if self._same_levels else min(bits.u(3, name), self._top_level)

    def _read_profiles(self, bits: BitReader, layered: bool) -> list[Profile]:
        shapes = [
            (not i or bits.flag("vps_pt_present_flag"), self._read_top_level(bits, "ptl_max_tid"))
            for i in range(bits.u(8 * layered, "vps_num_ptls_minus1") + 1)
        ]
        bits.skip(-bits.position % 8, "vps_ptl_alignment_zero_bit")
        profiles: list[Profile] = []
        for whole, top_level in shapes:
            profiles.append(read_profile(bits, top_level, None if whole else profiles[-1]))
        return profiles

    def _index(self, bits: BitReader, number: int, outputs: list[tuple[int, ...]]) -> int:
        count = len(self.profiles)
        index = number % count if count in (1, len(outputs)) else bits.u(8, "vps_ols_ptl_idx")
        if index >= count:
            raise BitstreamError("vps_ols_ptl_idx names no profile of the VPS")
        return index

    def _read_buffering(self, bits: BitReader) -> None:
        count = bits.ue("vps_num_dpb_params_minus1", 256) + 1
        each_level = self._top_level > 0 and bits.flag("vps_sublayer_dpb_params_present_flag")
        for _ in range(count):
            top_level = self._read_top_level(bits, "vps_dpb_max_tid")
            self.reorder = max(self.reorder, read_reorder(bits, top_level, each_level))
        layered = [each for each in self.layer_sets if len(each.layers) > 1]
        for each in layered:
            storage = Storage(
                bits.ue("vps_ols_dpb_pic_width", LARGEST_SIDE),
                bits.ue("vps_ols_dpb_pic_height", LARGEST_SIDE),
                bits.u(2, "vps_ols_dpb_chroma_format"),
                bits.ue("vps_ols_dpb_bitdepth_minus8", 8) + 8,
            )
            self.layer_sets[each.number] = each._replace(storage=storage)
            if 1 < count != len(layered):
                bits.ue("vps_ols_dpb_params_idx")
        if bits.flag("vps_timing_hrd_params_present_flag"):
            timing = Timing(bits)
            each_level = self._top_level > 0 and bits.flag("vps_sublayer_cpb_params_present_flag")
            for _ in range(bits.ue("vps_num_ols_timing_hrd_params_minus1", 256) + 1):
                top_level = self._read_top_level(bits, "vps_hrd_max_tid")
                self.picture_rate = timing.read_rate(bits, top_level + 1 if each_level else 1)
