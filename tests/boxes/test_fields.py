"""packager.boxes: paths, fields, and making boxes."""

import pytest

from packager import InputError, UsageError, boxes
from packager.isobmff.box import REGISTRY
from packager.isobmff.groups import GROUP_ENTRIES
from packager.isobmff.reader import load_families
from tests.support.mp4 import box, movie

MOVIE = movie(box("stts", 0, 1, 3, 40), after=box("trak", box("tkhd", 3, 0, 0, 2, bytes(68))))


def test_paths():
    file = boxes.File(MOVIE)
    assert file.find("moov/trak[2]/tkhd")["track_ID"] == 2
    assert [each["trackid"] for each in file.find_all("**/tkhd")] == [1, 2]
    assert [each.type for each in file.find_all("moov/*/*")] == ["tkhd", "mdia", "tkhd"]
    everything = file.find_all("**/*")
    assert [each.offset for each in everything] == sorted({each.offset for each in everything})
    assert file.find("moov").find("**/stts") is file.find("moov/trak/mdia/minf/stbl/stts")
    assert file.find_all("moov/trak[3]") == []
    with pytest.raises(KeyError, match="moov/trak has no edts; it holds tkhd, mdia"):
        file.find("moov/trak/edts/elst")
    for path in ("", "/moov", "moov/**", "moov.trak", "trak[0]"):
        with pytest.raises(UsageError, match="a path is box types"):
            file.find(path)


@pytest.mark.parametrize(
    ("kind", "fields", "body"),
    [
        ("tfdt", {"baseMediaDecodeTime": 1 << 32}, [1 << 24, 1, 0]),
        ("btrt", {"bufferSizeDB": 1, "maxBitrate": 2, "avgBitrate": 3}, [1, 2, 3]),
        ("mfro", {"size": 16}, [0, 16]),
        ("pdin", {"entries": [{"rate": 5, "initial_delay": 6}]}, [0, 5, 6]),
        ("ctts", {"sample_count": [1], "sample_offset": [-1]}, [1 << 24, 1, 1, -1]),
        ("trun", {"sample_size": [7, 8], "data_offset": 9}, [0x201, 2, 9, 7, 8]),
        ("stsz", {"sample_size": 4, "sample_count": 9}, [0, 4, 9]),
        ("tenc", {"key": {"Per_Sample_IV_Size": 8, "default_KID": b"k" * 16}},
            [0, 0x108, b"k" * 16]),
        ("sgpd", {"grouping_type": "roll", "entries": [{"roll_distance": -1}]},
            [1 << 24, b"roll", 0, 1, 2, "ffff"]),
        ("esds", {"descriptors": [{"tag": 3, "ES_ID": 1}]}, [0, "0303000100"]),
        ("abcd", {"data": b"xy"}, [b"xy"]),
    ],
)  # fmt: skip
def test_a_new_box_has_the_bytes_of_the_standard(kind, fields, body):
    assert bytes(boxes.File().add(kind, **fields)) == box(kind, *body)


def test_every_declared_box_and_group_can_be_made():
    load_families()
    homes = {kind: home for home, kind in sorted(REGISTRY, reverse=True)}
    homes |= {"keys": "mebx", "----": "ilst"}

    def made(file, home, kind):
        return (made(file, homes[home], home) if home else file).add(kind.replace("*", "abcd"))

    for home, kind in REGISTRY:
        file = boxes.File()
        new = made(file, home, kind)
        again = boxes.File(bytes(file)).find_all("**/*")[-1]
        assert (again.type, again.fault, dict(again)) == (new.type, None, dict(new))
    for kind in GROUP_ENTRIES:
        sgpd = boxes.File().add("sgpd", grouping_type=kind, entries=[{}])
        assert boxes.File(bytes(sgpd)).find("sgpd")["entries"] == sgpd["entries"]


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        ("tkhd", {"layer": 1, "trak_id": 1}, "has no field 'trak_id'; did you mean track_id"),
        ("tkhd", {"track_id": 5, "layer": 40000}, "layer is 40000, which does not fit in 16 bits"),
        ("tkhd", {"track_id": -1}, "does not fit"),
        ("tkhd", {"width": 1.5}, "width must be an integer, not 1.5"),
        ("tkhd", {"width": None}, "must be an integer"),
        ("tkhd", {"matrix": [1, 2]}, "would not read back"),
        ("tkhd", {"matrix": [1] * 10}, "matrix would have 9 values, not 10"),
        ("tkhd", {"flags": 1 << 24}, "flags cannot be"),
        ("tkhd", {"version": 0, "duration": 1 << 32}, "make version 1, not 0"),
        ("mdhd", {"language": "en"}, "three small letters"),
        ("hdlr", {"handler_type": "video"}, "four characters"),
        ("hdlr", {"name": "a\0b"}, "no null"),
        ("stts", {"sample_count": [1, 2]}, "sample_delta has 1 values for 2 rows"),
        ("stts", {"sample_delta": [1 << 32]}, "does not fit"),
        ("stts", {"sample_delta": ["1"]}, r"sample_delta\[0\] must be an integer"),
        ("stts", {"entry_count": 2}, "make entry_count 1, not 2"),
        ("stsd", {"entry_count": 2}, "make entry_count 1, not 2"),
    ],
)
def test_a_wrong_field_is_named_and_changes_nothing(kind, fields, message):
    file = boxes.File(MOVIE)
    with pytest.raises(UsageError, match=message):
        file.find(f"**/{kind}").update(fields)
    assert bytes(file) == MOVIE


def test_fields_that_depend_on_others():
    colr = boxes.File().add("colr")
    assert colr["icc_profile"] is None and "icc_profile" not in colr
    with pytest.raises(UsageError, match="does not store icc_profile"):
        colr["ICC_profile"] = b"icc"
    colr.update(colour_type="prof", ICC_profile=b"icc")
    assert dict(colr) == {"colour_type": "prof", "icc_profile": b"icc"}
    tfhd = boxes.File().add("tfhd", default_sample_size=3)
    tfhd["default_sample_size"] = None
    assert bytes(tfhd) == box("tfhd", 0, 0)
    with pytest.raises(UsageError, match="key must be a dict of fields"):
        boxes.File().add("tenc", key=None)
    stts = boxes.File(MOVIE).find("**/stts")
    stts.update(sample_count=[], sample_delta=[])
    assert bytes(stts) == box("stts", 0, 0)


def test_a_row_is_a_view_of_its_box():
    elst = boxes.File().add("elst", entries=[{"segment_duration": 1}])
    (row,) = elst["entries"]
    row["media_time"] = -1
    assert bytes(elst) == box("elst", 0, 1, 1, -1, 0x10000)
    row["segment_duration"] = 1 << 32
    assert bytes(elst) == box("elst", 1 << 24, 1, 1, 0, -1, -1, 0x10000)
    with pytest.raises(UsageError, match="does not fit"):
        row["media_rate_integer"] = 1 << 15
    assert row["media_rate_integer"] == 1
    with pytest.raises(AttributeError, match="by its key"):
        row.media_time = 5


def test_adding_moving_and_removing():
    file = boxes.File(MOVIE)
    stsd, second = file.find("**/stsd"), file.find("moov/trak[2]")
    copy = stsd.add(bytes(stsd.children[0]), before=stsd.children[0])
    assert (stsd["entry_count"], copy.offset, copy.size) == (2, None, 16)
    for entry in stsd.children:
        entry.remove()
    assert bytes(stsd) == box("stsd", 0, 0)
    stsd.add(copy).type = "mebx"
    assert bytes(second.add("tref").add("hint", track_IDs=[1])) == box("hint", 1)
    second.find("tref").remove()
    assert bytes(file) == MOVIE.replace(b"urim", b"mebx")
    for wrong, message in [
        (lambda: second.add("cprt"), "declared only inside udta"),
        (lambda: second.add("cptr", notice=""), "not a declared box"),
        (lambda: second.add("toolong"), "four characters"),
        (lambda: second.add(box("tkhd")), "not one sound box"),
        (lambda: second.add(box("free") * 2), "bytes follow"),
        (lambda: second.add(copy), "would not be the same box"),
        (lambda: second.add(file.find("moov")), "inside itself"),
        (lambda: second.add(boxes.File().add("free")), "another file"),
        (lambda: second.add("free", before=copy), "one of the children"),
        (lambda: second.find("tkhd").add("free"), "cannot hold boxes"),
        (lambda: setattr(copy, "type", "avc1"), "other fields"),
    ]:
        with pytest.raises(UsageError, match=message):
            wrong()
    assert bytes(file) == MOVIE.replace(b"urim", b"mebx")


def test_a_damaged_box_is_kept_as_it_is():
    data = box("moov", box("mvhd", 0, 7)) + box("mdat", b"media")[:-1]
    file = boxes.File(data)
    mvhd = file.find("moov/mvhd")
    assert dict(mvhd) == {"version": 0, "flags": 0, "creation_time": 7}
    assert "ends inside modification_time" in mvhd.fault
    with pytest.raises(InputError, match="removed, but not changed"):
        mvhd["timescale"] = 1
    assert bytes(file) == data
    free = file.add("free")
    with pytest.raises(UsageError, match="no box can follow"):
        bytes(file)
    free.remove()
    mvhd.remove()
    assert bytes(file) == box("moov") + data[24:]


@pytest.mark.parametrize("data", [b"\0\0\0\0mvhd\0", b"\0\0\0\1mvhd\0"])
def test_nothing_follows_a_damaged_box_that_runs_to_the_end(data):
    file = boxes.File(data)
    file.add("free")
    with pytest.raises(UsageError, match="no box can follow"):
        bytes(file)
