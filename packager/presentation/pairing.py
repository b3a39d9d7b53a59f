"""Whether what is said of each track fits what is said of the others."""

from collections.abc import Iterable
from typing import Protocol

from packager.cmaf.header import Labels
from packager.errors import UsageError
from packager.media import Kind


class Labelled(Protocol):
    """A track on its way, or a rendition."""

    name: str
    kind: Kind
    labels: Labels


def check_pairing(tracks: Iterable[Labelled]) -> None:
    """Refuse audio groups that leave a track unplayable, and captions with two languages."""
    listed = list(tracks)
    videos, audios = ([t for t in listed if t.kind == kind] for kind in ("video", "audio"))
    groups = dict.fromkeys(group for audio in audios for group in audio.labels.audio_groups)
    languages: dict[str, str] = {}
    for video in videos:
        for group in video.labels.audio_groups:
            if group not in groups:
                others = f", or pair it with one of {', '.join(groups)}" * bool(groups)
                raise UsageError(
                    f"{video.name} pairs with the audio group {group}, which has no audio; "
                    f"put an audio track in that group{others}"
                )
        for channel, language in video.labels.captions:
            if languages.setdefault(channel, language) != language:
                raise UsageError(
                    f"the captions {channel} are given as {languages[channel]}, and for "
                    f"{video.name} as {language}; all video shares one list of them"
                )
    if not videos or not all(video.labels.audio_groups for video in videos):
        return
    paired = dict.fromkeys(group for video in videos for group in video.labels.audio_groups)
    for audio in audios:
        if not audio.labels.audio_groups:
            raise UsageError(
                f"{audio.name} is in no audio group, and each video pairs only with those that it "
                f"names; put it in one or more of {', '.join(paired)}"
            )
    for group in (group for group in groups if group not in paired):
        raise UsageError(
            f"no video pairs with the audio group {group}; add it to a video's audio groups, "
            "or leave a video with none, which pairs with all"
        )
