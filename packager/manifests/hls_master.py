"""The multivariant playlist (RFC 8216bis 4.4.6)."""

from collections.abc import Iterable
from typing import Final

from packager.manifests.hls import key_frame_rates
from packager.manifests.hls_tags import QUOTABLE, quoted, tag
from packager.manifests.sets import same_rate
from packager.presentation.format import STEREO
from packager.presentation.model import Presentation
from packager.presentation.names import KEY_FRAMES_NAME, PLAYLIST_NAME
from packager.presentation.rendition import Rendition

_CHARACTERISTICS: Final = {
    "description": "public.accessibility.describes-video",
    "enhanced-audio-intelligibility": "public.accessibility.enhances-speech-intelligibility",
    "easyreader": "public.easy-to-read",
    "caption": "public.accessibility.transcribes-spoken-dialog,"
    "public.accessibility.describes-music-and-sound",
}


def master_playlist(presentation: Presentation) -> bytes | None:
    """Return the playlist, unless there is no variant, as with subtitles alone."""
    listed = [rendition for rendition in presentation.renditions if rendition.in_hls]
    listed = list(filter(presentation.is_fed, listed)) or listed
    videos, audios, texts = ([r for r in listed if r.kind == k] for k in ("video", "audio", "text"))
    if not videos and not audios:
        return None
    lines = ["#EXTM3U", "#EXT-X-VERSION:6"]
    if all(1 <= s.sap <= 2 for r in (*videos, *audios) for s in r.spans):
        lines.append("#EXT-X-INDEPENDENT-SEGMENTS")
    programmes = _programmes(audios)
    groups = _audio_groups(programmes)
    if videos or len(programmes) > 1:
        names = _names([programme[0] for programme in programmes], "Audio")
        for group, members in groups.items():
            lines += _media("AUDIO", group, members, names)
    lines += _media("SUBTITLES", "subtitles", texts, _names(texts, "Subtitles"))
    captions = dict.fromkeys(c for r in videos for s in r.spans for c in s.format.captions)
    for channel in captions:
        identity = {"NAME": quoted(channel), "INSTREAM_ID": quoted(channel)}
        lines.append(tag("MEDIA", TYPE="CLOSED-CAPTIONS", GROUP_ID='"captions"', **identity))
    if any(channel.startswith("SERVICE") for channel in captions):
        lines[1] = "#EXT-X-VERSION:7"
    if any(span.format.layout for video in videos for span in video.spans):
        lines[1] = "#EXT-X-VERSION:12"  # for attributes that start with REQ-
    shared: dict[str, object] = {"SUBTITLES": '"subtitles"' if texts else None}
    if videos:
        shared["CLOSED_CAPTIONS"] = '"captions"' if captions else "NONE"
    for group, members in groups.items() or [("", [])]:
        named = group if videos or len(programmes) > 1 else ""
        for main in videos or members[:1]:
            choices = [[main] if videos else [], members, texts]
            variants = [_variant(main, choices)]
            if all(s.format.layout == STEREO for s in main.spans):
                # A player without stereo skips that variant, but can show its base view.
                variants.append(variants[0] | {"REQ_VIDEO_LAYOUT": None})
            for variant in variants:
                lines += [
                    tag("STREAM-INF", **variant, AUDIO=quoted(named), **shared),
                    f"{main.name}/{PLAYLIST_NAME}",
                ]
    for video in videos:
        if rates := key_frame_rates(presentation, video):
            attributes = _variant(video, [[video]])
            attributes["BANDWIDTH"], attributes["AVERAGE_BANDWIDTH"] = rates
            attributes |= {"FRAME_RATE": None, "URI": quoted(f"{video.name}/{KEY_FRAMES_NAME}")}
            lines.append(tag("I-FRAME-STREAM-INF", **attributes))
    return "\n".join([*lines, ""]).encode()


def _variant(main: Rendition, choices: list[list[Rendition]]) -> dict[str, object]:
    """A variant plays one rendition from each list, and its rates are those of the heaviest."""
    formats = [s.format for each in choices for r in each if r.kind != "text" for s in r.spans]
    attributes: dict[str, object] = {
        "BANDWIDTH": sum(max(r.labels.bitrate or r.peak for r in each) for each in choices if each),
        "AVERAGE_BANDWIDTH": sum(max(_average(r) for r in each) for each in choices if each),
        "CODECS": _list(facts.codecs for facts in formats),
        "SUPPLEMENTAL_CODECS": _list(
            "/".join([facts.supplemental_codecs or facts.codecs, *facts.supplemental_brands])
            for facts in formats
            if facts.supplemental_codecs or facts.supplemental_brands
        ),
    }
    if main.kind == "video":
        facts = main.format
        rate = max(span.format.frame_rate or 0 for span in main.spans)
        layouts = [span.format.layout for span in main.spans]
        ranges = {span.format.video_range for span in main.spans}
        attributes |= {
            "RESOLUTION": f"{round(facts.width * facts.pixel_aspect)}x{facts.height}",
            "FRAME_RATE": f"{float(rate):.3f}" if rate else None,
            "REQ_VIDEO_LAYOUT": _list(layout or "CH-MONO" for layout in layouts * any(layouts)),
            "VIDEO_RANGE": next(name for name in ("PQ", "HLG", "SDR") if name in ranges),
        }
    return attributes


def _average(rendition: Rendition) -> int:
    return min(rendition.average, rendition.labels.bitrate or rendition.average)


def _list(values: Iterable[str]) -> str | None:
    return quoted(",".join(dict.fromkeys(values)))


def _programmes(audios: list[Rendition]) -> list[list[Rendition]]:
    """Group the encodings of each thing that a listener can choose."""
    programmes: list[list[Rendition]] = []
    for audio in audios:
        for programme in programmes:
            ours, theirs = audio.labels, programme[0].labels
            twin = any(_coding(audio) == _coding(o) and same_rate(audio, o) for o in programme)
            same = (ours.language, ours.role, ours.label)
            if same == (theirs.language, theirs.role, theirs.label) and not twin:
                programme.append(audio)
                break
        else:
            programmes.append([audio])
    return programmes


def _coding(audio: Rendition) -> tuple[str, str]:
    return audio.format.codecs, audio.format.channels


def _audio_groups(programmes: list[list[Rendition]]) -> dict[str, list[Rendition]]:
    """Make a group for each encoding. Every group offers every programme (4.4.6.1.1)."""
    groups: list[list[Rendition]] = []
    for model in (audio for programme in programmes for audio in programme):
        members = [
            min(p, key=lambda r: (_coding(r) != _coding(model), abs(r.average - model.average)))
            for p in programmes
        ]
        members = [model if model in p else r for p, r in zip(programmes, members, strict=True)]
        if not any(model in group for group in groups):
            groups.append(members)
    return {f"audio{number}": members for number, members in enumerate(groups, 1)}


def _names(renditions: list[Rendition], fallback: str) -> list[str]:
    names: list[str] = []
    for rendition in renditions:
        labels = rendition.labels
        name = labels.label or labels.language or fallback
        if not labels.label and labels.role not in ("", "main", "subtitle"):
            name += f" ({labels.role})"
        base, number = name.translate(QUOTABLE), 1
        name = base
        while name in names:
            number += 1
            name = f"{base} {number}"
        names.append(name)
    return names


def _media(kind: str, group: str, members: list[Rendition], names: list[str]) -> list[str]:
    preferred = [r for r in members if r.labels.role == "main" or r.labels.default]
    default = next(iter(preferred or members * (kind == "AUDIO")), None)
    lines = []
    selectable = set()
    for rendition, name in zip(members, names, strict=True):
        labels = rendition.labels
        characteristics = _CHARACTERISTICS.get(labels.role, "")
        forced = labels.role == "forced-subtitle" and kind == "SUBTITLES"
        # Those that a player may pick unasked must differ in what it would pick them by.
        traits = (labels.language, characteristics, forced)
        rival = default is not None and default.labels[:3] == labels[:3]
        automatic = rendition is default or not (
            traits in selectable or rival or labels.role == "commentary"
        )
        if automatic:
            selectable.add(traits)
        lines.append(
            tag(
                "MEDIA",
                TYPE=kind,
                GROUP_ID=quoted(group),
                NAME=quoted(name),
                LANGUAGE=quoted(labels.language),
                DEFAULT="YES" if rendition is default else "NO",
                AUTOSELECT="YES" if automatic else "NO",
                FORCED="YES" if forced else None,
                CHARACTERISTICS=quoted(characteristics),
                CHANNELS=quoted(rendition.format.channels),
                URI=quoted(f"{rendition.name}/{PLAYLIST_NAME}"),
            )
        )
    return lines
