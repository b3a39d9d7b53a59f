"""The subset sequence parameter set of SVC and MVC (H.264 7.3.2.1.3, G.7.3.2.1.4, H.7.3.2.1.4)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.avc.sps import Sps
from packager.errors import BitstreamError

SVC_PROFILES: Final = (83, 86)
MVC_PROFILES: Final = (118, 128, 134)
#: Profiles with depth views, whose slices have nal_unit_type 21.
DEPTH_PROFILES: Final = (135, 138, 139)
AVC_3D_PROFILE: Final = 139
#: Marks on a view_id: it is a depth view; it is of 3D-AVC, and so is a view order index instead.
DEPTH: Final = 0x400
AVC_3D: Final = 0x800

_MOST_ID: Final = 1023
_MOST_GROUPS: Final = 64


class SubsetSps(Sps):
    """The SPS of enhancement layers or of non-base views."""

    def _read_extension(self, bits: BitReader) -> None:
        self.scalable = self.profile_idc in SVC_PROFILES
        self.views: dict[int, int] = {}  # view order index, by view_id
        self.references: dict[int, frozenset[int]] = {}  # direct and indirect, by view_id
        self.outputs: list[tuple[int, ...]] = []  # the target views of each operation point
        if self.scalable:
            self._read_scalable(bits)
        elif self.profile_idc in (*MVC_PROFILES, *DEPTH_PROFILES):
            bits.skip(1, "bit_equal_to_one")
            self._read_views(bits)
            self._read_operation_points(bits)
        else:
            raise BitstreamError(f"a subset SPS has profile_idc {self.profile_idc}")

    def view_of(self, layer: int) -> int | None:
        """Return the view_id of a marked one, if it is among the views."""
        number = layer % DEPTH
        if layer & AVC_3D:
            return next((view for view, index in self.views.items() if index == number), None)
        return number if number in self.views else None

    def _read_scalable(self, bits: BitReader) -> None:
        self.has_layer_deblocking = bits.flag("inter_layer_deblocking_filter_control_present_flag")
        self.spatial_scalability = bits.u(2, "extended_spatial_scalability_idc")
        chroma = self.chroma_format_idc * self.has_chroma
        bits.skip((0, 3, 1, 0)[chroma], "chroma_phase_x_plus1_flag and chroma_phase_y_plus1")
        if self.spatial_scalability == 1:
            skip_layer_geometry(bits, self.has_chroma)
        self.adapts_level_prediction = bits.flag("seq_tcoeff_level_prediction_flag") and bits.flag(
            "adaptive_tcoeff_level_prediction_flag"
        )
        self.restricts_headers = bits.flag("slice_header_restriction_flag")

    def _read_views(self, bits: BitReader) -> None:
        """With depth (I.7.3.2.1.5), the references are those among the depth views."""
        ids, predicted, with_depth = [], [], self.profile_idc in DEPTH_PROFILES
        for index in range(bits.ue("num_views_minus1", _MOST_ID) + 1):
            ids.append(bits.ue("view_id", _MOST_ID))
            listed = not with_depth or bits.u(2, "depth_ and texture_view_present_flag") > 1
            predicted += ids[-1:] * (listed and index > 0)
        self.views = {view: index for index, view in enumerate(ids)}
        if len(self.views) < len(ids):
            raise BitstreamError("a subset SPS lists a view twice")
        direct: dict[int, set[int]] = {view: set() for view in ids}
        for kind in ("anchor", "non_anchor"):
            for view in predicted:
                for side in ("l0", "l1"):
                    for _ in range(bits.ue(f"num_{kind}_refs_{side}", 15)):
                        direct[view].add(bits.ue(f"{kind}_ref_{side}", _MOST_ID))
        for view in ids:  # a view is predicted only from views before it
            earlier = direct[view] & self.references.keys()
            self.references[view] = frozenset(earlier).union(
                *map(self.references.__getitem__, earlier)
            )

    def _read_operation_points(self, bits: BitReader) -> None:
        for _ in range(bits.ue("num_level_values_signalled_minus1", 63) + 1):
            bits.skip(8, "level_idc")
            for _ in range(bits.ue("num_applicable_ops_minus1", _MOST_ID) + 1):
                bits.skip(3, "applicable_op_temporal_id")
                count = bits.ue("applicable_op_num_target_views_minus1", _MOST_ID) + 1
                views, with_depth = set(), self.profile_idc in DEPTH_PROFILES
                for _ in range(count):
                    views.add(bits.ue("applicable_op_target_view_id", _MOST_ID))
                    bits.skip(2 * with_depth, "applicable_op_depth_flag and _texture_flag")
                for _ in range(1 + with_depth):
                    bits.ue("applicable_op_num_views_minus1", _MOST_ID)
                if len(self.outputs) < _MOST_GROUPS and tuple(sorted(views)) not in self.outputs:
                    self.outputs.append(tuple(sorted(views)))


def skip_layer_geometry(bits: BitReader, has_chroma: bool) -> None:
    """Skip where the reference layer lies in this one."""
    if has_chroma:
        bits.skip(3, "ref_layer_chroma_phase_x_plus1_flag and ref_layer_chroma_phase_y_plus1")
    for _ in range(4):
        bits.se("scaled_ref_layer_offset")
