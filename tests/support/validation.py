"""Our own output, and ways to break it through the box classes."""

import asyncio
import shutil
from functools import cache

import pytest

import packager
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.run import check
from packager.isobmff.groups import Sbgp, Sgpd
from packager.isobmff.reader import read_boxes, walk
from packager.mp4.movie import Movie
from packager.sources.local_files import open_media
from tests.support import av1, avc, hevc, mp4

HDR = av1.metadata(1, bytes([3, 232, 1, 144]))
_KEY = av1.sequence(colour=(1, 1, 1)) + av1.frame(av1.KEY)
_STREAMS = {
    "avc": ("h264", avc.x264),
    "open": ("h264", lambda: avc.x264(avc.OPEN_GOP)),
    "refresh": ("h264", lambda: avc.x264(avc.REFRESH)),
    "hevc": ("hevc", lambda: hevc.encode("keyint=12:min-keyint=12:open-gop=1:bframes=4")),
    "av1": ("av1", lambda: av1.low_overhead([_KEY, *[av1.frame()] * 11] * 2)),
    "hdr": ("av1", lambda: av1.low_overhead([HDR + _KEY, *[av1.frame()] * 5])),
}
#: The name of each layout's output, and its options.
LAYOUTS = {
    "segments": {},
    "on-demand": {"profile": "on-demand"},
    "plain.mp4": {},
    "fragments.mp4": {"fragmented": True},
}


def report(path):
    return check(str(path), Findings())


def found(path, severity=None):
    """Return the ids of the findings."""
    findings = report(path)["findings"]
    return {finding["id"] for finding in findings if severity in (None, finding["severity"])}


@cache
def _packaged(root, stream, layout):
    folder = root / "validation" / stream
    folder.mkdir(parents=True, exist_ok=True)
    if stream == "aac":
        source = mp4.encode(folder / "source.aac", "-vn -c:a aac", audio=True)
    else:
        source = folder / f"source.{_STREAMS[stream][0]}"
        source.write_bytes(_STREAMS[stream][1]())
    options = {"segment_duration": "0.48", **LAYOUTS[layout]}
    asyncio.run(packager.package([source], folder / layout, **options))
    return folder / layout


def output(factory, name):
    """Return a copy of our output, given as stream/layout or stream/layout/file."""
    stream, layout, *rest = name.split("/")
    made = _packaged(factory.getbasetemp(), stream, layout)
    copy = factory.mktemp("copy") / layout
    (shutil.copytree if made.is_dir() else shutil.copy)(made, copy)
    return copy.joinpath(*rest)


class Mp4:
    """A file's boxes. Each change returns the object, and `save` keeps the offsets true."""

    def __init__(self, path):
        self.path = path
        self.boxes = read_boxes(path.read_bytes())

    def all(self, kind):
        return [box for box in walk(self.boxes) if box.kind == kind]

    def __getitem__(self, kind):
        return self.all(kind)[0]

    def set(self, kind, index=0, /, **fields):
        box = self.all(kind)[index] if isinstance(kind, str) else kind
        for name, value in fields.items():
            assert hasattr(box, name), name
            setattr(box, name, value)
        return self

    def add(self, parent, *boxes):
        inside = self[parent].children if parent else self.boxes
        inside += boxes
        return self

    def drop(self, kind):
        for inside in [self.boxes, *(getattr(box, "children", []) for box in walk(self.boxes))]:
            if any(box.kind == kind for box in inside):
                inside[:] = [box for box in inside if box.kind != kind]
        return self

    def samples(self):
        with open_media(self.path) as file:
            return list(Movie(file).samples())

    def column(self, name):
        """Return a value of each sample of the first fragment."""
        return [getattr(sample, name) for sample in self.samples()[: self["trun"].sample_count]]

    def flags(self, change):
        """Give the first fragment's samples the flags `change(index, flags)`."""
        flags = [change(*pair) for pair in enumerate(self.column("flags"))]
        return self.drop("sdtp").set("trun", first_sample_flags=None, sample_flags=flags)

    def data(self, index, change):
        """Replace a sample of the first fragment with `change(bytes)`."""
        sizes, data = self.column("size"), bytes(self["mdat"].data)
        start = sum(sizes[:index])
        new = change(data[start : start + sizes[index]])
        self["mdat"].data = data[:start] + new + data[start + sizes[index] :]
        sizes[index] = len(new)
        return self.set("trun", sample_size=sizes)

    def group(self, entry, index=0, /, **fields):
        """Make one sample of the first fragment the only member of a group."""
        traf, count = self["traf"], self["trun"].sample_count
        traf.children = [b for b in traf.children if getattr(b, "grouping_type", "") != entry.kind]
        mapping = Sbgp(
            grouping_type=entry.kind,
            sample_count=[index, 1, count - index - 1],
            group_description_index=[0, 0x10001, 0],
            **fields,
        )
        return self.add("traf", Sgpd(grouping_type=entry.kind, entries=[entry]), mapping)

    def save(self):
        for box in self.boxes:
            growth = len(bytes(box)) - box.span.size
            for inner in walk([box]) if box.span.size else ():
                if inner.kind == "trun" and inner.data_offset is not None:
                    inner.data_offset += growth
                elif inner.kind == "stco":
                    inner.chunk_offset = [offset + growth for offset in inner.chunk_offset]
        self.path.write_bytes(b"".join(map(bytes, self.boxes)))


def nal(data):
    return len(data).to_bytes(4) + bytes(data)


def assert_breaks(factory, rule, name, change):
    """Our output keeps a rule, and breaks it once `change` has been given its boxes."""
    path = output(factory, name)
    assert rule not in found(path)
    boxes = Mp4(path)
    change(boxes)
    boxes.save()
    assert rule in found(path)


def cases(*rows):
    """Name each row of a table by its rule."""
    return [pytest.param(*row, id=row[0]) for row in rows]
