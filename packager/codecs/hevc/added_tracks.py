"""What the tracks of layers and of tiles have in common."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Final

from packager.isobmff.box import Box
from packager.isobmff.entries import VisualSampleEntry
from packager.media import Description, Group, Sample, VideoFormat

#: Groups that are true of any track's share of an access unit.
_SHARED_GROUPS: Final = ("rap ", "sap ", "roll", "tele")


def shared_groups(sample: Sample) -> tuple[Group, ...]:
    """Return the groups that a track's share of a sample keeps."""
    return tuple(group for group in sample.groups if group.entry.kind in _SHARED_GROUPS)


def added_description(
    whole: Description, codecs: str, compressor: bytes, video: VideoFormat, boxes: Sequence[Box]
) -> Description:
    """Describe a track that only adds to the main one, which carries captions and the like."""
    entry = VisualSampleEntry(
        kind=codecs[:4],
        width=video.width,
        height=video.height,
        compressorname=(bytes([len(compressor)]) + compressor).ljust(32, b"\0"),
        depth=0x18 if video.chroma_format else 0x28,
        children=boxes,
    )
    bare = Description(kind="video", codec=whole.codec, codecs=codecs, entry=entry, video=video)
    return replace(
        bare, generation=whole.generation, frame_rate=whole.frame_rate, reorder=whole.reorder
    )
