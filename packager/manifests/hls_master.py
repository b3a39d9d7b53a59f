"""The multivariant playlist (RFC 8216bis 4.4.6)."""

import re
from collections.abc import Iterable
from functools import cache, partial
from itertools import count
from typing import Final

from packager.cmaf.header import Protection, preference
from packager.manifests.hls import key_frame_rates
from packager.manifests.hls_tags import QUOTABLE, quoted, tag
from packager.manifests.sets import same_rate, switching_sets
from packager.presentation.format import STEREO
from packager.presentation.model import Presentation
from packager.presentation.names import KEY_FRAMES_NAME, PLAYLIST_NAME, Naming
from packager.presentation.rendition import Rendition

_CHARACTERISTICS: Final = {
    "description": "public.accessibility.describes-video",
    "enhanced-audio-intelligibility": "public.accessibility.enhances-speech-intelligibility",
    "easyreader": "public.easy-to-read",
    "caption": "public.accessibility.transcribes-spoken-dialog,"
    "public.accessibility.describes-music-and-sound",
}
#: What a menu says of a role, where that is not its name.
_ROLE_WORDS: Final = {
    **dict.fromkeys(("main", "subtitle", "dub"), ""),
    "description": "audio description",
    "caption": "SDH",
    "forced-subtitle": "forced",
    "enhanced-audio-intelligibility": "clear speech",
}
#: AAC-LC and HE-AAC, which every player decodes.
_AAC: Final = frozenset({"mp4a.40.2", "mp4a.40.5", "mp4a.40.29"})
#: Words of a label that tell how audio is encoded, and not what is heard.
_ENCODING_WORDS: Final = (
    r"(?i)\b(mono|st[eé]r[eé]o|surround|sound|audio|(down)?mix|dolby|digital|plus|atmos|opus|flac"
    r"|mp3|(x?he-?)?aac(-lc)?|e?-?a?c-?[34]|dts|(ddp?)?\d\.\d(\.\d)?|ddp?|\d+ ?(ch|k)[a-z/]*)\b"
)
#: The average bit rate of the variant that Apple wants listed first.
_FIRST_RATE: Final = 2_000_000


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
    programmes = _programmes(sorted(audios, key=_is_special))
    groups = _audio_groups(programmes)
    has_media = bool(videos) or len(programmes) > 1 or any(a.labels.audio_groups for a in audios)
    if has_media:
        names = _names(programmes, "Audio")
        for group, members in groups.items():
            lines += _media("AUDIO", group, members, names)
    texts.sort(key=_is_special)
    lines += _media("SUBTITLES", "subtitles", texts, _names([[t] for t in texts], "Subtitles"))
    captions = _captions(videos)
    lines += captions.values()
    if any(channel.startswith("SERVICE") for channel in captions):
        lines[1] = "#EXT-X-VERSION:7"
    if any(span.format.layout for video in videos for span in video.spans):
        lines[1] = "#EXT-X-VERSION:12"  # for attributes that start with REQ-
    shared: dict[str, object] = {"SUBTITLES": '"subtitles"' if texts else None}
    if videos:
        shared["CLOSED_CAPTIONS"] = '"captions"' if captions else "NONE"
    for group, members in groups.items() or [("", [])]:
        named = group if has_media else ""
        for main in _starting_order(videos) or [min(members, key=lambda r: preference(r.labels))]:
            # In a channel, a video's own groups may have left, or be yet to come.
            if (own := groups.keys() & main.labels.audio_groups) and group not in own:
                continue
            choices = [[main] if videos else [], members, texts]
            variants = [_variant(main, choices)]
            if presentation.is_range:  # only the average of the whole channel is known
                variants[0]["AVERAGE_BANDWIDTH"] = None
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
    if presentation.chapters or presentation.thumbnails:
        from packager.manifests.navigation import navigation_tags

        lines += navigation_tags(presentation)
    lines = [_placed(line, presentation.naming) for line in lines]
    if keys := [key for rendition in listed for key in _keys(rendition)]:
        from packager.manifests.protection import session_key_tags

        lines[2:2] = session_key_tags(keys, presentation.naming.session_keys)
    return "\n".join([*lines, ""]).encode()


def _keys(rendition: Rendition) -> list[Protection]:
    return [key for _, key in rendition.keys if key]


def _captions(videos: list[Rendition]) -> dict[str, str]:
    """Return the tag of each channel that is found in a video, or is said to be there."""
    stated = dict(pair for video in videos for pair in video.labels.captions)
    found = (name for video in videos for span in video.spans for name in span.format.captions)
    tags: dict[str, str] = {}
    for channel in dict.fromkeys([*stated, *found]):
        language, name = stated.get(channel) or videos[0].labels.language or "und", channel
        first = language != "und" and channel in stated and language not in map(stated.get, tags)
        if stated.get(channel, "und") != "und":
            name = _language_names(language)[0] + f" ({channel})" * (not first)
        tags[channel] = tag(
            "MEDIA",
            TYPE="CLOSED-CAPTIONS",
            GROUP_ID='"captions"',
            NAME=quoted(name),
            LANGUAGE=quoted(language),
            AUTOSELECT="YES" if first else None,
            INSTREAM_ID=quoted(channel),
        )
    return tags


def _placed(line: str, naming: Naming) -> str:
    """Put a line's file under the base URL. Media playlists name theirs relative to themselves."""
    if not line.startswith("#"):
        return naming.playlist_url(line)
    return re.sub(r'(?<=,URI=")[\w.-]+/[\w.-]+(?="$)', lambda m: naming.playlist_url(m[0]), line)


def _is_special(rendition: Rendition) -> bool:
    """Players take the first rendition that fits, so those for special needs are listed last."""
    return not {*_CHARACTERISTICS, "commentary"}.isdisjoint(rendition.labels.roles)


def _starting_order(videos: list[Rendition]) -> list[Rendition]:
    """Players start with the first variant, so move a middling rung of the first ladder there."""
    rungs = [r for r, _ in switching_sets((v, v.format) for v in videos)[0]] if videos else []
    middling = [r for r in rungs if _FIRST_RATE <= 2 * _average(r) <= 4 * _FIRST_RATE]
    first = min(middling, key=lambda r: abs(_average(r) - _FIRST_RATE), default=None)
    return sorted(videos, key=lambda video: video is not first)


def _variant(main: Rendition, choices: list[list[Rendition]]) -> dict[str, object]:
    """A variant plays one rendition from each list, and its rates are those of the heaviest."""
    renditions = [rendition for each in choices for rendition in each]
    formats = [s.format for r in renditions if not r.webvtt_in_hls for s in r.spans]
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
        rate = main.max_frame_rate
        layouts = [span.format.layout for span in main.spans]
        ranges = {span.format.video_range for span in main.spans}
        attributes |= {
            "RESOLUTION": f"{round(facts.width * facts.pixel_aspect)}x{facts.height}",
            "FRAME_RATE": f"{float(rate):.3f}" if rate else None,
            "REQ_VIDEO_LAYOUT": _list(layout or "CH-MONO" for layout in layouts * any(layouts)),
            "VIDEO_RANGE": next(name for name in ("PQ", "HLG", "SDR") if name in ranges),
        }
    keys = [key for rendition in renditions for key in _keys(rendition)]
    # The strictest counts, and so the last in the alphabet, unless the user has given one.
    level = main.labels.hdcp_level or max((key.hdcp_level for key in keys), default="")
    allowed = (own.allowed_cpc for key in _keys(main) for _, own in key.signalling)
    by_format = {each.rpartition(":")[0]: each for each in allowed if each}
    return attributes | {"HDCP_LEVEL": level or None, "ALLOWED_CPC": _list(by_format.values())}


def _average(rendition: Rendition) -> int:
    return min(rendition.average, rendition.labels.bitrate or rendition.average)


def _list(values: Iterable[str]) -> str | None:
    return quoted(",".join(dict.fromkeys(values)))


def _programmes(audios: list[Rendition]) -> list[list[Rendition]]:
    """Group the encodings of each thing that a listener can choose."""
    programmes: list[list[Rendition]] = []
    for audio in audios:
        for programme in programmes:
            twin = any(
                _coding(audio) == _coding(other)
                and (same_rate(audio, other) or audio.labels.role != other.labels.role)
                for other in programme
            )
            if not twin and _content(audio) == _content(programme[0]):
                programme.append(audio)
                break
        else:
            programmes.append([audio])
    return programmes


def _content(audio: Rendition) -> tuple[str, str, set[str]]:
    """Return what is heard. "Stereo" and "English 5.1" are the same, but "Director" is not."""
    labels = audio.labels
    words = set(re.findall(r"\w+", re.sub(_ENCODING_WORDS, "", labels.label).casefold()))
    if words and labels.language:
        words -= set(re.findall(r"\w+", " ".join(_language_names(labels.language)).casefold()))
    return labels.language, labels.role or "main", words


def _coding(audio: Rendition) -> tuple[str, str]:
    return audio.format.codecs, audio.format.channels


def _decoders(audio: Rendition) -> set[str]:
    """Return what it needs that a player may lack."""
    return {span.format.codecs for span in audio.spans} - _AAC


def _distance(model: Rendition, audio: Rendition) -> tuple[int, ...]:
    """Rank the encodings of a programme by how like another rendition they are."""
    codec, channels = (a != b for a, b in zip(_coding(model), _coding(audio), strict=True))
    return audio is not model, codec, channels, abs(audio.average - model.average)


def _audio_groups(programmes: list[list[Rendition]]) -> dict[str, list[Rendition]]:
    """Fill the groups that are named, and make one for each encoding that is in none of those.

    Each should offer every programme (4.4.6.1.1), so AAC stands in where one lacks the encoding.
    No other codec may, as a player skips a variant unless it can decode the whole group.
    """
    audios = [audio for programme in programmes for audio in programme]
    named = dict.fromkeys(group for audio in audios for group in audio.labels.audio_groups)
    groups: list[tuple[str, list[Rendition]]] = []
    for name in named:
        own, members = [audio for audio in audios if name in audio.labels.audio_groups], []
        decoders = set[str]().union(*map(_decoders, own))
        for programme in programmes:
            free = [r for r in programme if not r.labels.audio_groups and _decoders(r) <= decoders]
            nearest = sorted(free, key=partial(_distance, own[0]))[:1]
            members += [audio for audio in programme if audio in own] or nearest
        groups.append((name, members))
    for model in sorted(audios, key=lambda r: (len(_decoders(r)), r.format.channels != "2")):
        if any(model in group for _, group in groups):
            continue
        usable = ([r for r in p if _decoders(r) <= _decoders(model)] for p in programmes)
        groups.append(("", [min(p, key=partial(_distance, model)) for p in usable if p]))
    # Players start in the first group, so that must have the default.
    best = min(programmes, key=lambda p: min(preference(r.labels) for r in p), default=[])
    groups.sort(key=lambda group: set(best).isdisjoint(group[1]))
    spare = (f"audio{number}" for number in count(1) if f"audio{number}" not in named)
    return {name or next(spare): members for name, members in groups}


@cache
def _language_names(tag: str) -> tuple[str, str]:
    """Return what a language's speakers call it, and its English name."""
    import langcodes

    language = langcodes.Language.get(tag)
    own, english = language.autonym(), language.display_name()
    return (tag, tag) if english.startswith("Unknown") else (own[0].title() + own[1:], english)


def _names(programmes: list[list[Rendition]], fallback: str) -> dict[Rendition, tuple[str, int]]:
    """Return the name in the menu of each rendition's programme, and how far it is preferred."""
    names: dict[Rendition, tuple[str, int]] = {}
    for programme in programmes:
        labels = programme[0].labels
        name = labels.label
        if not name or any(other.labels.label != name for other in programme):
            name = _language_names(labels.language)[0] if labels.language else fallback
            if _content(programme[0])[2]:
                name = min((other.labels.label for other in programme), key=len)
            elif role := _ROLE_WORDS.get(labels.role, labels.role):
                name += f" ({role})"
        base, number = name.translate(QUOTABLE), 1
        name = base
        while any(name == taken for taken, _ in names.values()):
            number += 1
            name = f"{base} {number}"
        names |= dict.fromkeys(programme, (name, min(preference(r.labels) for r in programme)))
    return names


def _media(
    kind: str, group: str, members: list[Rendition], names: dict[Rendition, tuple[str, int]]
) -> list[str]:
    default = min(members, key=lambda r: names[r][1], default=None)
    if default and (
        default.labels.role == "description" or (kind != "AUDIO" and names[default][1])
    ):
        default = None
    lines = []
    selectable, taken = set(), set()
    for rendition in members:
        labels = rendition.labels
        characteristics = ",".join(filter(None, map(_CHARACTERISTICS.get, labels.roles)))
        name = names[rendition][0]
        if name in taken:  # a group that is named may have two encodings of one programme
            name = f"{name} ({rendition.name})"
        taken.add(name)
        forced = labels.role == "forced-subtitle" and kind == "SUBTITLES"
        # Those that a player may pick unasked should differ in what it would pick them by, but
        # Apple wants it free to pick any that is forced or for accessibility.
        rival = default is not None and _content(default)[:2] == _content(rendition)[:2]
        automatic = rendition is default or bool(characteristics or forced)
        if not (automatic or rival or labels.role == "commentary"):
            automatic = labels.language not in selectable
        if automatic and not (characteristics or forced):
            selectable.add(labels.language)
        lines.append(
            tag(
                "MEDIA",
                TYPE=kind,
                GROUP_ID=quoted(group),
                NAME=quoted(name),
                LANGUAGE=quoted(labels.language or "und"),
                DEFAULT="YES" if rendition is default else "NO",
                AUTOSELECT="YES" if automatic else "NO",
                FORCED="YES" if forced else None,
                CHARACTERISTICS=quoted(characteristics),
                CHANNELS=quoted(rendition.format.channels),
                URI=quoted(f"{rendition.name}/{PLAYLIST_NAME}"),
            )
        )
    return lines
