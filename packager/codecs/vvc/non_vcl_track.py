"""Parameter sets as a track of their own (14496-15 11.2.2, 11.3.3)."""

from dataclasses import replace
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.nal.picture import Picture
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.nal_types import SUFFIXES, is_slice, kind_of
from packager.codecs.vvc.sequences import Active
from packager.codecs.vvc.splitter import VvcSplitter, partial, refuse_layers
from packager.media import NON_SYNC, Description, Sample

_NON_VCL: Final = "parameters"


class NonVclSplitter(VvcSplitter):
    """A vvcN track for the parameter sets that are not in the sample entry (11.3.3)."""

    def prepare(self, picture: Picture, active: Active) -> None:
        refuse_layers(picture, "parameter-sets")

    def describe(self, sample: Sample) -> dict[str, Description]:
        whole = sample.description
        assert whole.video is not None
        return {
            "": replace(whole, references=(("vvcN", (_NON_VCL,)),), needs=(_NON_VCL,)),
            _NON_VCL: partial(whole, "vvcN", "VVC non-VCL", whole.video),
        }

    def divide(self, sample: Sample, first: bool) -> dict[str, Sample]:
        kept: list[Buffer] = []
        moved: list[Buffer] = []
        for nal in sample.parts[1::2]:
            kind = kind_of(nal)
            movable = types.OPI <= kind <= types.SUFFIX_APS or kind == types.DELIMITER
            (moved if movable else kept).append(nal)
        if not moved and (first or sample.sap):
            moved = [_delimiter(kept)]  # a sample cannot be empty (11.2.2)
        shares = {"": self._share(sample, "", kept, sample.groups)}
        if moved:
            moved.sort(key=lambda nal: kind_of(nal) in SUFFIXES)
            shares[_NON_VCL] = self._share(sample, _NON_VCL, moved, ())
            shares[_NON_VCL].flags &= NON_SYNC
        return shares


def _delimiter(units: list[Buffer]) -> bytes:
    """Return an access unit delimiter that allows every type of slice (7.3.2.10)."""
    nal = next(n for n in units if is_slice(kind_of(n)) or kind_of(n) == types.PICTURE_HEADER)
    random_access = nal[2] << is_slice(kind_of(nal)) & 0x80  # ph_gdr_or_irap_pic_flag
    return types.header(types.DELIMITER, nal[0], (nal[1] & 7) - 1) + bytes([random_access | 0x28])
