"""The file from which a channel resumes. docs/architecture.md describes its format."""

from fractions import Fraction
from typing import Final

from packager.presentation import stored
from packager.presentation.model import Presentation
from packager.presentation.names import STATE_NAME
from packager.presentation.periods import SAME_MOMENT, MpdPeriod, Period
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
        "mpd_periods": [
            (p.id, p.start, list(p.bandwidths.items())) for p in presentation.mpd_periods
        ],
        "next_period": presentation.next_period,
        "tracks": [_write_track(rendition) for rendition in presentation.declared.values()],
        **stored.write_events(presentation.events),
        "schemes": presentation.schemes,
        "delete": presentation.pending_deletes,
        **stored.write_naming(presentation.naming, presentation.order * presentation.is_named),
    }
    return stored.seal("channel", VERSION, channel)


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
        presentation.mpd_periods = [MpdPeriod(p[0], Fraction(p[1]), dict(p[2])) for p in periods]
        presentation.next_period = channel.get(
            "next_period", 1 + max((p[0] for p in periods), default=-1)
        )
        for track, rendition in zip(channel["tracks"], presentation.declared.values(), strict=True):
            rendition.part_target = Fraction(track.get("part_target", presentation.part_target))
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
