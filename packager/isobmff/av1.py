"""The box and the sample groups of the AV1 ISOBMFF binding."""

from packager.isobmff.box import Box
from packager.isobmff.fields import blob, reserved, uint
from packager.isobmff.groups import GroupEntry


class Av1C(Box, kind="av1C"):
    """The AV1 codec configuration record (2.3)."""

    marker: int = uint(1, 1)
    version: int = uint(7, 1)
    seq_profile: int = uint(3)
    seq_level_idx_0: int = uint(5)
    seq_tier_0: int = uint(1)
    high_bitdepth: int = uint(1)
    twelve_bit: int = uint(1)
    monochrome: int = uint(1)
    chroma_subsampling_x: int = uint(1)
    chroma_subsampling_y: int = uint(1)
    chroma_sample_position: int = uint(2)
    reserved_1: int = reserved(3)
    initial_presentation_delay_present: int = uint(1)
    initial_presentation_delay_minus_one: int = uint(4)
    config_obus: bytes = blob()


class ForwardKeyFrame(GroupEntry, kind="av1f"):
    """A hidden key frame, shown after `fwd_distance` other samples (2.5)."""

    fwd_distance: int = uint(8)


class MultiFrame(GroupEntry, kind="av1m"):
    """A sample with more than one frame (2.6)."""


class SwitchFrame(GroupEntry, kind="av1s"):
    """A sample that starts with a switch frame (2.7)."""


class Metadata(GroupEntry, kind="av1M"):
    """A sample with metadata OBUs of the type in grouping_type_parameter (2.8)."""
