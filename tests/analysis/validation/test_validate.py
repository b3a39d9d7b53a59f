"""The command and the call, on our output, on others', and on damaged files."""

import asyncio
import json
import re
import subprocess
from random import Random

import pytest

import packager
from packager.analysis.validation.listing import rule_tables
from packager.analysis.validation.rule import all_rules
from packager.cli import main
from packager.errors import InputError
from tests.support import avc, hevc_writer, mp4
from tests.support.shared import ROOT, media, shared, tool
from tests.support.validation import LAYOUTS, Mp4, found, output, report

#: Enhancement layers, which are packaged only beside their base.
NOT_ALONE = ("dual_track_enh.lvc", "dual_track_enh.mp4")
FOLDERS = ("avc", "hevc", "av1", "vvc", "evc", "lcevc", "layered", "audio", "text", "containers")


@pytest.mark.parametrize("name", [n for n in media(*FOLDERS) if not n.endswith(NOT_ALONE)])
def test_our_output_has_no_error(tmp_path, name):
    for layout, options in LAYOUTS.items():
        out = tmp_path / layout
        asyncio.run(packager.package([shared(name)], out, **options))
        # Subtitles alone make no variant, and so no multivariant playlist.
        playlist = "text1/media.m3u8" if name.startswith("media/text") else "master.m3u8"
        for path in [out / "manifest.mpd", out / playlist] if out.is_dir() else [out]:
            result = report(path)
            assert [f for f in result["findings"] if f["severity"] == "error"] == []
            assert result["checked"]["samples"] or path.name == "media.m3u8"  # WebVTT


def test_ffmpeg_misorders_raw_b_frames(tmp_path):
    """A raw stream has no times, and FFmpeg gives each picture its decode time (14496-15 4.6)."""
    (tmp_path / "raw.h264").write_bytes(avc.x264())
    command = [tool("ffmpeg"), "-v", "error", "-i", "raw.h264", "-c", "copy", "copy.mp4"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "composition-order" in found(tmp_path / "copy.mp4", "error")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", ""),
        ("a.mpd", "-seg_duration 0.4"),
        ("a.mpd", "-seg_duration 0.4 -single_file 1"),
        ("a.m3u8", "-hls_time 1 -hls_segment_type mpegts"),
    ],
)
def test_what_ffmpeg_encodes_has_no_error(tmp_path, name, options):
    assert not found(mp4.encode(tmp_path / name, f"{mp4.H264} {options}", audio=True), "error")


def test_protected_samples_are_not_parsed(tmp_path):
    result = report(mp4.encrypt(mp4.encode(tmp_path / "a.mp4", mp4.H264)))
    # Shaka Packager keeps the brand isom, against 14496-12 8.8.7.1.
    assert {finding["id"] for finding in result["findings"]} <= {"brand-too-early"}
    assert result["checked"]["samples"] == 30
    assert result["notes"] == ["protected samples were not compared with their bitstream"]


def test_pictures_not_for_output(tmp_path):
    """Rule "non-output-shown", 14496-15 8.4.9. x265 never clears pic_output_flag, so we do."""
    w, path = hevc_writer, tmp_path / "out.mp4"
    shown, hidden = (w.picture(w.TRAIL_R, 1, [0], shown=flag) for flag in (True, False))
    sets = [w.vps(), w.sps(), w.pps(output_flag=True)]
    pictures = [w.picture(w.IDR_N_LP, shown=True), shown, w.picture(w.TRAIL_R, 2, [1], shown=True)]
    (tmp_path / "in.hevc").write_bytes(w.annexb(sets + pictures))
    asyncio.run(packager.package(tmp_path / "in.hevc", path))
    assert not found(path)
    path.write_bytes(path.read_bytes().replace(shown, hidden))
    assert found(path) == {"non-output-shown"}


def test_command(tmp_path_factory, capsys):
    path = output(tmp_path_factory, "avc/plain.mp4")
    assert main(["validate", str(path)]) == 0
    assert "0 errors and 0 warnings, in 36 samples" in capsys.readouterr().out
    Mp4(path).set("mvhd", version=1).save()
    assert main(["validate", str(path)]) == 0
    assert "warning version-needless (14496-12 6.2.2)" in capsys.readouterr().out
    Mp4(path).drop("stss").save()
    assert main(["validate", str(path), "--json"]) == 1
    result = json.loads(capsys.readouterr().out)
    assert result == asyncio.run(packager.validate(path))
    finding = result["findings"][0]
    assert (finding["id"], finding["count"], len(finding["cases"])) == ("avc-sync", 33, 3)
    assert finding["cases"][0]["sample"] == 2
    assert main(["validate", str(path.with_name("absent"))]) == 1


def test_text_stays_text(tmp_path, capsys):
    (tmp_path / "a.m3u8").write_text("#EXTM3U\n#EXTINF:1,\nx\x1b[2J\u202ey\n")
    assert main(["validate", str(tmp_path / "a.m3u8")]) == 1
    out = capsys.readouterr().out
    assert r"x\x1b[2J\u202ey" in out and "\x1b" not in out


@pytest.mark.parametrize("size", [0, 1, 7, 1 << 30])
def test_damage_has_its_path_and_offset(tmp_path_factory, size):
    path = output(tmp_path_factory, "avc/plain.mp4")
    at, data = Mp4(path)["stsz"].span.offset, bytearray(path.read_bytes())
    data[at : at + 4] = size.to_bytes(4)
    path.write_bytes(data)
    (case, *_) = next(f["cases"] for f in report(path)["findings"] if f["id"] == "box-damaged")
    assert (case["box"], case["offset"]) == ("moov/trak/mdia/minf/stbl/stsz", at)


def test_billions_of_samples_are_not_walked(tmp_path_factory):
    path = output(tmp_path_factory, "avc/fragments.mp4")
    columns = ("sample_size", "sample_flags", "sample_duration", "sample_composition_time_offset")
    Mp4(path).set("trun", sample_count=2**32 - 1, **dict.fromkeys(columns)).save()
    assert "more than the file has bytes for" in str(report(path))


@pytest.mark.parametrize(
    "name",
    [
        *("avc/plain.mp4", "hevc/fragments.mp4", "hdr/fragments.mp4", "aac/plain.mp4"),
        *("open/on-demand/video1/media.mp4", "avc/segments/manifest.mpd"),
        *("avc/on-demand/manifest.mpd", "avc/on-demand/video1/media.m3u8"),
    ],
)
def test_damage_is_a_finding(tmp_path_factory, name):
    path, random = output(tmp_path_factory, name), Random(name)
    whole = path.read_bytes()
    assert all(found(cut(path, whole, at), "error") for at in (20, len(whole) // 2 - 1))
    for _ in range(40):
        data = bytearray(whole)
        for _ in range(3):
            data[random.randrange(8, min(len(data), 1500))] = random.choice(b"\0\1\xff09")
        path.write_bytes(data)
        json.dumps(report(path))


def cut(path, data, size):
    path.write_bytes(data[:size] if path.suffix != ".m3u8" else data[:size] + b"\n#EXTINF:1,")
    return path


async def test_other_files_are_refused(tmp_path):
    (tmp_path / "raw").write_bytes(avc.x264())
    with pytest.raises(InputError, match="neither an MP4 file"):
        await packager.validate(tmp_path / "raw")


def test_the_docs_list_the_rules():
    """To renew the list: python -m packager.analysis.validation.listing docs/validation.md"""
    assert (ROOT / "docs/validation.md").read_text().endswith("## Rules\n\n" + rule_tables())


def test_each_rule_is_named_by_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert {rule.id for rule in all_rules()} - set(re.findall(r'"([a-z0-9-]+)"', tests)) == set()
