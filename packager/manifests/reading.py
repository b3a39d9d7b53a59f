"""Our own manifests read back, for a title that has no cmafpack-title.json.

The first release wrote none. What is not as we write it raises a ValueError, a LookupError or a
SyntaxError.
"""

import re
from base64 import b64decode, b64encode
from collections import Counter
from fractions import Fraction
from itertools import islice
from typing import Final, NamedTuple
from xml.etree.ElementTree import Element, fromstring

from packager import codecs
from packager.cmaf.encryption.systems import SYSTEM_IDS
from packager.cmaf.header import Labels, Protection
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.entries import Colr
from packager.isobmff.movie import Hdlr, Mdhd, Tkhd, TrackKind, Trak
from packager.isobmff.protection import Pssh, Tenc
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.tables import Stsd
from packager.manifests.dash_period import CICP, COLOUR_NAMES, DESCRIPTORS
from packager.manifests.listing import MOST_SEGMENTS, playlist_lines, timeline
from packager.manifests.protection import KEY_FORMATS
from packager.media import SRD_SCHEME, Colour, Kind, Property
from packager.presentation.format import Format, video_layout
from packager.presentation.names import ANY_FILE, TITLE_NAME, Naming, as_base_urls, as_template
from packager.presentation.timing import LiveTiming

_KINDS: Final[dict[str, Kind]] = {
    "video": "video",
    "audio": "audio",
    "text": "text",
    "application": "metadata",
}
_MP3: Final = ("mp4a.40.34", "mp4a.69", "mp4a.6b")


class MpdSpan(NamedTuple):
    """An init span, with its elements in the first Period that lists it."""

    adaptation_set: Element
    representation: Element
    sap: int
    sidx: tuple[int, int] | None  # where it is, if the span is one file
    times: dict[int, tuple[int, int]]  # the start and the duration of each segment, by number


class MpdTrack(NamedTuple):
    """The Representations of one id."""

    name: str
    kind: Kind
    trick_of: str
    bandwidth: int
    spans: dict[str, MpdSpan]  # by the name of the init segment

    @property
    def revision(self) -> int:
        """As the name of its first init segment tells it."""
        found = re.fullmatch(r"\w+-v(\d+)\.mp4", next(iter(self.spans)))
        return int(found[1]) if found else 1


class Entry(NamedTuple):
    """A segment in a media playlist."""

    uri: str
    offset: int
    size: int
    init: str
    keys: tuple[dict[str, str], ...]  # the attributes of its EXT-X-KEY tags


def read_mpd(data: bytes) -> list[MpdTrack]:
    """Return the tracks of a static MPD."""
    if b'<EventStream schemeIdUri="urn:scte:' in data:
        raise ValueError(f"only its {TITLE_NAME} can describe ad breaks")
    root, tracks, room = fromstring(data), dict[str, MpdTrack](), MOST_SEGMENTS
    numbers, counts = dict[tuple[str, int], int](), Counter[str]()
    if root.get("type") != "static":
        raise ValueError("its channel has not ended")
    for group in root.iterfind("{*}Period/{*}AdaptationSet"):
        if group.get("contentType") == "image":
            continue
        if group.get("mimeType") == "text/vtt":
            raise ValueError(f"only its {TITLE_NAME} can describe side-loaded subtitles")
        sap = int(group.get("startWithSAP") or group.get("subsegmentStartsWithSAP", "0"))
        for element in group.iterfind("{*}Representation"):
            name, template = element.attrib["id"], element.find("{*}SegmentTemplate")
            path, index = element.findtext("{*}BaseURL", ""), None
            if template is None:
                first, last = _child(element, "SegmentBase").attrib["indexRange"].split("-")
                index = (int(first), int(last) + 1)
            else:
                path = template.attrib["initialization"]
            if not ANY_FILE.fullmatch(path) or not path.startswith(f"{name}/"):
                raise ValueError(f"it names {path!r}")
            trick_of = name.removesuffix("-trick") if name.endswith("-trick") else ""
            kind, bandwidth = _KINDS[group.attrib["contentType"]], int(element.attrib["bandwidth"])
            spans = tracks.setdefault(name, MpdTrack(name, kind, trick_of, bandwidth, {})).spans
            span = spans.setdefault(path.partition("/")[2], MpdSpan(group, element, sap, index, {}))
            for number, *times in () if template is None else islice(timeline(template), room):
                if template is not None and "startNumber" not in template.attrib:  # by $Time$
                    number = numbers.setdefault((name, times[0]), counts[name] + 1)
                    counts[name] = max(counts[name], number)
                span.times[number], room = (times[0], times[1]), room - 1
    if not tracks:
        raise ValueError("it has no tracks")
    return list(tracks.values())


def read_naming(mpd: bytes, names: Naming, has_master: bool) -> Naming:
    """Return what an MPD tells of where files are, given the names of the manifests."""
    root, template = fromstring(mpd), ""
    found = []
    for element in root.iterfind(".//{*}Representation/{*}SegmentTemplate"):
        folder, _, file = element.attrib["media"].partition("/")
        if "-v" in element.attrib["initialization"].partition("/")[2]:
            file = re.sub(r"-v\d+(?=\.\w+$)", "", file)
        found.append((folder, file))
    if found:
        (folder, template), files = found[0], {file for _, file in found}
        template = template.replace(folder, "$RepresentationID$", len(files) > 1)
    texts_alone = {each.get("contentType") for each in root.iterfind("*/{*}AdaptationSet")}
    return names._replace(
        segment_template=as_template(template * (template != "$Number$.m4s"), "its template"),
        base_url=as_base_urls([each.text for each in root.iterfind("{*}BaseURL")], "its BaseURL"),
        manifests=("dash", "hls") if has_master or texts_alone == {"text"} else ("dash",),
    )


def read_master(data: bytes) -> dict[str, dict[str, str]]:
    """Return the attributes that each rendition is offered with, by its name.

    If audio groups were given names, `groups` lists those of each that is not with all of them.
    """
    groups: dict[str, dict[str, None]] = {}
    offered: dict[str, dict[str, str]] = {}
    variant: dict[str, str] = {}  # its URI is on the next line
    for tag, value, attributes in playlist_lines(data):
        if uri := attributes.get("URI", "") if tag else value:
            offered.setdefault(uri.partition("/")[0], {}).update(attributes if tag else variant)
            if group := attributes.get("GROUP-ID") if tag else variant.get("AUDIO"):
                groups.setdefault(uri.partition("/")[0], {})[group] = None
        variant = attributes
    named = {g for name in groups if offered[name].get("TYPE") == "AUDIO" for g in groups[name]}
    some = {name for name in groups if "RESOLUTION" in offered[name] and named - set(groups[name])}
    if some or not all(re.fullmatch(r"audio\d+", group) for group in named):
        for name in (
            name for name in groups if name in some or offered[name].get("TYPE") == "AUDIO"
        ):
            offered[name]["groups"] = ",".join(groups[name])
    return offered


def read_playlist(data: bytes) -> list[Entry]:
    """Return the segments of a media playlist."""
    entries: list[Entry] = []
    init, size, offset, fresh = "", 0, 0, True
    keys: tuple[dict[str, str], ...] = ()
    for tag, value, attributes in playlist_lines(data):
        if tag == "MAP":
            init = attributes["URI"]
        elif tag == "KEY":
            keys, fresh = (*(() if fresh else keys), attributes), False
        elif tag == "BYTERANGE":
            size, offset = map(int, value.split("@"))
        elif not tag:
            entries.append(Entry(value, offset, size, init, keys))
            fresh = True
    return entries


def read_timing(playlist: bytes) -> LiveTiming:
    """Return as much of a channel's timing as still shows once it has ended."""
    tags = {tag: named.get("HOLD-BACK", value) for tag, value, named in playlist_lines(playlist)}
    return LiveTiming(
        window=Fraction("PLAYLIST-TYPE" not in tags),
        part=Fraction(tags.get("VERSION") == "9"),
        latency=Fraction(tags.get("SERVER-CONTROL", 0)),
    )


def describe(
    track: MpdTrack, span: MpdSpan, init: bytes, offered: dict[str, str], has_playlist: bool
) -> tuple[Format, Labels]:
    """Combine what the MPD, the master playlist and an init segment say."""
    group, element = span.adaptation_set, span.representation
    (trak,) = find_all(read_boxes(init, strict=True), Trak)
    (tkhd,), (mdhd,), (hdlr,) = trak.find_all(Tkhd), trak.find_all(Mdhd), trak.find_all(Hdlr)
    entry, *_ = (child for stsd in trak.find_all(Stsd) for child in stsd.children)
    role, *other_roles = [box.value for box in trak.find_all(TrackKind)] or [""]
    main = any(each.get("value") == "main" for each in group.iterfind("{*}Role"))
    # The first audio is the default in HLS unasked.
    default = offered.get("DEFAULT") == "YES" and (track.kind == "text" or bool(role) or main)
    labels = Labels(
        language=group.get("lang", ""),
        language_code=mdhd.language,
        role=role,
        other_roles=tuple(other_roles),
        audio_groups=tuple(filter(None, offered.get("groups", "").split(","))),
        captions=tuple(pair for pair in _captions(group).items() if pair[1] != "und"),
        hdcp_level=offered.get("HDCP-LEVEL", "") * (track.kind == "video"),
        label=group.findtext("{*}Label") or hdlr.name * (hdlr.name != track.kind),
        matrix=tuple(tkhd.matrix),
        default=role != "main" and (default or (main and "DEFAULT" not in offered)),
    )
    own, shared = (_properties(each) for each in (element, group))
    cicp = {p.scheme.removeprefix(CICP): p.value for p in (*shared, *own)}
    code_points = [int(cicp.get(name, 2)) for name in COLOUR_NAMES]
    full_range = any(colr.full_range_flag for colr in entry.find_all(Colr))
    colour = Colour(code_points[0], code_points[1], code_points[2], full_range)
    names, extended = element.attrib["codecs"], "{urn:scte:dash:scte214-extensions}supplemental"
    codec = codecs.require("mp3") if names.lower() in _MP3 else codecs.by_sample_entry(names[:4])[0]
    channels = str(entry.channelcount) if isinstance(entry, AudioSampleEntry) else ""
    facts = Format(
        codec=codec.name if codec else names[:4],
        codecs=names,
        timescale=mdhd.timescale,
        supplemental_codecs=element.get(f"{extended}Codecs", ""),
        supplemental_brands=tuple(element.get(f"{extended}Profiles", "").split()),
        properties=(
            *(p for p in own if p.scheme.removeprefix(CICP) not in COLOUR_NAMES),
            *(p for p in shared if p.scheme == SRD_SCHEME),
        ),
        width=int(element.get("width", 0)),
        height=int(element.get("height", 0)),
        pixel_aspect=Fraction(element.get("sar", "1").replace(":", "/")),
        frame_rate=Fraction(element.get("frameRate", 0)) or None,
        interlaced=element.get("scanType") == "interlaced",
        colour=None if colour == Colour() else colour,
        captions=tuple(_captions(group)),
        sample_rate=int(element.get("audioSamplingRate", 0)),
        channels=offered.get("CHANNELS", channels)
        if span is next(iter(track.spans.values()))
        else channels,
        needs=tuple(element.get("dependencyId", "").split()),
        playable=has_playlist or bool(track.trick_of or element.get("dependencyId")),
        layout=video_layout(entry),
        describes=element.get("associationId", ""),
        protection=_protection(group, entry.find(Tenc)),
    )
    return facts, labels


def read_key(tags: tuple[dict[str, str], ...], default: Protection | None) -> Protection | None:
    """Return the key that some EXT-X-KEY tags give. Only the default key's IV can be known."""
    if default is None or not tags or tags[0]["METHOD"] == "NONE":
        return None
    kid = next((tag["KEYID"][2:].lower() for tag in tags if "KEYID" in tag), default.kid)
    urls = {name: url.replace(default.kid, kid) for name, url, _ in default.systems}
    systems = []
    for tag in tags:
        name = {form: name for name, form in KEY_FORMATS.items()}[tag["KEYFORMAT"]]
        url, box, system = urls.get(name, ""), tag["URI"].partition(",")[2], SYSTEM_IDS[name].bytes
        if name == "fairplay":
            url, box = tag["URI"], ""
        elif name == "clearkey":
            box = b64encode(bytes(Pssh(system_id=system, kids=[bytes.fromhex(kid)]))).decode()
        elif name == "playready":
            box = b64encode(bytes(Pssh(system_id=system, data=b64decode(box)))).decode()
        systems.append((name, url, box))
    return Protection(default.scheme, kid, default.iv * (kid == default.kid), tuple(systems))


def _child(element: Element, name: str) -> Element:
    (child,) = element.iterfind(f"{{*}}{name}")
    return child


def _properties(element: Element) -> list[Property]:
    named = ((child.tag.rpartition("}")[2], child) for child in element)
    return [
        Property(name, child.attrib["schemeIdUri"], child.get("value", ""))
        for name, child in named
        if name in DESCRIPTORS
    ]


def _captions(group: Element) -> dict[str, str]:
    """Return the language of each channel."""
    from langcodes import standardize_tag

    return {
        name if name.startswith("CC") else f"SERVICE{name}": standardize_tag(code[-3:])
        for element in group.iterfind("{*}Accessibility")
        if ":cc:cea-" in element.attrib["schemeIdUri"]
        for name, _, code in (word.partition("=") for word in element.attrib["value"].split(";"))
    }


def _protection(group: Element, tenc: Tenc | None) -> Protection | None:
    if tenc is None:
        return None
    common, *others = group.iterfind("{*}ContentProtection")
    names = {system.urn: name for name, system in SYSTEM_IDS.items()}
    systems: list[tuple[str, str, str]] = []
    for element in others:
        url = element.findtext("{*}Laurl", "")
        if element.attrib["schemeIdUri"] in names:
            systems.append(
                (names[element.attrib["schemeIdUri"]], url, element.findtext("{*}pssh", ""))
            )
        else:  # ClearKey's licence server has a descriptor of its own
            systems[-1] = (systems[-1][0], url, systems[-1][2])
    key = tenc.key
    return Protection(common.attrib["value"], key.kid.hex(), key.constant_iv.hex(), tuple(systems))
