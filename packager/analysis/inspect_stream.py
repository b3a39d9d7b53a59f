"""Inspects a raw stream, by taking it through the packager and writing nothing."""

from contextlib import suppress
from fractions import Fraction
from typing import Any, Final

from packager import limits
from packager.analysis.describe import Json, describe_box
from packager.analysis.rows import add_contents, sample_row
from packager.cmaf.clock import Clock
from packager.cmaf.segmenter import Chunk, Cutting
from packager.cmaf.track import StreamTrack
from packager.codecs import Codec
from packager.codecs.base import ParserOptions
from packager.codecs.units import Unit, UnitReader, read_contents, unit_reader
from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from packager.isobmff.reader import read_boxes
from packager.isobmff.tables import Stsd
from packager.media import Description, Sample
from packager.mp4.files import MediaFile

#: Descriptions, and parameter sets, in one report.
_MAX_LISTED: Final = 256
#: Pictures of a GOP whose types are listed.
_MAX_PATTERN: Final = 600
#: Attributes of a parsed parameter set that are the packager's bookkeeping.
_INTERNAL: Final = frozenset({"arrival", "identity", "parent", "profile", "key"})


def inspect_stream(
    file: MediaFile, codec: Codec, frame_rate: Fraction | None, segment: Fraction, samples: int
) -> Json:
    """Describe the parameter sets, GOPs and segments, and up to so many samples."""
    diagnostics = _Collector()
    track = StreamTrack(codec, ParserOptions(frame_rate), Cutting(segment), Clock(), diagnostics)
    survey = _Survey(samples)
    faults, offset = [], 0
    try:
        for offset in range(0, file.size, limits.MIB):
            survey.take(track.feed(file.read(offset, min(limits.MIB, file.size - offset))))
        survey.take(track.end_input())
    except PackagerError as error:
        faults.append({"path": codec.name, "offset": offset, "cause": str(error)})
    survey.take(track.end_segments())
    diagnostics.report()
    tracks = [survey.summary(track)] if survey.count else []
    if 0 < samples < survey.count:
        diagnostics.warn("the table of samples stops at its limit; raise --max-samples")
    return {"format": codec.name, "tracks": tracks, "notes": diagnostics.messages, "faults": faults}


class _Collector(Diagnostics):
    """Keeps the warnings for the report, in place of logging them."""

    def _log(self, message: str) -> None:
        self.messages.append(message)


class _Survey:
    """What is kept of the samples as they pass."""

    def __init__(self, most_rows: int) -> None:
        self.count = 0
        self._most_rows = most_rows
        self._rows: list[Json] = []
        self._segments: list[Json] = []
        self._gops: list[Json] = []
        self._pictures: list[tuple[int, str]] = []  # of the last GOP
        self._descriptions: dict[int, Description] = {}  # the last of each generation
        self._description: Description | None = None
        self._sets: dict[bytes, Json] = {}
        self._reader: UnitReader | None = None

    def take(self, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            if chunk.starts_segment:
                first = chunk.samples[0]
                totals = dict.fromkeys(("duration", "sample_count", "size"), 0)
                self._segments.append({"dts": first.dts, **totals, "sap": first.sap})
            segment = self._segments[-1]
            for sample in chunk.samples:
                self._add(sample)
                segment["duration"] += sample.duration
                segment["sample_count"] += 1
                segment["size"] += sample.size

    def summary(self, track: StreamTrack) -> Json:
        self._end_gop()
        descriptions = list(self._descriptions.values())
        summary = {
            "id": 1,
            "handler": "vide" if track.kind == "video" else "soun",
            "entries": [description.entry.kind for description in descriptions],
            "timescale": track.timescale,
            "edit_offset": -track.timeline.shift,
            "sample_count": self.count,
            "duration": sum(segment["duration"] for segment in self._segments),
            "descriptions": [_describe(description) for description in descriptions],
            "parameter_sets": list(self._sets.values()),
            "gops": self._gops,
            "segments": self._segments,
        }
        return summary | {"samples": self._rows} if self._rows else summary

    def _add(self, sample: Sample) -> None:
        self.count += 1
        if sample.description is not self._description:
            self._redescribe(sample.description)
        times = (sample.dts, sample.pts, sample.duration)
        row = sample_row(self.count, times, sample.size, sample.flags) | {"sap": sample.sap}
        if sample.groups:
            row["groups"] = [
                {"type": g.entry.kind, "parameter": g.parameter} for g in sample.groups
            ]
        if sample.hidden:
            row["hidden"] = True
        if self._reader:
            contents = read_contents(self._reader, b"".join(sample.parts))
            add_contents(row, contents)
            self._note_sets(self._reader, contents.units)
            self._add_picture(sample, contents.picture)
        if len(self._rows) < self._most_rows:
            self._rows.append(row)

    def _redescribe(self, description: Description) -> None:
        self._description = description
        if description.generation in self._descriptions or len(self._descriptions) < _MAX_LISTED:
            self._descriptions[description.generation] = description
        self._reader = unit_reader(description.entry)
        if self._reader:
            self._note_sets(self._reader, self._reader.configured())

    def _note_sets(self, reader: UnitReader, units: list[Unit]) -> None:
        for unit in units:
            parse = reader.parsers.get(unit.name)
            if parse and len(self._sets) < _MAX_LISTED and bytes(unit.data) not in self._sets:
                data = bytes(unit.data)
                found = self._sets[data] = {"type": unit.name, "first_sample": self.count}
                with suppress(PackagerError):
                    parsed = parse(data)
                    identity = {"id": parsed.key[1]} if hasattr(parsed, "key") else {}
                    found["fields"] = identity | _attributes(parsed)
                found["data"] = data.hex()

    def _add_picture(self, sample: Sample, kind: str) -> None:
        if sample.sap or not self._gops:
            self._end_gop()
            self._gops.append({"first_sample": self.count, "sap": sample.sap, "sample_count": 0})
        self._gops[-1]["sample_count"] += 1
        if len(self._pictures) < _MAX_PATTERN and not sample.hidden:
            self._pictures.append((sample.pts, kind or "?"))

    def _end_gop(self) -> None:
        if self._gops:
            self._gops[-1]["pictures"] = "".join(kind for _, kind in sorted(self._pictures))
        self._pictures = []


def _describe(description: Description) -> Json:
    (stsd,) = read_boxes(bytes(Stsd(children=[description.entry])))
    found = {
        "codecs": description.codecs,
        "supplemental_codecs": description.supplemental_codecs,
        "frame_rate": _plain(description.frame_rate),
        "captions": list(description.captions),
        "brands": list(description.brands),
    }
    return {
        **{name: value for name, value in found.items() if value},
        **_attributes(description.video or description.audio),
        "entry": describe_box(stsd)["children"][0],
    }


def _attributes(value: Any) -> Json:
    """Return the attributes of a parsed structure that are numbers, ratios or more of the same."""
    values = value._asdict() if hasattr(value, "_asdict") else getattr(value, "__dict__", {})
    shown = {n: _plain(v) for n, v in values.items() if n[0] != "_" and n not in _INTERNAL}
    return {name: item for name, item in shown.items() if item is not None}


def _plain(value: object) -> Any:
    if isinstance(value, Fraction):
        return str(value)
    if hasattr(value, "_asdict"):
        return _attributes(value)
    return value if isinstance(value, int | str) and value != "" else None
