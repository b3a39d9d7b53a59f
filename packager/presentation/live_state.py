"""The file from which a channel resumes. docs/architecture.md describes its format."""

from fractions import Fraction
from typing import Any, Final

from packager.presentation import stored
from packager.presentation.model import Presentation
from packager.presentation.names import STATE_NAME, page_name
from packager.presentation.periods import SAME_MOMENT, MpdPeriod, Period
from packager.presentation.recording import Page
from packager.presentation.rendition import InitSpan, Rendition, SegmentRun
from packager.presentation.stored import Stored
from packager.presentation.timing import LiveTiming

VERSION: Final = 1


def write_state(presentation: Presentation) -> bytes:
    """Return the file."""
    channel = {
        "start_time": presentation.start_time,
        "target": presentation.target,
        "part_target": presentation.part_target,
        "published": presentation.published,
        "periods": [(period.id, period.start) for period in presentation.periods],
        "mpd_periods": _write_periods(presentation.mpd_periods),
        "next_period": presentation.next_period,
        "tracks": [_write_track(rendition) for rendition in presentation.declared.values()],
        **stored.write_events(presentation.events),
        "schemes": presentation.schemes,
        "delete": presentation.pending_deletes,
        **stored.write_naming(presentation.naming, presentation.order * presentation.is_named),
    }
    if not (recording := presentation.recording).is_empty:
        first = recording.pages[0].number
        channel["recording"] = {"first": first, "swept": recording.swept, **_page(recording.open)}
    return stored.seal("channel", VERSION, channel)


def write_page(page: Page) -> bytes:
    """Return the file of a sealed page of the recording."""
    return stored.seal("page", VERSION, _page(page))


def read_page(data: bytes, number: int, presentation: Presentation) -> Page:
    """Read that file, for the channel whose state refers to it."""
    path = page_name(number)
    with stored.unsealed(data, "page", VERSION, path, f"{path} is damaged") as page:
        return _read_page(page, presentation)


def _page(page: Page) -> Stored:
    return {
        "number": page.number,
        "tracks": [_write_track(rendition) for rendition in page.declared.values()],
        "mpd_periods": _write_periods(page.mpd_periods),
        **stored.write_events(page.events),
    }


def _read_page(page: Stored, presentation: Presentation) -> Page:
    template = presentation.naming.segment_template
    renditions = [_read_track(track, template) for track in page["tracks"]]
    events = stored.read_events(page, presentation.end)
    return Page(page["number"], renditions, _read_periods(page["mpd_periods"]), events)


def _write_periods(periods: list[MpdPeriod]) -> list[object]:
    return [(period.id, period.start, list(period.bandwidths.items())) for period in periods]


def _read_periods(periods: list[Any]) -> list[MpdPeriod]:
    return [MpdPeriod(period[0], Fraction(period[1]), dict(period[2])) for period in periods]


def read_state(data: bytes, place: str, timing: LiveTiming) -> Presentation:
    """Read the file, or say why the channel cannot resume."""
    path, presentation = f"{place}/{STATE_NAME}", Presentation(timing)
    damaged = (
        f"the state file {path} is damaged, so the channel cannot resume, and nothing was changed; "
        "restore it, or remove it to start afresh"
    )
    with stored.unsealed(data, "channel", VERSION, path, damaged) as channel:
        presentation.start_time = Fraction(channel["start_time"])
        presentation.target = channel["target"]
        presentation.part_target = Fraction(channel["part_target"])
        presentation.published = channel["published"]
        presentation.periods = [Period(id, Fraction(start)) for id, start in channel["periods"]]
        presentation.naming, presentation.order = stored.read_naming(channel)
        template = presentation.naming.segment_template
        presentation.declared = {t["name"]: _read_track(t, template) for t in channel["tracks"]}
        presentation.schemes = channel["schemes"]
        presentation.pending_deletes = channel["delete"]
        presentation._list_renditions()
        presentation.events = stored.read_events(channel, presentation.end)
        periods = channel.get("mpd_periods") or _first_form(presentation)
        presentation.mpd_periods = _read_periods(periods)
        presentation.next_period = channel.get(
            "next_period", 1 + max((p[0] for p in periods), default=-1)
        )
        for track, rendition in zip(channel["tracks"], presentation.declared.values(), strict=True):
            rendition.part_target = Fraction(track.get("part_target", presentation.part_target))
        if kept := channel.get("recording"):
            recording = presentation.recording
            recording.open = _read_page(kept, presentation)
            recording.swept = recording.since = Fraction(kept["swept"])
            # Blank, until their files have been read.
            recording.sealed = [Page(number) for number in range(kept["first"], kept["number"])]
    return presentation


def _first_form(presentation: Presentation) -> list[tuple[int, Fraction, dict[str, int]]]:
    """Return the MPD's Periods for a state in which they are just the discontinuities."""
    periods = []
    for number, start in presentation.periods:
        bandwidths = dict.fromkeys(presentation.declared, 0)
        for rendition in presentation.renditions:
            for segment in rendition.newest(start + SAME_MOMENT)[:1]:
                bandwidths[rendition.name] = segment.span.bandwidth or rendition.peak
        periods.append((number, start, bandwidths))
    return periods


def _write_track(rendition: Rendition) -> Stored:
    keys = [(number, stored.write_key(key)) for number, key in rendition.keys]
    return {
        "name": rendition.name,
        "kind": rendition.kind,
        "labels": stored.write_labels(rendition.labels),
        "by_time": rendition.files.by_time,
        "peak": rendition.peak,
        "average": rendition.average,
        **({"burst_rate": rendition.burst_rate} if rendition.burst_rate else {}),
        "part_target": rendition.part_target,
        **({"gaps": sorted(rendition.gaps)} if rendition.gaps else {}),
        **({"keyless": sorted(rendition.keyless)} if rendition.keyless else {}),
        "sequence": rendition.sequence,
        **({"evicted_reach": rendition.evicted_reach} if rendition.evicted_reach else {}),
        "marks": list(rendition.periods),
        **({"key_ids": keys} if keys else {}),
        "next": [rendition.next_number, rendition.next_start],
        "stretches": [
            {
                "format": stored.write_format(span.format),
                "init": span.init,
                "number": span.number,
                "sap": span.sap,
                **({"init_late": True} if span.came_late else {}),
                "bandwidth": span.bandwidth,
                "runs": [(run.start, run.duration, run.segments) for run in span.runs],
            }
            for span in rendition.spans
        ],
    }


def _read_track(track: Stored, template: str) -> Rendition:
    labels = stored.read_labels(track["labels"])
    template = template or f"${'Time' if track['by_time'] else 'Number'}$.m4s"
    rendition = Rendition(track["name"], track["kind"], labels, template=template)
    rendition.peak, rendition.average = track["peak"], track["average"]
    rendition.burst_rate = stored.read_fraction(track.get("burst_rate"))
    rendition.sequence, rendition.gaps = track["sequence"], set(track.get("gaps", ()))
    rendition.keyless = set(track.get("keyless", ()))
    rendition.evicted_reach = stored.read_fraction(track.get("evicted_reach"))
    rendition.periods += [(number, period) for number, period in track["marks"]]
    rendition.keys = [(number, stored.read_key(key)) for number, key in track.get("key_ids", ())]
    rendition.next_number, rendition.next_start = track["next"]
    for values in track["stretches"]:
        span = InitSpan(stored.read_format(values["format"]), values["init"], values["number"])
        span.sap, span.bandwidth = values["sap"], values["bandwidth"]
        span.came_late = values.get("init_late", False)
        for start, duration, count in values["runs"]:
            span.runs.append(SegmentRun(start, duration, count))
            span.count, span.ticks = span.count + count, span.ticks + count * duration
        rendition.spans.append(span)
        rendition.count += span.count
    return rendition
