"""Tracks in codecs that the table lacks: skipped aloud, or carried on request."""

import io
import json

import pytest

import packager
from tests.support.encryption import KEYS, SECRETS, ffmpeg_hashes, one_file, samples_of
from tests.support.mp4 import encode
from tests.support.output import cmafpack
from tests.support.presentation import run
from tests.support.validation import found


@pytest.mark.parametrize(
    ("name", "options"), [("a.webm", "-c:v libvpx"), ("a.ts", "-c:v mpeg2video -c:a aac")]
)
def test_skipping_the_only_video(tmp_path, out, name, options):
    source = encode(tmp_path / name, options, audio=True)
    done = cmafpack("package", source, "-o", out)
    assert done.returncode == 0 and f"NO VIDEO from {source}".encode() in done.stdout
    assert b"--carry-unknown" not in done.stderr
    told = json.loads(cmafpack("package", source, "-o", out, "--json").stdout)
    assert told["video_skipped"] == [str(source)]
    with pytest.raises(packager.UnsupportedError, match=r"only video, unless --tracks"):
        run(source, out, strict=True)
    assert run(packager.Input(source, tracks="audio"), out, strict=True).video_skipped == ()


def test_a_second_video_is_only_warned_of(tmp_path, out):
    source = encode(tmp_path / "a.mkv", "-map 0 -map 0 -c:v:0 libvpx -c:v:1 libx264")
    report = run(source, out, strict=True)
    assert (len(report.warnings), report.video_skipped) == (1, ())


def stored(path):
    return [(sample.read(), sample.is_sync) for sample in samples_of(path)]


@pytest.mark.parametrize(
    ("name", "options", "string"),
    [
        ("a.mp4", "-c:v mpeg4 -g 10", "mp4v.20.1"),
        ("a.mp4", "-c:v mpeg2video -g 10 -bf 2", "mp4v.61"),
        ("a.mp4", "-c:v mpeg4 -g 10 -bf 2 -movflags frag_keyframe+delay_moov", "mp4v.20.241"),
        ("a.mov", "-c:v prores", "apcn"),
        ("a.m4a", "-vn -c:a alac", "alac"),
        ("a.mp4", "-vn -c:a truehd -ar 96000 -strict -2", "mlpa"),
    ],
)
@pytest.mark.parametrize("piped", [False, True])
def test_the_advice_to_carry_a_track_works(tmp_path, out, name, options, string, piped):
    kind = "audio" if "-vn" in options else "video"
    path = encode(tmp_path / name, options, audio=kind == "audio")

    def attempt(**more):
        source = io.BytesIO(path.read_bytes()) if piped else path
        return run(source, out, segment_duration="0.4", **more)

    with pytest.raises(packager.UnsupportedError, match=r"without.* --carry-unknown$"):
        attempt()
    report = attempt(carry_unknown=True, strict=True)
    assert (report.tracks[0].codecs, report.warnings) == (string, ())
    assert report.tracks[0].segments > 1
    result = one_file(out, f"{kind}1")
    assert stored(result) == stored(path)
    assert bytes(samples_of(result)[0].entry) == bytes(samples_of(path)[0].entry)
    assert ffmpeg_hashes(result, kind) == ffmpeg_hashes(path, kind)
    times = [[s.pts / s.track.timescale for s in samples_of(each)] for each in (path, result)]
    assert [t - times[0][0] for t in times[0]] == pytest.approx([t - times[1][0] for t in times[1]])
    assert found(out / "manifest.mpd", "error") == set()


def test_known_tracks_are_parsed_beside_it_and_a_title_can_be_read_again(tmp_path, out):
    source = encode(tmp_path / "a.mp4", "-c:v mpeg4 -c:a aac", audio=True)
    run(source, tmp_path / "title", carry_unknown=True)
    report = run(tmp_path / "title" / "manifest.mpd", out, carry_unknown=True)
    assert [track.codecs for track in report.tracks] == ["mp4v.20.1", "mp4a.40.2"]
    assert ffmpeg_hashes(one_file(out, "video1"), "video") == ffmpeg_hashes(source, "video")


def test_only_carried_audio_can_be_encrypted(tmp_path, out):
    source = encode(tmp_path / "a.mp4", "-c:v mpeg4 -c:a alac", audio=True)
    options = {"carry_unknown": True, "encrypt": "cbcs", "key": KEYS[0]}
    with pytest.raises(packager.UnsupportedError, match="unknown video cannot be encrypted"):
        run(source, out, **options)
    run(packager.Input(source, tracks="audio"), out, **options)
    heard = ffmpeg_hashes(one_file(out, "audio1"), "audio", SECRETS[0], copy=True)
    assert heard == ffmpeg_hashes(source, "audio", copy=True)


def test_pcm_is_not_offered(tmp_path, out):
    source = encode(tmp_path / "a.mov", "-vn -c:a pcm_s16le", audio=True)
    with pytest.raises(packager.UnsupportedError, match=r"without --encode-audio$"):
        run(source, out, carry_unknown=True)


def test_a_damaged_entry_is_not_offered(tmp_path, out):
    source = encode(tmp_path / "a.mp4", "-c:v mpeg4")
    source.write_bytes(source.read_bytes().replace(b"\0\0\0\x10pasp", b"\0\0\1\x10pasp"))
    with pytest.raises(packager.UnsupportedError, match=r"cannot carry$"):
        run(source, out)


def test_dolby_visions_entry_for_av1_is_not_unknown(tmp_path, out):
    source = encode(tmp_path / "a.mp4", "-c:v libsvtav1 -preset 12")
    source.write_bytes(source.read_bytes().replace(b"av01", b"dav1"))
    (track,) = run(source, out).tracks
    assert track.codecs.startswith("av01.0.") and track.samples == 30
