"""Scalable H.264: its configuration, sub-tracks and metadata (14496-15 clause 6, Annexes B, C)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, FullBox, Record
from packager.isobmff.fields import array, blob, nested, reserved, string, uint, when


class LayeredAvcRecord(Box):
    """The layout that the SVC, MVC and MVD decoder configuration records share."""

    configuration_version: int = uint(8, 1)
    profile_indication: int = uint(8)
    profile_compatibility: int = uint(8)
    level_indication: int = uint(8)
    complete_representation: int = uint(1, 1)
    explicit_au_track: int = uint(1, 1)  # reserved in SVC
    reserved_1: int = reserved(4, 0xF)
    length_size_minus_one: int = uint(2, 3)
    reserved_2: int = reserved(1)
    # GPAC sets that bit and the next two, as in avcC, which leaves five for the count.
    reserved_3: int = when(lambda box: box.reserved_2, reserved(2, 3))
    sequence_parameter_sets: Sequence[bytes] = array(
        blob(prefix=16), prefix=lambda box: 5 if box.reserved_2 else 7
    )
    picture_parameter_sets: Sequence[bytes] = array(blob(prefix=16), prefix=8)


class SvcC(LayeredAvcRecord, kind="svcC"):
    """The SVC decoder configuration record (6.4.2)."""


class ScalabilitySei(Box, kind=("seib", "vsib", "3sib")):
    """The SEI NAL unit that describes the layers, the views, or the views and depths."""

    nal_unit: bytes = blob()


class PriorityAssignment(Box, kind=("svcP", "mvcP")):
    """The methods by which priority_id was assigned."""

    priority_assignment_uri: Sequence[str] = array(string(), prefix=8)


class SvcLayers(Record):
    """A range of layers."""

    dependency_id: int = uint(3)
    quality_id: int = uint(4)
    temporal_id: int = uint(3)
    priority_id: int = uint(6)
    dependency_id_range: int = uint(2)
    quality_id_range: int = uint(2)
    temporal_id_range: int = uint(2)
    priority_id_range: int = uint(2)


class Sstl(FullBox, kind="sstl"):
    """A sub-track made of SVC layers."""

    items: Sequence[SvcLayers] = array(SvcLayers, prefix=16)


class StatementType(Record):
    """A kind of metadata statement that users defined."""

    statement_type: int = uint(8)
    statement_namespace: str = string()


class SvmC(FullBox, kind="svmC"):
    """The configuration of an SVC metadata track."""

    sample_statement_type: int = uint(8)
    default_statement_type: int = uint(8)
    default_statement_length: int = uint(8)
    entries: Sequence[StatementType] = array(StatementType, prefix=8)


class SubsetProfile(Record):
    """The profile, level and bit rates of a subset of a stream."""

    profile_level_idc: int = uint(24)
    max_bitrate: int = uint(32)
    avg_bitrate: int = uint(32)


class PriorityLayer(Record):
    """One priority layer."""

    pr_layer: int = uint(8)
    demands: SubsetProfile = nested(SubsetProfile)


class Qlif(Box, kind="qlif"):
    """Priority layer information."""

    layers: Sequence[PriorityLayer] = array(PriorityLayer, prefix=8)
