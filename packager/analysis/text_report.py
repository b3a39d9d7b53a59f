"""An inspection as lines of text. Nothing from a file can reach a terminal as a control code."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, Final

from packager.analysis.describe import Json
from packager.analysis.rows import flag_words
from packager.isobmff.reader import spell

_LIST_ITEMS: Final = 12
_CHARACTERS: Final = 96
_WIDTH: Final = 100
_COLUMNS: Final = ("number", "dts", "pts", "duration", "size", "offset")


def report_lines(report: Json, *, full: bool = False) -> Iterator[str]:
    """Yield the report, without its notes and faults. Long lists are cut unless `full`."""
    yield spell(f"{report['name']}: {report['format']}, {report['size']} bytes")
    yield from tree_lines(report.get("boxes", ()), full=full)
    for track in report["tracks"]:
        yield ""
        yield track_heading(track)
        for part in track.get("sub_tracks", ()):
            yield spell(f"  sub-track {part['id']}: {part['contents']}")
        yield from stream_lines(track, full=full)
        yield from sample_lines(track.get("samples", ()))
    yield from [""] * ("items" in report)
    for item in report.get("items", ()):
        size = "not in this file" if item["size"] is None else f"{item['size']} bytes"
        facts = (item["name"], item["type"], size, "primary" * item["primary"])
        yield spell(f"item {item['id']}: {', '.join(filter(None, facts))}")


def fault_line(fault: Json) -> str:
    """Spell one fault."""
    return spell("{path} at byte {offset}: {cause}".format_map(fault))


def track_heading(track: Json) -> str:
    """Sum a track up in one line."""
    facts = [" ".join([track["handler"], *track["entries"][:_LIST_ITEMS]]).strip()]
    facts.append(f"{track['sample_count']} samples")
    if timescale := track["timescale"]:
        facts.append(f"{track['duration'] / timescale:.3f} s at {timescale} ticks/s")
    if track["segments"]:
        facts.append(f"{len(track['segments'])} {'segments' if 'gops' in track else 'fragments'}")
    if track["edit_offset"]:
        facts.append(f"edits move times by {track['edit_offset']}")
    return spell(f"track {track['id']}: {', '.join(filter(None, facts))}")


def tree_lines(boxes: Sequence[Json], depth: int = 0, *, full: bool = False) -> Iterator[str]:
    """Yield a tree of boxes."""
    for box in boxes:
        indent = "  " * depth
        place = f"{box['size']} bytes at {box['offset']}"
        yield spell(f"{indent}[{box['type']}] {box['name']}, {place}")
        yield from _field_lines(box["fields"], depth + 2, full)
        if "fault" in box:
            yield spell(f"{indent}    FAULT: {box['fault']}")
        yield from tree_lines(box.get("children", ()), depth + 1, full=full)


def stream_lines(track: Json, *, full: bool = False) -> Iterator[str]:
    """Yield what is known only of a raw stream."""
    if "gops" not in track:
        return
    for found in track["parameter_sets"][: None if full else _LIST_ITEMS]:
        yield f"  {found['type']}, from sample {found['first_sample']}"
        yield from _field_lines({**found.get("fields", {}), "data": found["data"]}, 3, full)
    yield from _field_lines({"GOPs in display order": _runs(track["gops"])}, 1, full)
    for description in track["descriptions"]:
        yield "  packaged as"
        yield from _field_lines({k: v for k, v in description.items() if k != "entry"}, 3, full)
        yield from tree_lines([description["entry"]], 3, full=full)
    yield from _field_lines({"segments": track["segments"]}, 1, full)


def sample_lines(samples: Sequence[Json]) -> Iterator[str]:
    """Yield a table of samples."""
    if not samples:
        return
    names = [name for name in _COLUMNS if name in samples[0]]
    widths = [max(len(name), *(len(str(row[name])) for row in samples)) + 2 for name in names]
    yield "".join(map(str.rjust, names, widths)) + "  type  flags {groups} [units]"
    for row in samples:
        numbers = "".join(map(str.rjust, (str(row[name]) for name in names), widths))
        yield spell(f"{numbers}  {row.get('picture', '-'):4}  {sample_remarks(row)}".rstrip())


def sample_remarks(row: Json) -> str:
    """Return a sample's flags, groups and units, with the file's text not yet made safe."""
    words = flag_words(row["flags"]) + [word for word in ("hidden", "external") if word in row]
    if row.get("entry", 1) != 1:
        words.append(f"entry={row['entry']}")
    if "encryption" in row:
        words.append("encrypted")
    if groups := row.get("groups"):
        names = (g["type"].strip() + (f":{g['index']}" if "index" in g else "") for g in groups)
        words.append(f"{{{' '.join(names)}}}")
    if units := row.get("units"):
        runs = ((name, len(list(run))) for name, run in groupby(units))
        words.append(f"[{' '.join(name + f'*{n}' * (n > 1) for name, n in runs)}]")
    if packets := row.get("packets"):
        words.append(f"packets={len(packets)}")
    words += [f"subsamples={len(division['sizes'])}" for division in row.get("subsamples", ())]
    return " ".join(words)


def _runs(gops: Sequence[Json]) -> list[Json]:
    """Merge neighbouring GOPs that are alike."""
    runs = (list(run) for _, run in groupby(gops, lambda gop: gop | {"first_sample": 0}))
    return [run[0] | {"times": len(run)} if run[1:] else run[0] for run in runs]


def _field_lines(fields: Json, depth: int, full: bool) -> Iterator[str]:
    indent, line = "  " * depth, ""
    for name, value in fields.items():
        items = value if isinstance(value, list) else [value]
        nested = bool(items) and isinstance(items[0], dict)
        word = "" if nested else f"{name}={_simple(name, value, full)}"
        if line and (nested or len(indent + line + word) >= _WIDTH):
            yield spell(indent + line.rstrip())
            line = ""
        if nested:
            yield f"{indent}{name}:"
            yield from _record_lines(name, items, depth + 1, full)
        elif value != []:
            line += word + " "
    if line:
        yield spell(indent + line.rstrip())


def _record_lines(name: str, records: list[Json], depth: int, full: bool) -> Iterator[str]:
    shown = records if full else records[:_LIST_ITEMS]
    indent = "  " * depth
    if name == "children":
        yield from tree_lines(records, depth, full=full)
        return
    for record in shown:
        lines = _field_lines(record, depth + 1, full)
        yield f"{indent}- {next(lines, '').lstrip()}".rstrip()
        yield from lines
    if len(shown) < len(records):
        yield f"{indent}... {len(records)} in all"


def _simple(name: str, value: Any, full: bool) -> str:
    if isinstance(value, list):
        words = [_simple(name, item, full) for item in value[: None if full else _LIST_ITEMS]]
        rest = f" ... {len(value)} in all" if len(words) < len(value) else ""
        return f"[{' '.join(words)}{rest}]"
    if isinstance(value, str):
        if not full and len(value) > _CHARACTERS:
            value = value[:_CHARACTERS] + "..."
        return value if value.isalnum() else '"{}"'.format(value.replace('"', '\\"'))
    return f"{value:#x}" if name.endswith("flags") and value > 9 else str(int(value))
