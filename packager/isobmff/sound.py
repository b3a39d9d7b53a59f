"""Channel layout, downmix and loudness (14496-12 12.2.4 to 12.2.7)."""

from collections.abc import Sequence

from packager.isobmff.box import Container, FullBox, Record
from packager.isobmff.fields import array, count, padding, reserved, sint, uint, when


def _base_channels(record: Record) -> int:
    """Return the channel count of the sample entry around a box."""
    return getattr(record.box.parent, "channelcount", 0)


class Speaker(Record):
    """Where one channel is played. Position 126 is given by its angles."""

    speaker_position: int = uint(8)
    azimuth: int = when(lambda speaker: speaker.speaker_position == 126, sint(16))
    elevation: int = when(lambda speaker: speaker.speaker_position == 126, sint(8))


def _listed(box: "Chnl") -> bool:
    return bool(box.stream_structure & 1) and not box.defined_layout


def _defined(box: "Chnl") -> bool:
    return bool(box.stream_structure & 1 and box.defined_layout)


def _ordered(box: "Chnl") -> bool:
    return bool(box.version) and _defined(box)


class Chnl(FullBox, kind="chnl"):
    """Channel layout. Bit 0 of the structure means channels, and bit 1 objects."""

    stream_structure: int = uint(lambda box: 4 if box.version else 8, 1)
    format_ordering: int = when(lambda box: box.version, uint(4))
    base_channel_count: int = when(lambda box: box.version, uint(8))
    defined_layout: int = when(lambda box: box.stream_structure & 1, uint(8))
    speakers: Sequence[Speaker] = when(
        _listed, array(Speaker, _base_channels, prefix=lambda box: 8 if box.version else 0)
    )
    reserved_1: int = when(_ordered, reserved(4))
    channel_order_definition: int = when(_ordered, uint(3))
    omitted_channels_present: int = when(_ordered, uint(1))
    omitted_channels_map: int = when(
        lambda box: box.omitted_channels_present if box.version else _defined(box), uint(64)
    )
    object_count: int = when(lambda box: not box.version and box.stream_structure & 2, uint(8))


class Downmix(Record):
    """How to mix down to one layout."""

    target_layout: int = uint(8)
    reserved_1: int = reserved(1)
    target_channel_count: int = uint(7)
    in_stream: int = uint(1)
    downmix_id: int = uint(7)
    bs_downmix_offset: int = when(lambda mix: mix.box.version and not mix.in_stream, uint(4))
    bs_downmix_coefficient: Sequence[int] = when(
        lambda mix: not mix.in_stream,
        array(
            uint(lambda mix: 5 if mix.box.version else 4),
            lambda mix: mix.target_channel_count * _base_channels(mix),
        ),
    )
    pad: int = padding()


class Dmix(FullBox, kind="dmix"):
    """Downmix instructions."""

    reserved_1: int = when(lambda box: box.version, reserved(1))
    instructions: Sequence[Downmix] = array(Downmix, 1, prefix=lambda box: 7 if box.version else 0)


class Ludt(Container, kind="ludt"):
    """Loudness."""


class Measurement(Record):
    """One measure of loudness, coded as in 23003-4."""

    method_definition: int = uint(8)
    method_value: int = uint(8)
    measurement_system: int = uint(4)
    reliability: int = uint(4)


class Loudness(Record):
    """The loudness after one downmix and one dynamic range control."""

    reserved_1: int = when(lambda row: row.box.version, reserved(2))
    eq_set_id: int = when(lambda row: row.box.version, uint(6))
    reserved_2: int = reserved(3)
    downmix_id: int = uint(7)
    drc_set_id: int = uint(6)
    bs_sample_peak_level: int = sint(12)
    bs_true_peak_level: int = sint(12)
    measurement_system_for_tp: int = uint(4)
    reliability_for_tp: int = uint(4)
    measurements: Sequence[Measurement] = array(Measurement, prefix=8)


class LoudnessInfo(FullBox, kind=("tlou", "alou")):
    """The loudness of a track, or of its album."""

    loudness_info_type: int = when(lambda box: box.version, uint(2))  # reserved in version 1
    loudness_base_count: int = when(lambda box: box.version, count(6, "entries"))
    mae_group_id: int = when(lambda box: box.version > 1 and box.loudness_info_type, uint(8))
    entries: Sequence[Loudness] = array(
        Loudness, lambda box: box.loudness_base_count if box.version else 1
    )
