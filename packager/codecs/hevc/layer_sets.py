"""The layers that a VPS declares, and the sets in which they are shown (F.7.3.2.1.1)."""

from contextlib import suppress
from functools import lru_cache
from typing import Final, NamedTuple

from packager.bitstream import BitReader
from packager.codecs.cropping import cropped
from packager.codecs.hevc.syntax import Profile, read_profiles, read_reorder
from packager.codecs.hevc.vui import Timing
from packager.errors import BitstreamError

# Indexes of scalability_mask_flag (Table F.1).
_MULTIVIEW: Final = 1
_AUXILIARY: Final = 3
_ALPHA: Final = 1  # AuxId (Table F.2)


class RepFormat(NamedTuple):
    """A rep_format."""

    coded_width: int
    coded_height: int
    width: int
    height: int
    chroma_format: int
    bit_depth: int  # the greater of luma and chroma
    separate_colour_planes: bool = False


class Layer:
    """One layer of a VPS."""

    def __init__(self, layer_id: int, sub_layers: int) -> None:
        self.layer_id = layer_id
        self.sub_layers = sub_layers
        self.dimensions: dict[int, int] = {}  # dimension_id, by index of the scalability mask
        self.direct: list[int] = []  # the layers that it is predicted from
        self.needs: set[int] = set()  # and those that they need in turn
        self.format: RepFormat | None = None
        self.level_limits: dict[int, int] = {}  # max_tid_il_ref_pics_plus1, by direct layer
        self.idr_has_order = True  # slice_pic_order_cnt_lsb is in its IDR pictures too

    @property
    def is_alpha(self) -> bool:
        """Whether its pictures are the transparency of another layer."""
        return self.dimensions.get(_AUXILIARY) == _ALPHA


class OutputSet(NamedTuple):
    """An output layer set."""

    number: int
    profiles: dict[int, int]  # for each necessary layer, its index in `Layering.profiles`
    outputs: list[int]
    has_alternative: bool = False


class Layering:
    """A VPS as far as its formats. If its extension is damaged, `fault` says how."""

    def __init__(self, nal: bytes) -> None:
        bits = BitReader(nal, 2, True)
        bits.skip(4, "vps_video_parameter_set_id")
        self.has_base = bits.flag("vps_base_layer_internal_flag")
        bits.skip(1, "vps_base_layer_available_flag")
        self._count = min(bits.u(6, "vps_max_layers_minus1"), 62) + 1
        self.sub_layers = min(bits.u(3, "vps_max_sub_layers_minus1") + 1, 7)
        bits.skip(17, "vps_temporal_id_nesting_flag and vps_reserved_0xffff_16bits")
        self.profiles: list[Profile] = [read_profiles(bits, self.sub_layers)[-1]]
        self.dimensions: list[int] = []
        self.layers = {0: Layer(0, self.sub_layers)}
        self.layer_sets = [[0]]
        self.output_sets = [OutputSet(0, {0: 0}, [0])]
        self.formats: list[RepFormat] = []
        self.all_references_active = self.one_reference_active = False
        self.fault = ""
        try:
            self._read_rest(bits)
        except BitstreamError as error:
            self.fault = str(error)

    def needed(self, layer_id: int) -> set[int]:
        """Return the layers that one needs. For one that is not declared, that is all below it."""
        layer = self.layers.get(layer_id)
        return set(range(layer_id)) if layer is None else layer.needs

    def _read_rest(self, bits: BitReader) -> None:
        read_reorder(bits, self.sub_layers)
        ids = range(bits.u(6, "vps_max_layer_id") + 1)
        for _ in range(bits.ue("vps_num_layer_sets_minus1", 1023)):
            self.layer_sets.append([i for i in ids if bits.flag("layer_id_included_flag")])
        if bits.flag("vps_timing_info_present_flag"):
            timing = Timing(self.sub_layers)
            timing.read_clock(bits)
            for index in range(bits.ue("vps_num_hrd_parameters", len(self.layer_sets))):
                bits.ue("hrd_layer_set_idx")
                timing.read_hrd(bits, not index or bits.flag("cprms_present_flag"))
        if self._count == 1:
            return
        if not bits.flag("vps_extension_flag"):
            raise BitstreamError("the VPS declares several layers, but has no extension")
        bits.skip(-bits.position % 8, "vps_extension_alignment_bit_equal_to_one")
        if self.has_base:
            self._read_profile(bits, False)
            self.output_sets[0].profiles[0] = 1
        self._read_layers(bits)
        declared = len(self.layer_sets)
        self._read_added_sets(bits)
        self._read_temporal_limits(bits)
        for _ in range(len(self.profiles), bits.ue("vps_num_profile_tier_level_minus1", 63) + 1):
            self._read_profile(bits, bits.flag("vps_profile_present_flag"))
        self._read_output_sets(bits, declared)
        self._read_formats(bits)
        with suppress(BitstreamError):  # only the measure of slice headers needs these
            self.one_reference_active = bits.flag("max_one_active_ref_layer_flag")
            bits.skip(1, "vps_poc_lsb_aligned_flag")
            for layer in self.layers.values():
                if layer.layer_id and not layer.direct:
                    layer.idr_has_order = not bits.flag("poc_lsb_not_present_flag")

    def _read_profile(self, bits: BitReader, present: bool) -> None:
        like = None if present else self.profiles[-1]
        self.profiles.append(read_profiles(bits, self.sub_layers, like)[-1])

    def _read_layers(self, bits: BitReader) -> None:
        splitting = bits.flag("splitting_flag")
        kinds = [index for index in range(16) if bits.flag("scalability_mask_flag")]
        widths = [bits.u(3, "dimension_id_len_minus1") + 1 for _ in kinds[splitting:]]
        if splitting and kinds:
            if sum(widths) > 5:
                raise BitstreamError("the dimensions take more bits than nuh_layer_id has")
            widths.append(6 - sum(widths))
        explicit = bits.flag("vps_nuh_layer_id_present_flag")
        layers = [Layer(0, self.sub_layers)]
        for index in range(1, self._count):
            layer = Layer(bits.u(6, "layer_id_in_nuh") if explicit else index, self.sub_layers)
            if layer.layer_id <= layers[-1].layer_id:
                raise BitstreamError("layer_id_in_nuh does not rise")
            rest = layer.layer_id
            for kind, width in zip(kinds, widths, strict=True):
                rest, part = divmod(rest, 1 << width)
                layer.dimensions[kind] = part if splitting else bits.u(width, "dimension_id")
            layers.append(layer)
        views = {layer.dimensions.get(_MULTIVIEW, 0) for layer in layers}
        bits.skip(bits.u(4, "view_id_len") * len(views), "view_id_val")
        for index, layer in enumerate(layers):
            for lower in layers[:index]:
                if bits.flag("direct_dependency_flag"):
                    layer.direct.append(lower.layer_id)
                    layer.needs |= {lower.layer_id, *lower.needs}
        self.dimensions, self.layers = kinds, {layer.layer_id: layer for layer in layers}

    def _read_added_sets(self, bits: BitReader) -> None:
        """Equations F-6 and F-9: further sets are made of the trees of independent layers."""
        trees: list[list[int]] = []
        for root, layer in self.layers.items():
            if not layer.direct:
                taken = {member for tree in trees for member in tree}
                above = (i for i, other in self.layers.items() if root in other.needs)
                trees.append([root, *(i for i in above if i not in taken)])
        for _ in range(bits.ue("num_add_layer_sets", 1023) if len(trees) > 1 else 0):
            members: list[int] = []
            for tree in trees[1:]:
                members += tree[: bits.u(len(tree).bit_length(), "highest_layer_idx_plus1")]
            self.layer_sets.append(members)

    def _read_temporal_limits(self, bits: BitReader) -> None:
        if bits.flag("vps_sub_layers_max_minus1_present_flag"):
            for layer in self.layers.values():
                layer.sub_layers = min(bits.u(3, "sub_layers_vps_max_minus1") + 1, self.sub_layers)
        if bits.flag("max_tid_ref_present_flag"):
            for lower in self.layers:
                for layer in self.layers.values():
                    if lower in layer.direct:
                        layer.level_limits[lower] = bits.u(3, "max_tid_il_ref_pics_plus1")
        self.all_references_active = bits.flag("default_ref_layers_active_flag")

    def _read_output_sets(self, bits: BitReader, declared: int) -> None:
        count = len(self.layer_sets)
        if count == 1:
            return
        added = bits.ue("num_add_olss", 1023)
        default = bits.u(2, "default_output_layer_idc")
        for number in range(1, count + added):
            index = number
            if number >= count:
                index = 1 + bits.u((count - 2).bit_length(), "layer_set_idx_for_ols_minus1")
            members = self.layer_sets[index] if index < count else []
            if not members or not self.layers.keys() >= set(members):
                raise BitstreamError("an output layer set has no layers, or undeclared ones")
            outputs = members[-1:] if default else members
            if number >= declared or default >= 2:
                outputs = [i for i in members if bits.flag("output_layer_flag")]
            necessary = set(outputs).union(*(self.layers[i].needs for i in outputs))
            width = (len(self.profiles) - 1).bit_length()
            profiles = {
                i: bits.u(width, "profile_tier_level_idx") for i in members if i in necessary
            }
            if max(profiles.values(), default=0) >= len(self.profiles):
                raise BitstreamError("profile_tier_level_idx names no profile")
            single = len(outputs) == 1 and bool(self.layers[outputs[0]].direct)
            alternative = single and bits.flag("alt_output_layer_flag")
            self.output_sets.append(OutputSet(number, profiles, outputs, alternative))

    def _read_formats(self, bits: BitReader) -> None:
        formats = self.formats
        for _ in range(bits.ue("vps_num_rep_formats_minus1", 255) + 1):
            formats.append(_read_format(bits, formats[-1] if formats else None))
        explicit = len(formats) > 1 and bits.flag("rep_format_idx_present_flag")
        for index, layer in enumerate(self.layers.values()):
            if explicit and (index or not self.has_base):
                index = bits.u((len(formats) - 1).bit_length(), "vps_rep_format_idx")
            layer.format = formats[min(index, len(formats) - 1)]


def _read_format(bits: BitReader, previous: RepFormat | None) -> RepFormat:
    width = bits.u(16, "pic_width_vps_in_luma_samples")
    height = bits.u(16, "pic_height_vps_in_luma_samples")
    if bits.flag("chroma_and_bit_depth_vps_present_flag"):
        chroma = bits.u(2, "chroma_format_vps_idc")
        separate = chroma == 3 and bits.flag("separate_colour_plane_vps_flag")
        depth = 8 + max(bits.u(4, "bit_depth_vps_minus8") for _ in range(2))
    elif previous is None:
        raise BitstreamError("the first rep_format has no chroma format")
    else:
        chroma, depth, separate = previous[4:]
    has_window = bits.flag("conformance_window_vps_flag")
    margins = [bits.ue("conf_win_vps_offset") if has_window else 0 for _ in range(4)]
    return RepFormat(
        width, height, *cropped(width, height, chroma, margins), chroma, depth, separate
    )


@lru_cache(maxsize=16)
def layering(vps: bytes) -> Layering:
    """Read a VPS. The result is shared, and is not to be changed."""
    return Layering(vps)
