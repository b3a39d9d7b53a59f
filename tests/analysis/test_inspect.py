"""The library call `inspect`, and its text and page."""

from html.parser import HTMLParser

import av
import pytest

from packager.analysis.html_report import report_page
from packager.analysis.inspection import inspect
from packager.analysis.text_report import report_lines
from packager.errors import InputError, UnsupportedError, UsageError
from tests.support.mp4 import FIRST_IV, H264, KID, box, encode, encrypt, movie, probe
from tests.support.shared import shared

HEVC = "-c:v libx265 -preset ultrafast -x265-params keyint=10:scenecut=0:log-level=none"
AV1 = "-c:v libsvtav1 -preset 12 -g 10 -svtav1-params pred-struct=1"


@pytest.fixture
def plain(tmp_path):
    return encode(tmp_path / "a.mp4", f"{H264} -movflags faststart")


@pytest.mark.parametrize(
    ("options", "key"), [(H264, "IDR"), (HEVC, "IDR_N_LP"), (AV1, "SEQUENCE_HEADER")]
)
async def test_picture_types_are_those_that_ffmpeg_decodes(tmp_path, options, key):
    path = encode(tmp_path / "a.mp4", options)
    report = await inspect(path, samples=True)
    rows = report["tracks"][0]["samples"]
    shown = [row["picture"] for row in sorted(rows, key=lambda row: row["pts"])]
    with av.open(path) as container:
        assert shown == ["?IPB"[frame.pict_type] for frame in container.decode(video=0)]
    assert key in rows[0]["units"]
    assert not report["faults"]


@pytest.mark.parametrize("name", ["evc/gen_xeve_baseline_lowdelay.mp4", "lcevc/dual_track_enh.mp4"])
async def test_sync_samples_of_evc_and_lcevc_are_idr_pictures(name):
    rows = (await inspect(shared(f"media/{name}"), samples=True))["tracks"][0]["samples"]
    assert [row["units"][-1] for row in rows] == ["IDR" if r["sync"] else "NON_IDR" for r in rows]


async def test_a_raw_stream(tmp_path):
    path = encode(tmp_path / "a.h264", H264)
    (track,) = (await inspect(path, segment_duration=0.8))["tracks"]
    types = "".join(frame["pict_type"] for frame in probe(path, "frames"))
    assert [gop["pictures"] for gop in track["gops"]] == [types[:10], types[10:20], types[20:]]
    assert [segment["sample_count"] for segment in track["segments"]] == [20, 10]
    sps, pps = track["parameter_sets"]
    level = probe(path, "streams")[0]["level"]
    assert (sps["fields"]["level_idc"], pps["type"]) == (level, "PPS")
    assert track["descriptions"][0]["codecs"] == f"avc1.6400{level:02x}"
    (slow,) = (await inspect(path, frame_rate="5"))["tracks"]
    assert slow["duration"] == 6 * slow["timescale"]


async def test_a_raw_stream_with_no_pictures_is_a_fault(tmp_path):
    (tmp_path / "a").write_bytes(b"\0\0\1\x09\x10" * 9)
    report = await inspect(tmp_path / "a", format="h264")
    assert "no H.264 pictures" in report["faults"][0]["cause"]


async def test_all_before_the_cut_is_shown(plain):
    data = plain.read_bytes()
    plain.write_bytes(data[: len(data) // 2])
    report = await inspect(plain, samples=True)
    assert [fault["path"] for fault in report["faults"]] == ["mdat", "moov/trak/mdia/minf/stbl"]
    rows = report["tracks"][0]["samples"]
    assert (len(rows), "units" in rows[0], "units" in rows[-1]) == (30, True, False)
    plain.write_bytes(data[: data.index(b"stts") + 6])
    text = "\n".join(report_lines(await inspect(plain)))
    assert "width=96 height=64" in text
    assert "FAULT: the size is 24, and stbl has only 10 bytes left" in text


async def test_the_table_of_samples_is_bounded(plain):
    report = await inspect(plain, samples=True, max_samples=7)
    assert len(report["tracks"][0]["samples"]) == 7
    assert "--max-samples" in report["notes"][0]


async def test_a_segment_with_and_without_its_init_segment(tmp_path):
    encode(tmp_path / "a.mpd", f"{H264} -f dash -seg_duration 0.4")
    segment = tmp_path / "chunk-stream0-00002.m4s"
    alone = await inspect(segment, samples=True)
    assert (alone["tracks"][0]["sample_count"], alone["faults"]) == (10, [])
    assert "--init" in alone["notes"][0]
    (track,) = (await inspect(segment, samples=True, init=tmp_path / "init-stream0.m4s"))["tracks"]
    assert track["samples"][0]["units"] == ["IDR"]
    assert track["segments"][0]["dts"] == 0.4 * track["timescale"]


async def test_encryption_by_shaka_packager(plain):
    (track,) = (await inspect(encrypt(plain), samples=True))["tracks"]
    assert (track["entries"], track["formats"]) == (["encv"], ["avc1"])
    for index, row in enumerate(track["samples"]):
        found = row["encryption"]
        assert (found["kid"], int(found["initialization_vector"], 16)) == (KID, FIRST_IV + index)
        assert sum(sum(part.values()) for part in found["subsamples"]) == row["size"]


def _tags(page):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


async def test_text_from_a_file_stays_text(tmp_path):
    evil = "</pre><script>x</script>\x1b[31m\u202e\n".encode() + b"\xff"
    path = tmp_path / "<img src=x>\x1b.mp4"
    path.write_bytes(movie(box("<b>\x9b"), after=box("kind", 0, evil), handler=b"<i>\x07"))
    report = await inspect(path, samples=True)
    text = "".join(report_lines(report))
    assert text.isprintable()
    assert r"<script>x</script>\x1b[31m\u202e\n\xff" in text
    tags = [tag for tag, _ in _tags(report_page(report))]
    assert not {"img", "b", "i"} & set(tags)
    assert tags.count("script") == 2  # the boxes, and the page's own


async def test_wrong_calls_and_inputs(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("Some words, and no media.")
    for name in ("missing", "empty", "."):
        with pytest.raises(InputError):
            await inspect(tmp_path / name)
    for path in (
        tmp_path / "text",
        encode(tmp_path / "a.ts", H264),
        encode(tmp_path / "a.mkv", H264),
    ):
        with pytest.raises(UnsupportedError, match="neither an MP4"):
            await inspect(path)
    with pytest.raises(UsageError, match="frame rate"):
        await inspect(tmp_path / "text", frame_rate="1/0")
