"""What the tracks of layers and of tiles have in common."""

from collections.abc import Sequence
from typing import Final

from packager.codecs.video import visual_entry
from packager.isobmff.box import Box
from packager.media import Description, Group, Sample, VideoFormat

#: Groups that are true of any track's share of an access unit.
_SHARED_GROUPS: Final = ("rap ", "sap ", "roll", "tele")


def shared_groups(sample: Sample) -> tuple[Group, ...]:
    """Return the groups that a track's share of a sample keeps."""
    return tuple(group for group in sample.groups if group.entry.kind in _SHARED_GROUPS)


def added_description(
    whole: Description, codecs: str, compressor: str, video: VideoFormat, boxes: Sequence[Box]
) -> Description:
    """Describe a track that only adds to the main one, which carries captions and the like."""
    return Description(
        kind="video",
        codec=whole.codec,
        codecs=codecs,
        entry=visual_entry(codecs[:4], compressor, video, []).replace(children=boxes),
        generation=whole.generation,
        video=video,
        frame_rate=whole.frame_rate,
        reorder=whole.reorder,
    )
