"""Reads HLS playlists (RFC 8216, and the partial segments of its second edition)."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Final
from unicodedata import is_normalized

from packager.errors import InputError
from packager.sources.manifests import values
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import (
    KEY_VERSIONS,
    ListedPart,
    ListedSegment,
    ListedTrack,
    Manifest,
    Playlist,
    Resource,
    Variant,
)
from packager.urls import public_name

_ATTRIBUTE: Final = re.compile(r'(?:^|,)\s*([A-Z0-9-]{1,64})=(?:"([^"]*)"|([^",]*))')
_LINE: Final = re.compile(r"[^\n]+")
_CONTROL: Final = re.compile("[\x00-\x09\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_KINDS: Final = {"VIDEO": "video", "AUDIO": "audio", "SUBTITLES": "text", "CLOSED-CAPTIONS": ""}
_ROLES: Final = {
    "describes-video": "description",
    "enhances-speech-intelligibility": "enhanced-audio-intelligibility",
    "transcribes-spoken-dialog": "caption",
    "easy-to-read": "easyreader",
}
_STREAM: Final = "EXT-X-STREAM-INF"
_I_FRAMES: Final = "EXT-X-I-FRAME-STREAM-INF"
_MOST_TAGS: Final = 256
_TAG_BYTES: Final = 200
_MOST_ENTRIES: Final = 16384


def read_playlists(data: bytes, location: str, fetcher: Fetcher | None) -> Manifest:
    """Read a media playlist, or a multivariant one and, with a fetcher, those that it names."""
    manifest = Manifest("hls", location)
    manifest.note_document(data)
    if any(tag in (_STREAM, _I_FRAMES, "EXT-X-MEDIA") for tag, _ in _lines(data)):
        _Multivariant(manifest).read(data)
        for track in manifest.tracks:
            if fetcher is None:
                break
            try:
                manifest.spend(0)  # past the limit, nothing more is fetched
                text, track.location = fetcher.document(track.location)
                manifest.note_document(text)
                _Media(track, manifest).read(text)
                _note_odd_line(manifest, track.location, text)
            except InputError as error:
                track.segments, track.playlist, track.fault = [], None, str(error)
    else:
        manifest.add(ListedTrack(public_name(location).rpartition("/")[2], location))
        _Media(manifest.tracks[0], manifest).read(data)
    _note_odd_line(manifest, location, data)
    manifest.live = any(track.live for track in manifest.tracks)
    return manifest


def _note_odd_line(manifest: Manifest, location: str, data: bytes) -> None:
    """Note the first line that has a control character, or is not in the normal form NFC."""
    text = data.decode()
    for line in _LINE.finditer(text):
        if _CONTROL.search(line[0]) or not is_normalized("NFC", line[0]):
            manifest.odd_lines[location] = text.count("\n", 0, line.start()) + 1
            return


def _lines(data: bytes) -> Iterator[tuple[str, str]]:
    """Yield each tag and its value. A URI has the tag ""."""
    try:
        text = data.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"the playlist is not UTF-8 at byte {error.start}") from None
    if not re.match(r"#EXTM3U\s", text):
        raise InputError("the playlist does not start with #EXTM3U, or has a byte order mark")
    variables: dict[str, str] = {}
    for match in _LINE.finditer(text):
        line = match[0].strip()
        if variables and "{$" in line:
            line = re.sub(r"\{\$([\w-]+)\}", lambda m: variables.get(m[1], m[0]), line, count=16)
        if line.startswith("#EXT"):
            tag, _, value = line[1:].partition(":")
            if tag == "EXT-X-DEFINE" and len(variables) < _MOST_TAGS:
                stated = read_attributes(value)
                if "VALUE" not in stated:
                    raise InputError("variables by IMPORT or QUERYPARAM are not supported")
                variables[stated.get("NAME", "")] = stated["VALUE"][:1024]
            yield tag, value
        elif line and not line.startswith("#"):
            yield "", line


def read_attributes(text: str) -> dict[str, str]:
    """Read the attribute list of a tag."""
    return {found[1]: found[2] or found[3] or "" for found in _ATTRIBUTE.finditer(text)}


def _whole(stated: dict[str, str], name: str) -> int | None:
    return values.integer(stated[name], name) if name in stated else None


def _number(stated: dict[str, str], name: str) -> Fraction | None:
    return values.decimal(stated[name], name) if name in stated else None


def _uri(stated: dict[str, str], tag: str) -> str:
    if not stated.get("URI"):
        raise InputError(f"an {tag} has no URI")
    return stated["URI"]


class _Multivariant:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._tracks: dict[str, ListedTrack] = {}

    def read(self, data: bytes) -> None:
        waiting: dict[str, str] | None = None
        for count, (tag, value) in enumerate(_lines(data)):
            if count > _MOST_ENTRIES:
                raise InputError(f"the playlist is past the limit of {_MOST_ENTRIES} lines")
            self._manifest.attributes.setdefault(tag, value)
            stated = read_attributes(value)
            if tag == _STREAM and waiting is not None:
                break
            if tag == _STREAM:
                waiting = stated
            elif tag == _I_FRAMES:
                self._variant(stated, _uri(stated, tag)).trick = True
            elif tag == "EXT-X-IMAGE-STREAM-INF":
                images = self._track(_uri(stated, tag))
                images.kind, images.trick = "image", True
            elif tag == "EXT-X-MEDIA":
                self._rendition(stated)
            elif tag == "EXT-X-SESSION-DATA" and stated.get("DATA-ID") == "com.apple.hls.chapters":
                self._manifest.chapters_uri = stated.get("URI", "")
            elif not tag and waiting is not None:
                self._variant(waiting, value).group = _STREAM
                waiting = None
        if waiting is not None:
            raise InputError(f"an {_STREAM} is not followed by a URI")

    def _track(self, uri: str) -> ListedTrack:
        location = values.resolve(self._manifest.location, uri)
        if location not in self._tracks:
            self._tracks[location] = ListedTrack(public_name(uri).partition("?")[0], location)
            self._manifest.add(self._tracks[location])
        return self._tracks[location]

    def _variant(self, stated: dict[str, str], uri: str) -> ListedTrack:
        track = self._track(uri)
        if "RESOLUTION" in stated:
            size = stated["RESOLUTION"].partition("x")[::2]
            track.width, track.height = (values.integer(side, "RESOLUTION") for side in size)
            track.kind = "video"
        track.frame_rate = _number(stated, "FRAME-RATE")
        track.bandwidth = _whole(stated, "BANDWIDTH")
        codecs = tuple(filter(None, map(str.strip, stated.get("CODECS", "").split(",", 64))))
        groups = {kind: stated[kind] for kind in _KINDS if stated.get(kind, "NONE") != "NONE"}
        average = _whole(stated, "AVERAGE-BANDWIDTH")
        self._manifest.variants.append(Variant(track, track.bandwidth, average, codecs, groups))
        return track

    def _rendition(self, stated: dict[str, str]) -> None:
        kind = stated.get("TYPE", "")
        if kind not in _KINDS or not {"GROUP-ID", "NAME"} <= stated.keys():
            raise InputError("an EXT-X-MEDIA lacks a known TYPE, a GROUP-ID or a NAME")
        members = self._manifest.groups.setdefault((kind, stated["GROUP-ID"]), [])
        if "URI" in stated:
            track = self._track(stated["URI"])
            track.kind, track.language = _KINDS[kind], stated.get("LANGUAGE", "")
            track.label, track.default = stated["NAME"], stated.get("DEFAULT") == "YES"
            traits = stated.get("CHARACTERISTICS", "")
            track.role = next((role for word, role in _ROLES.items() if word in traits), "")
            track.role = "forced-subtitle" if stated.get("FORCED") == "YES" else track.role
            members.append(track)


class _Media:
    def __init__(self, track: ListedTrack, manifest: Manifest) -> None:
        self._track, self._manifest = track, manifest
        self._playlist = track.playlist = Playlist()
        self._segments: list[ListedSegment] = []
        self._next: dict[str, str] = {}  # the tags of the coming segment
        self._parts: list[ListedPart] = []
        self._last_part: Resource | None = None
        self._init: Resource | None = None
        self._sealed = False
        self._keys: dict[str, str] = {}  # by KEYFORMAT
        self._key_tags: frozenset[str] = frozenset()
        self._discontinuities = 0

    def read(self, data: bytes) -> None:
        playlist, tags = self._playlist, self._playlist.tags
        for tag, value in _lines(data):
            if tag in tags:
                playlist.repeated.add(tag)
            elif len(tags) < _MOST_TAGS:
                tags[tag] = value
            self._line(tag, value)
        if "EXTINF" in self._next:
            raise InputError("the last EXTINF is not followed by a URI")
        control = playlist.control = read_attributes(tags.get("EXT-X-SERVER-CONTROL", ""))
        playlist.sequence = self._segments[0].number if self._segments else self._first_number()
        playlist.version = _whole(tags, "EXT-X-VERSION") or 1
        playlist.discontinuity_sequence = _whole(tags, "EXT-X-DISCONTINUITY-SEQUENCE") or 0
        playlist.target_duration = _whole(tags, "EXT-X-TARGETDURATION")
        playlist.part_target = _number(
            read_attributes(tags.get("EXT-X-PART-INF", "")), "PART-TARGET"
        )
        playlist.part_hold_back = _number(control, "PART-HOLD-BACK")
        playlist.hold_back = _number(control, "HOLD-BACK")
        playlist.open_parts = tuple(self._parts)
        self._track.segments = self._segments
        self._track.trick |= "EXT-X-I-FRAMES-ONLY" in tags
        self._track.live = "EXT-X-ENDLIST" not in tags and tags.get("EXT-X-PLAYLIST-TYPE") != "VOD"

    def _line(self, tag: str, value: str) -> None:
        if not tag:
            self._segment(value)
        elif tag in ("EXTINF", "EXT-X-BYTERANGE", "EXT-X-GAP", "EXT-X-PROGRAM-DATE-TIME"):
            self._next[tag] = value
        elif tag == "EXT-X-DATERANGE":
            self._manifest.spend(_TAG_BYTES + 8 * len(value))
            self._playlist.date_ranges.append((read_attributes(value), len(self._segments)))
            self._manifest.has_ad_breaks |= "SCTE35-OUT=" in value
        elif tag == "EXT-X-CUE-OUT":
            self._manifest.has_ad_breaks = True
        elif tag == "EXT-X-DISCONTINUITY":
            self._discontinuities += 1
        elif tag == "EXT-X-MAP":
            stated = read_attributes(value)
            span = stated.get("BYTERANGE")
            span = f"{span}@0" if span and "@" not in span else span
            self._init = self._resource(_uri(stated, tag), span, None)
        elif tag == "EXT-X-KEY":
            stated = read_attributes(value)
            method = stated.get("METHOD")
            self._playlist.key_attributes |= stated.keys() & KEY_VERSIONS.keys()
            self._sealed = method in ("AES-128", "AES-256-GCM")
            self._track.protected |= method != "NONE"
            self._keys[stated.get("KEYFORMAT", "identity")] = value
            if method == "NONE":
                self._keys.clear()
            self._manifest.spend(_TAG_BYTES * len(self._keys))
            self._key_tags = frozenset(self._keys.values())
        elif tag == "EXT-X-PART":
            stated = read_attributes(value)
            resource = self._resource(_uri(stated, tag), stated.get("BYTERANGE"), self._last_part)
            self._last_part = resource
            length = values.decimal(stated.get("DURATION", ""), "a part's DURATION")
            marks = (stated.get(name) == "YES" for name in ("INDEPENDENT", "GAP"))
            self._parts.append(ListedPart(resource, length, *marks))

    def _segment(self, uri: str) -> None:
        stated, segments = self._next, self._segments
        if "EXTINF" not in stated:
            raise InputError(f"{public_name(uri)[:200]} has no EXTINF")
        previous = segments[-1].resource if segments else None
        segment = ListedSegment(
            self._resource(uri, stated.get("EXT-X-BYTERANGE"), previous),
            self._init,
            segments[-1].number + 1 if segments else self._first_number(),
            values.decimal(stated["EXTINF"].partition(",")[0], "EXTINF"),
            discontinuity=self._discontinuities,
            gap="EXT-X-GAP" in stated,
            sealed=self._sealed,
            parts=tuple(self._parts),
            date=stated.get("EXT-X-PROGRAM-DATE-TIME", ""),
            keys=self._key_tags,
        )
        segments.append(segment)
        self._next, self._parts, self._discontinuities = {}, [], 0

    def _first_number(self) -> int:
        tags = self._playlist.tags
        skipped = _whole(read_attributes(tags.get("EXT-X-SKIP", "")), "SKIPPED-SEGMENTS")
        return (_whole(tags, "EXT-X-MEDIA-SEQUENCE") or 0) + (skipped or 0)

    def _resource(self, uri: str, span: str | None, previous: Resource | None) -> Resource:
        """4.3.2.2: a range without an offset goes on from the last, in the same resource."""
        whole = self._manifest.claim(Resource(values.resolve(self._track.location, uri)))
        if span is None:
            return whole
        length, at, offset = span.partition("@")
        if at:
            start = values.integer(offset, "the offset of a BYTERANGE")
        elif previous and previous.location == whole.location and previous.end is not None:
            start = previous.end
        else:
            raise InputError("a BYTERANGE has no offset, and follows no range of its resource")
        return Resource(whole.location, start, start + values.integer(length, "a BYTERANGE", 1))
