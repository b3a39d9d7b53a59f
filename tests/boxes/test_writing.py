"""packager.boxes: files are written back with true offsets."""

import os
import re
import subprocess
import sys

import pytest

from packager import InputError, OutputError, UnsupportedError, UsageError, boxes
from tests.support.boxes import joined, made, samples, written
from tests.support.mp4 import H264, KID, SHARED_MOVIES, box, encode, movie, probe
from tests.support.presentation import ffmpeg
from tests.support.shared import ROOT, shared
from tests.support.validation import found

#: One sample of 5 bytes, at the offset that is to follow.
TABLES = (box("stts", 0, 1, 1, 1), box("stsc", 0, 1, 1, 1, 1), box("stsz", 0, 5, 1))
SMALL = box("mdat", b"media") + movie(*TABLES, box("stco", 0, 1, 8))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("boxes") / "source.mp4", H264, audio=True)


def frames(path, options=""):
    return ffmpeg(options, "-i", path, "-map 0 -f framemd5", path.with_name("md5")).read_text()


def padded(path):
    """Grow the moov and each fragment, and put an event before each."""
    with boxes.File(path) as file:
        for parent in (*file.find_all("moov"), *file.find_all("moof/traf")):
            parent.add("free", data=b"pad", before=parent.children[1])
        for moof in file.find_all("moof"):
            file.add("emsg", version=1, timescale=1, before=moof)
        file.add("free", data=b"pad", before=file.children[1])
        file.write(path)
    return path


@pytest.mark.parametrize("name", SHARED_MOVIES)
def test_an_unchanged_file_has_the_same_bytes(name):
    with boxes.File(shared(name)) as file:
        assert bytes(file) == shared(name).read_bytes()


@pytest.mark.parametrize(
    "flags",
    [
        "faststart",
        "frag_keyframe",
        "frag_keyframe+empty_moov+omit_tfhd_offset",
        "frag_keyframe+dash+global_sidx",
        "frag_keyframe+dash",
    ],
)
def test_ffmpeg_decodes_the_same_frames(tmp_path, source, flags):
    path = ffmpeg("-i", source, "-c copy -movflags", flags, tmp_path / "a.mp4")
    before, findings = frames(path), found(path, "error")
    assert frames(padded(path)) == before
    assert found(path, "error") <= findings
    with boxes.File(path) as file:
        rows = [row for tfra in file.find_all("mfra/tfra") for row in tfra["entries"]]
        assert {row["moof_offset"] for row in rows} == {b.offset for b in file.find_all("moof")}


@pytest.mark.parametrize("fragmented", [False, True])
def test_auxiliary_information_is_still_found(tmp_path, source, fragmented):
    options = {"encrypt": "cenc", "key": f"{KID}:{KID}", "fragmented": fragmented}
    path = made(source, tmp_path / "a.mp4", **options)

    def rows():
        return [s.file.read(a.offset, a.size) for s in samples(path) for a in s.auxiliary]

    before = rows(), frames(path, f"-decryption_key {KID}")
    padded(path)
    assert (rows(), frames(path, f"-decryption_key {KID}")) == before
    assert len(before[0]) == 30


@pytest.mark.parametrize(
    "options", [{"sidx": "hierarchical"}, {"sidx": "daisy-chain"}, {"boxes": "ssix"}]
)
def test_indexes_cover_their_subsegments(tmp_path, source, options):
    folder = made(source, tmp_path / "out", profile="on-demand", segment_duration="0.4", **options)
    (path,) = (folder / "video1").glob("*.mp4")
    with boxes.File(padded(path)) as file:
        starts = {each.offset: each.type for each in file.children} | {path.stat().st_size: "end"}
        sizes = []
        for sidx in file.find_all("sidx"):
            at = sidx.offset + sidx.size + sidx["first_offset"]
            for row in sidx["references"]:
                assert starts[at] == ("sidx" if row["reference_type"] else "emsg")
                at += row["referenced_size"]
                sizes += [] if row["reference_type"] else [row["referenced_size"]]
            assert at in starts
        assert len(sizes) == 3
        for ssix in file.find_all("ssix"):
            assert [sum(r["range_size"] for r in s["ranges"]) for s in ssix["subsegments"]] == sizes
    assert not found(path, "error")


def test_a_run_that_no_longer_follows_another_gets_an_offset(tmp_path, source):
    options = "-c copy -movflags frag_keyframe+empty_moov+omit_tfhd_offset"
    path = ffmpeg("-i", source, options, tmp_path / "a.mp4")
    before = [sample.read() for sample in samples(path, "soun")]
    with boxes.File(path) as file:
        for each in (file.find("moov/trak"), file.find("**/trex"), file.find("mfra")):
            each.remove()
        for traf in file.find_all("moof/traf"):
            if traf.find("tfhd")["track_ID"] == 1:
                traf.remove()
        assert [sample.read() for sample in samples(bytes(file), "soun")] == before


def test_a_segment_without_its_header(tmp_path, source):
    folder = made(source, tmp_path / "out", segment_duration="0.4") / "video1"
    before = [sample.read() for sample in samples(joined(folder))]
    for path in folder.glob("*.m4s"):
        padded(path)
    assert [sample.read() for sample in samples(joined(folder))] == before


@pytest.mark.parametrize(
    ("sizes", "item", "moved"),
    [
        ("4400", ["0000", "0001", 8, 5], (0, 16)),
        ("4440", ["0000", 6, "0001", 2, 5], (14, 2)),
        ("0440", ["0000", 8, "0001", 5], (16, 0)),
        ("4400", ["0000", "0001", 0, 0], (0, 0)),  # the whole file
        ("4400", ["0001", "0001", 8, 5], (0, 8)),  # in another file
    ],
)
def test_items(sizes, item, moved):
    dinf = box("dinf", box("dref", 0, 1, box("url ", 0, b"other\0")))
    iloc = box("iloc", 0, sizes, "0001", "0001", *item)
    file = boxes.File(box("mdat", b"media") + box("meta", 0, dinf, iloc))
    file.add("free", before=file.children[0])
    (row,) = boxes.File(bytes(file)).find("meta/iloc")["items"]
    assert (row["base_offset"], row["extents"][0]["extent_offset"]) == moved


def test_chunks_in_another_file_stay():
    file = boxes.File(SMALL)
    file.find("**/minf").add("dinf").add("dref").add("url", flags=0, location="other.mp4")
    file.add("free", before=file.children[0])
    assert boxes.File(bytes(file)).find("**/stco")["chunk_offset"] == (8,)


def test_offsets_grow_to_64_bits(tmp_path):
    """The media is in the last bytes below 4 GiB, of a file that is nearly all a hole."""
    at = (1 << 32) - 16
    moov = movie(*TABLES, box("stco", 0, 1, at))
    meta = box("meta", 0, box("iloc", 0, "4400", "0001", "0001", "0000", "0001", at, 5))
    with open(tmp_path / "big.mp4", "wb") as stream:
        stream.write(moov + meta + b"\0\0\0\0mdat")
        stream.seek(at)
        stream.write(b"media")

    class Head(bytearray):
        def write(self, data):
            if len(self) > 1000:
                raise OSError("enough")
            self.extend(data)

    with boxes.File(tmp_path / "big.mp4") as file:
        file.find("moov").add("free", data=bytes(8))
        file.add("free")  # the mdat now needs a size, of 32 bits
        with pytest.raises(OutputError, match="enough"):
            file.write(head := Head())
    again = boxes.File(bytes(head))
    assert again.find("**/co64")["chunk_offset"] == (at + 16 + 4 + 4,)
    assert again.find("meta/iloc")["items"][0]["extents"][0]["extent_offset"] == at + 24
    start = again.find("mdat").offset
    assert start + int.from_bytes(head[start : start + 4]) == at + 24 + 5


def test_writing_onto_itself_through_a_link(tmp_path):
    path = written(tmp_path / "a.mp4", SMALL)
    path.chmod(0o640)
    (link := tmp_path / "link.mp4").symlink_to(path)
    with boxes.File(link) as file:
        for count in (1, 2):
            file.add("free", before=file.children[0])
            file.write(link)
            assert [(s.offset, s.read()) for s in samples(path, "meta")] == [
                (8 + 8 * count, b"media")
            ]
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert sorted(os.listdir(tmp_path)) == ["a.mp4", "link.mp4"]
    with pytest.raises(UsageError, match="closed"):
        file.write(link)


def test_media_is_read_and_set_on_request():
    file = boxes.File(SMALL)
    mdat = file.find("mdat")
    mdat["data"] = mdat["data"].upper() + b"!"
    file.add(mdat)
    assert [sample.read() for sample in samples(bytes(file), "meta")] == [b"MEDIA"]


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        (
            SMALL,
            UsageError,
            "stbl cannot be corrected: it points to byte 8, in a mdat that is gone",
        ),
        (box("mdat") + movie(box("stco", 0, 9)), InputError, "offsets are unreadable"),
        (box("mdat") + box("moov", box("cmov")), UnsupportedError, "compressed"),
    ],
)
def test_offsets_that_cannot_be_true_leave_the_file_alone(tmp_path, data, kind, message):
    path = written(tmp_path / "a.mp4", data)
    with boxes.File(path) as file, pytest.raises(kind, match=message):
        file.find("mdat").remove()
        file.write(path)
    assert path.read_bytes() == data and os.listdir(tmp_path) == ["a.mp4"]


def test_a_box_that_is_too_large_to_read_is_copied(monkeypatch):
    monkeypatch.setattr("packager.mp4.files.MAX_BOX_BYTES", 100)
    file = boxes.File(data := SMALL + box("free"))
    assert "past the limit" in file.find("moov").fault
    monkeypatch.undo()
    assert bytes(file) == data
    file.add("free", before=file.children[0])
    with pytest.raises(InputError, match="offsets are unreadable"):
        bytes(file)


def test_bad_sources(tmp_path):
    path = written(tmp_path / "a.mp4", SMALL)
    with boxes.File(path) as file, pytest.raises(InputError, match="changed since"):
        path.write_bytes(SMALL + SMALL)
        file.write(tmp_path / "b.mp4")
    assert os.listdir(tmp_path) == ["a.mp4"]
    for wrong in (tmp_path / "none", tmp_path, b"\x1aE\xdf\xa3\x01\0\0\0\0"):
        with pytest.raises(InputError):
            boxes.File(wrong)


def test_the_example_in_the_manual(tmp_path, source):
    (program,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/box-editing.md").read_text())
    path = written(tmp_path / "film.mp4", source.read_bytes())
    before = frames(path)
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == program.rpartition("# ")[2]
    assert probe(path, "streams")[0]["tags"]["language"] == "fra"
    assert path.read_bytes().index(b"moov") < 100 and frames(path) == before
