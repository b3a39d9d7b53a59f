"""The samples of a track as columns that deflate well. samples.js reads them."""

from collections.abc import Iterator, Sequence

from packager.analysis.describe import Json
from packager.analysis.text_report import sample_remarks
from packager.isobmff.reader import spell


def sample_columns(track: Json) -> Json:
    """Times count from `start`, which is a string because it may not fit in a double."""
    rows = track["samples"]
    start = min(row["dts"] for row in rows)
    labels: dict[tuple[bool, str, str], int] = {}
    described = ((row["sync"], row.get("picture", ""), spell(sample_remarks(row))) for row in rows)
    label = [labels.setdefault(each, len(labels)) for each in described]
    return {
        "video": track["handler"] in ("vide", "auxv", "pict"),
        "segmentWord": "segment" if "gops" in track else "fragment",
        "timescale": track["timescale"],
        "editOffset": track["edit_offset"],
        "count": track["sample_count"],
        "start": str(start),
        "segmentCounts": [segment["sample_count"] for segment in track["segments"]],
        "labels": list(labels),
        "label": label,
        "skipped": [row["number"] - n for n, row in enumerate(rows, 1)],  # in damaged tables
        "size": [row["size"] for row in rows],
        "duration": [row["duration"] for row in rows],
        "delay": [row["pts"] - row["dts"] for row in rows],
        "timeGaps": list(_gaps(rows, "dts", "duration", start)),
        "byteGaps": list(_gaps(rows, "offset", "size", 0)) if "offset" in rows[0] else None,
    }


def _gaps(rows: Sequence[Json], place: str, length: str, end: int) -> Iterator[int]:
    """Yield how far each row is from the end of the one before, which is mostly 0."""
    for row in rows:
        yield row[place] - end
        end = row[place] + row[length]
