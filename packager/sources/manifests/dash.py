"""Reads an MPD (23009-1 5.3)."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Final, TypeVar
from xml.etree.ElementTree import Element

from packager.errors import InputError
from packager.sources.manifests import values, xml
from packager.sources.manifests.addressing import Addressing, MpdLevel, PeriodTimes
from packager.sources.manifests.model import ListedPeriod, ListedTrack, Manifest

T = TypeVar("T")

_PERIOD_BYTES: Final = 1000
_XLINK: Final = "http://www.w3.org/1999/xlink}href"
_CHAPTERS: Final = "urn:cmafpack:chapters"
_TRICK_MODE: Final = "http://dashif.org/guidelines/trickmode"


def read_mpd(data: bytes, location: str, now: Fraction) -> Manifest:
    """Read a document. Of several BaseURLs at one level, the first is taken."""
    root = xml.parse(data)
    manifest = Manifest("dash", location, root.get("type") == "dynamic", attributes=root.attrib)
    manifest.note_document(data)
    manifest.min_buffer_time = _get(root.attrib, "minBufferTime", values.duration)
    manifest.max_segment_duration = _get(root.attrib, "maxSegmentDuration", values.duration)
    manifest.spend(_PERIOD_BYTES * len(root))
    manifest.periods = _periods(root, manifest.live)
    manifest.unread = sorted(
        {f"a remote {e.tag[:40]} (xlink)" for e in root.iter() if e.get(_XLINK)}
    )
    began = _get(root.attrib, "availabilityStartTime", values.moment)
    depth = _get(root.attrib, "timeShiftBufferDepth", values.duration)
    manifest.root = root if manifest.live else None
    manifest.start_time, manifest.depth = began, depth
    if manifest.live:
        manifest.delay = _get(root.attrib, "suggestedPresentationDelay", values.duration)
        manifest.update_period = _get(root.attrib, "minimumUpdatePeriod", values.duration)
    top = MpdLevel(root, location)
    for number, element in enumerate(root.findall("Period")):
        period = manifest.periods[number]
        if manifest.live and period.start is None:
            continue  # an early available Period, which has no segments yet (5.3.2.1)
        elapsed = now - (began or 0) - (period.start or 0) if manifest.live else None
        window = PeriodTimes(period.duration, elapsed, depth)
        outer = MpdLevel(element, top.base)
        _note_events(element, period.start or Fraction(0), manifest)
        for index, group in enumerate(element.findall("AdaptationSet")):
            middle = MpdLevel(group, outer.base)
            for representation in group.findall("Representation"):
                inner = MpdLevel(representation, middle.base)
                manifest.spend(middle.weight)  # each Representation goes through what it inherits
                track = _track(middle, inner, manifest)
                track.period, track.group = number, str(index + 1)
                manifest.add(track)
                try:
                    Addressing([outer, middle, inner], track, manifest, window).list_segments()
                except InputError as error:
                    track.segments, track.row_starts, track.fault = (), (), str(error)
    return manifest


def _note_events(period: Element, start: Fraction, manifest: Manifest) -> None:
    for stream in period.findall("EventStream"):
        scheme, scale = stream.get("schemeIdUri", ""), stream.get("timescale", "1")
        manifest.has_ad_breaks |= scheme.startswith("urn:scte:scte35:") and len(stream) > 0
        for event in stream if scheme == _CHAPTERS else ():
            time = event.get("presentationTime", "0")
            manifest.chapter_events.append((start, scale, time, event.text or ""))


def _get(attributes: Mapping[str, str], name: str, read: Callable[[str, str], T]) -> T | None:
    return read(attributes[name], f"@{name}") if name in attributes else None


def _periods(root: Element, live: bool) -> list[ListedPeriod]:
    """5.3.2.1: a Period starts where the last one ends, and lasts until the next one starts."""
    stated: list[ListedPeriod] = []
    follows = None if live else Fraction(0)
    for element in root.findall("Period"):
        start = _get(element.attrib, "start", values.duration)
        start = follows if start is None else start
        length = _get(element.attrib, "duration", values.duration)
        follows = None if start is None or length is None else start + length
        stated.append(ListedPeriod(element.get("id", ""), start, length))
    total = _get(root.attrib, "mediaPresentationDuration", values.duration)
    ends = [*(period.start for period in stated[1:]), total]
    return [
        period._replace(duration=end - period.start)
        if period.start is not None and end is not None
        else period
        for period, end in zip(stated, ends, strict=False)
    ]


def _track(group: MpdLevel, own: MpdLevel, manifest: Manifest) -> ListedTrack:
    stated = ChainMap(own.element.attrib, {**group.element.attrib, "id": ""})
    mime_type = stated.get("mimeType", "")
    kind = stated.get("contentType") or mime_type.partition("/")[0]
    alignment = (stated.get(name, "false") for name in ("segmentAlignment", "subsegmentAlignment"))
    sap = (_get(stated, n, values.integer) for n in ("startWithSAP", "subsegmentStartsWithSAP"))
    rates = stated.get("audioSamplingRate", "").split()
    enhanced = (stated[name] for name in stated if name.endswith("supplementalCodecs"))
    roles = [role for role in own.roles + group.roles if role not in ("", "main", "subtitle")]
    return ListedTrack(
        name=stated["id"],
        location=manifest.location,
        set_id=group.element.get("id", ""),
        kind="text" if kind == "application" else kind,
        mime_type=mime_type,
        codecs=stated.get("codecs", ""),
        language=stated.get("lang", ""),
        role=",".join(sorted(set(roles))),
        label=own.label or group.label,
        default="main" in group.roles,
        bandwidth=_get(stated, "bandwidth", values.integer),
        width=_get(stated, "width", values.integer),
        height=_get(stated, "height", values.integer),
        frame_rate=_get(stated, "frameRate", values.decimal),
        sample_rate=values.integer(rates[0], "@audioSamplingRate") if len(rates) == 1 else None,
        live=manifest.live,
        trick=_TRICK_MODE in group.essential or _TRICK_MODE in own.essential,
        aligned=any(value not in ("false", "0") for value in alignment),
        starts_with_sap=max(value or 0 for value in sap),
        depends_on=tuple(stated.get("dependencyId", "").split()),
        purpose=group.purpose | own.purpose | {(name.partition(".")[0],) for name in enhanced},
        switches=group.switches,
        protected="ContentProtection" in group.first or "ContentProtection" in own.first,
    )
