"""The NAL unit header and slice header of SVC and MVC (H.264 G.7.3.1.1, G.7.3.3.4, H.7.3.1.1)."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.codecs.avc.pps import PPS, Pps
from packager.codecs.avc.slices import IDR, INTRA, NON_IDR, SLICE_EXTENSION, Slice
from packager.codecs.avc.sps import SUBSET_SPS
from packager.codecs.avc.subset_sps import (
    AVC_3D,
    DEPTH,
    DEPTH_PROFILES,
    SubsetSps,
    skip_layer_geometry,
)
from packager.codecs.nal.parameter_sets import Key, ParameterSet
from packager.errors import BitstreamError

#: Stands for the base layer or view among the values of `Extension.layer`.
BASE_LAYER: Final = -1
EXTENDED_HEADER: Final = 4  # bytes
#: NAL unit types: a depth parameter set, and a slice of a depth view or of a 3D-AVC texture view.
DPS: Final = 16
SLICE_3D: Final = 21
EXTENSIONS: Final = (SLICE_EXTENSION, SLICE_3D)

_MOST_BASE_MARKINGS: Final = 33


def header_size(nal: Buffer) -> int:
    """Return the bytes in a NAL unit header that has an extension."""
    return EXTENDED_HEADER - (nal[0] & 0x1F == SLICE_3D and len(nal) > 1 and nal[1] >= 0x80)


class Extension(NamedTuple):
    """The three bytes that follow the header of a prefix NAL unit or of a slice extension."""

    bits: int  # those of 3D-AVC are moved to where MVC has them
    marks: int = 0  # DEPTH and AVC_3D

    @classmethod
    def of(cls, nal: Buffer) -> "Extension":
        """Read a NAL unit."""
        if len(nal) < EXTENDED_HEADER:
            raise BitstreamError("a NAL unit ends inside its header extension")
        bits = int.from_bytes(nal[1:EXTENDED_HEADER])
        if header_size(nal) == EXTENDED_HEADER:
            return cls(bits, DEPTH * (nal[0] & 0x1F == SLICE_3D))
        index, depth, non_idr = bits >> 15 & 0xFF, bits >> 14 & 1, bits >> 13 & 1  # J.7.3.1.1
        return cls(non_idr << 22 | index << 6 | bits >> 7 & 0x3E | 1, AVC_3D | DEPTH * depth)

    @classmethod
    def inferred(cls, scalable: bool, idr: bool) -> "Extension":
        """Return that of a base layer with no prefix NAL unit (G.7.4.1.1, H.7.4.1.1)."""
        return cls(0x808007 | idr << 22 if scalable else (not idr) << 22 | idr << 2 | 3)

    @property
    def scalable(self) -> bool:
        """svc_extension_flag."""
        return bool(self.bits >> 23)

    @property
    def layer(self) -> int:
        """DQId, which is 16 * dependency_id + quality_id, or view_id with the marks."""
        return self.bits >> 8 & 0x7F if self.scalable else self.bits >> 6 & 0x3FF | self.marks

    @property
    def temporal_id(self) -> int:
        """The temporal level."""
        return self.bits >> (5 if self.scalable else 3) & 7

    @property
    def idr(self) -> bool:
        """idr_flag, or the opposite of non_idr_flag."""
        return bool(self.bits >> 22 & 1) == self.scalable

    @property
    def anchor(self) -> bool:
        """anchor_pic_flag: it is predicted from other views only."""
        return not self.scalable and bool(self.bits & 4)

    @property
    def inter_layer(self) -> bool:
        """The opposite of no_inter_layer_pred_flag."""
        return self.scalable and not self.bits & 0x8000


class LayerSlice(Slice):
    """The header of a slice with nal_unit_type 20.

    Of type 21 only the start is read, as 3D-AVC may leave the rest to another view's header.
    """

    __slots__ = ("extension", "quality", "subset")

    def __init__(self, nal: Buffer, sets: dict[Key, ParameterSet]) -> None:
        self.extension = extension = Extension.of(nal)
        bits = BitReader(nal, header_size(nal), True)
        first_mb = bits.ue("first_mb_in_slice")
        kind = bits.ue("slice_type", 9) % 5
        pps = sets.get((PPS, bits.ue("pic_parameter_set_id", 255)))
        sps = sets.get((SUBSET_SPS, pps.sps_id)) if isinstance(pps, Pps) else None
        if not (isinstance(pps, Pps) and isinstance(sps, SubsetSps)):
            raise BitstreamError(
                "an SVC or MVC slice refers to a parameter set that was never sent"
            )
        if extension.scalable != sps.scalable or kind > INTRA:
            raise BitstreamError("a slice does not fit the profile of its subset SPS")
        self.subset = sps
        if extension.marks:
            if sps.profile_idc not in DEPTH_PROFILES or sps.view_of(extension.layer) is None:
                raise BitstreamError("a depth or 3D-AVC slice is in no view of its subset SPS")
            self.first_mb, self.kind, self.sps, self.pps = first_mb, kind, sps, pps
            self.reference, self.structure, self.idr_id = nal[0] > 0x1F, 0, extension.idr - 1
            return
        if not (extension.layer if sps.scalable else sps.views.get(extension.layer)):
            raise BitstreamError("a slice is in no enhancement layer or view of its subset SPS")
        self.quality = extension.layer & 15 if sps.scalable else 0
        # An IDR picture of a layer may be predicted from other layers.
        header = nal[0] & 0x60 | (IDR if extension.idr else NON_IDR)
        super().__init__(header, bits, first_mb, INTRA, sps, pps)
        self.kind = kind

    @property
    def rank(self) -> int:
        """Its place in an access unit: DQId, or the view order index."""
        layer = self.extension.layer
        return layer if self.subset.scalable else self.subset.views[self.subset.view_of(layer) or 0]

    def read_marking(self) -> bool:
        return not self.quality and super().read_marking()

    def read_rest(self) -> int:
        sps, bits = self.subset, self.bits
        if not sps.scalable:
            return super().read_rest()
        if self.reference and not self.quality and not sps.restricts_headers:
            self._skip_base_marking()
        cycle = super().read_rest()
        skipped = False
        if self.extension.inter_layer:
            if not self.quality:
                self._skip_reference_layer()
            skipped = self._skip_layer_prediction()
        if not (sps.restricts_headers or skipped):
            bits.skip(8, "scan_idx_start and scan_idx_end")
        return cycle

    def _skip_weights(self, references: int) -> None:
        if not (self.extension.inter_layer and self.bits.flag("base_pred_weight_table_flag")):
            super()._skip_weights(references)

    def _skip_base_marking(self) -> None:
        bits = self.bits
        stored = bits.flag("store_ref_base_pic_flag") or self.extension.bits & 0x10
        if stored and self.idr_id < 0 and bits.flag("adaptive_ref_base_pic_marking_mode_flag"):
            for _ in range(_MOST_BASE_MARKINGS):
                if not bits.ue("memory_management_base_control_operation", 2):
                    return
                bits.ue("difference_of_base_pic_nums_minus1 or long_term_base_pic_num")
            raise BitstreamError("dec_ref_base_pic_marking does not end")

    def _skip_reference_layer(self) -> None:
        sps, bits = self.subset, self.bits
        bits.ue("ref_layer_dq_id", 127)
        if (
            sps.has_layer_deblocking
            and bits.ue("disable_inter_layer_deblocking_filter_idc", 6) != 1
        ):
            bits.se("inter_layer_slice_alpha_c0_offset_div2")
            bits.se("inter_layer_slice_beta_offset_div2")
        bits.skip(1, "constrained_intra_resampling_flag")
        if sps.spatial_scalability == 2:
            skip_layer_geometry(bits, sps.has_chroma)

    def _skip_layer_prediction(self) -> bool:
        """Return slice_skip_flag."""
        bits = self.bits
        skipped = bits.flag("slice_skip_flag")
        if skipped:
            bits.ue("num_mbs_in_slice_minus1")
        else:
            from_base = not bits.flag("adaptive_base_mode_flag") and bits.flag(
                "default_base_mode_flag"
            )
            if not from_base and not bits.flag("adaptive_motion_prediction_flag"):
                bits.skip(1, "default_motion_prediction_flag")
            if not bits.flag("adaptive_residual_prediction_flag"):
                bits.skip(1, "default_residual_prediction_flag")
        if self.subset.adapts_level_prediction:
            bits.skip(1, "tcoeff_level_prediction_flag")
        return skipped
