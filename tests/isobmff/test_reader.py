"""Reading boxes: whole files, damaged ones, and every layout with arbitrary bytes."""

import random
import subprocess
import sys

import pytest

from packager.errors import BitstreamError
from packager.isobmff import bits
from packager.isobmff.box import REGISTRY, Damaged, Opaque
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.groups import GROUP_ENTRIES
from packager.isobmff.reader import faults, find_all, load_families, read_boxes, walk
from tests.support.fuzz_boxes import check
from tests.support.mp4 import H264, SHARED_MOVIES, box, encode, movie
from tests.support.shared import shared

load_families()


def read(data):
    boxes = read_boxes(data)
    assert b"".join(map(bytes, boxes)) == data
    return boxes


@pytest.mark.parametrize("name", SHARED_MOVIES)
def test_shared_files_are_written_back_byte_for_byte(name):
    boxes = read(shared(name).read_bytes())
    assert not list(faults(boxes))
    assert find_all(boxes, VisualSampleEntry)


def test_unknown_boxes_and_sizes_of_0_and_1_survive_4_2():
    large = b"\0\0\0\1moov" + (27).to_bytes(8) + box("what", b"abc")
    moov, mdat = read(large + b"\0\0\0\0mdat12345")
    (unknown,) = moov.children
    assert (type(unknown), unknown.data, unknown.span) == (Opaque, b"abc", (16, 11, 8))
    assert (mdat.data, mdat.fault) == (b"12345", None)


def test_quicktime_meta_and_terminators():
    hdlr = box("hdlr", 0, 0, b"mdta", bytes(12))
    (udta,) = read(box("udta", box("meta", hdlr), box("meta", 0, hdlr), 0))
    assert [meta.children[0].handler_type for meta in udta.children] == ["mdta", "mdta"]
    assert not list(faults([udta]))


def test_the_handler_gives_the_layout_of_an_unknown_entry_8_5_2():
    entry = box("apch", bytes(24), "0780 0438", bytes(50), box("pasp", 4, 3))
    (found,) = find_all(read(movie(handler=b"vide", entry=entry)), VisualSampleEntry)
    assert (found.width, found.children[0].h_spacing) == (1920, 4)


def _nested(depth):
    return b"".join((8 * n).to_bytes(4) + b"moov" for n in range(depth, 0, -1))


BAD = {
    "moov/trak at byte 8: the size is 99, and moov has only 8 bytes left": box("moov", 99, b"trak"),
    "moov/trak at byte 8: the size is 7, less than the 8 bytes": box("moov", 7, b"trak"),
    "moov/trak at byte 8: the size is 0, which only the last": box("moov", 0, b"trak"),
    "mdat at byte 0: the size 1 announces a 64-bit size": b"\0\0\0\1mdat123",
    "mdat at byte 0: the size is 15, less than the 16": b"\0\0\0\1mdat" + (15).to_bytes(8),
    "at byte 8: the file ends 3 bytes into the header": box("free") + b"abc",
    "stts at byte 0: a table of 4294967295 rows needs": box("stts", 0, -1),
    "stco at byte 0: chunk_offset needs 17179869180 bytes": box("stco", 0, -1),
    "elst at byte 0: entries claims 4294967295 items": box("elst", 0, -1),
    "stz2 at byte 0: entry_size claims 99 items": box("stz2", 0, 0, 99, bytes(99)),
    "dref at byte 0: entry_count is 2, and the box holds 1": box("dref", 0, 2, box("url ", 1)),
    "moov/mvhd at byte 8: the box ends inside timescale": box("moov", box("mvhd", 0, 0, 0)),
    "moov at byte 256: boxes are nested more than 32 deep": _nested(50_000),
    r"\x1b[2J at byte 0: the size is 9": b"\0\0\0\x09\x1b[2J",
}


@pytest.mark.parametrize("message", BAD)
def test_faults_name_the_path_and_offset(message):
    (fault,) = faults(read(BAD[message]))
    assert message in str(fault)
    with pytest.raises(BitstreamError):
        read_boxes(BAD[message], strict=True)


def test_a_damaged_box_keeps_what_preceded_the_fault_and_its_siblings():
    (moov,) = read(box("moov", box("mvhd", 0, 0, 0, 600), box("udta")))
    mvhd, udta = moov.children
    assert isinstance(mvhd, Damaged)
    assert (mvhd.partial.timescale, udta.kind, udta.fault) == (600, "udta", None)


def test_the_objects_made_from_one_box_are_bounded(monkeypatch):
    monkeypatch.setattr(bits, "MAX_OBJECTS", 100)
    boxes = read(box("moov", box("free") * 1000))
    assert len(list(walk(boxes))) == 101
    assert "passes the limit of 100 items" in boxes[0].fault.cause


def _bodies(name):
    """Yield bytes that are mostly zero, so that counts are small enough to be met."""
    rng = random.Random(name)
    yield bytes(100)
    for _ in range(25):
        weights = [rng.choice((1, 10, 60)), 2, 1, 1]
        yield bytes(rng.choices([0, 1, 2, rng.randrange(256)], weights, k=rng.randrange(120)))


def test_every_layout_takes_any_bytes():
    never_read = set()
    for parent, kind in REGISTRY:
        kind = kind.replace("*", "what")
        start = {"stsd": bytes(7) + b"\1", "iref": bytes(4), "dref": bytes(7) + b"\1"}
        read_once = False
        for body in _bodies(kind):
            data = box(kind, body)
            if parent:
                data = box(parent, start.get(parent, b""), data)
            read_once |= not list(faults(read(data)))
        if not read_once:
            never_read.add(kind)
    # These need a parent with a parent of its own, or a length that is not zero.
    assert never_read <= {"mean", "name", "what", "opeg", "keys"}


def test_no_layout_has_two_fields_of_one_name():
    for layout in (*REGISTRY.values(), *GROUP_ENTRIES.values()):
        names = [field.name for field in layout.fields]
        assert len(set(names)) == len(names), layout


def test_every_group_entry_takes_any_bytes():
    for kind in GROUP_ENTRIES:
        for body in _bodies(kind):
            for head in (
                f"{1 << 24:08x}{kind.encode().hex()}{len(body):08x}",
                f"{0:08x}{kind.encode().hex()}",
            ):
                read(box("sgpd", head, 1, body))


@pytest.mark.parametrize("flags", ["faststart", "frag_keyframe+empty_moov"])
def test_cut_and_corrupt_files(tmp_path, flags):
    data = encode(tmp_path / "a.mp4", f"{H264} -movflags {flags}").read_bytes()[:2500]
    rng = random.Random(flags)
    for _ in range(100):
        changed = bytearray(data[: rng.randrange(1, 2 * len(data))])
        for _ in range(rng.randrange(6)):
            changed[rng.randrange(len(changed))] = rng.choice([0, 1, 0x80, 0xFF])
        check(bytes(changed))


def test_packaging_does_not_import_the_rare_families():
    code = "import sys, packager.cmaf.header, packager.cmaf.fragment; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "packager.isobmff.movie" in modules
    rare = {f"packager.isobmff.{name}" for name in ("hints", "items", "delivery", "tiers")}
    assert not rare.intersection(modules)
