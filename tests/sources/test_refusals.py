"""Inputs that cannot be packaged, and what is said of them."""

import re
import subprocess
from base64 import b64encode

import pytest

import packager
from packager import Input
from tests.sources.test_input_io import serving
from tests.sources.test_losses import WAYS, given
from tests.support.presentation import assert_same, clip, ffmpeg, pictures, run, seen, stored
from tests.support.shared import shared, tool

KEY = "00112233445566778899aabbccddeeff"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("clear") / "clear.mp4", 4)


def shaka(folder, *arguments, lead=1):
    keys = ["--enable_raw_key_encryption", "--keys", f"key_id={KEY}:key={KEY}"]
    command = [tool("packager"), *arguments, *keys, "--segment_duration=1", f"--clear_lead={lead}"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=60)


def assert_refused(path, tmp_path, ways=WAYS):
    for way in ways:
        with given(path, way) as location, pytest.raises(packager.UnsupportedError) as caught:
            run(location, tmp_path / "out")
        assert " encrypted, and " in str(caught.value)
        assert not stored(tmp_path / "out")


@pytest.mark.parametrize("options", ["", "-vn", "-movflags faststart"])
def test_an_encrypted_plain_mp4_is_refused(source, options, tmp_path):
    keys = f"-encryption_scheme cenc-aes-ctr -encryption_key {KEY} -encryption_kid {KEY}"
    assert_refused(ffmpeg("-i", source, "-c copy", keys, options, tmp_path / "in.mp4"), tmp_path)


@pytest.mark.parametrize("stream", ["video", "audio"])
@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_fragments_with_a_clear_lead_are_refused(source, scheme, stream, tmp_path):
    shaka(tmp_path, f"in={source},stream={stream},out=in.mp4", f"--protection_scheme={scheme}")
    assert_refused(tmp_path / "in.mp4", tmp_path)


def test_encrypted_webm_is_refused(tmp_path):
    clear = ffmpeg(pictures(3), "-c:v libsvtav1 -g 25", tmp_path / "clear.mp4")
    shaka(tmp_path, f"in={clear},stream=video,out=in.webm")
    assert_refused(tmp_path / "in.webm", tmp_path)


@pytest.mark.parametrize(("stream", "suffix"), [("video", "ts"), ("audio", "ts"), ("audio", "aac")])
def test_sample_aes_is_refused(source, stream, suffix, tmp_path):
    shaka(tmp_path, f"in={source},stream={stream},segment_template=$Number$.{suffix}")
    assert_refused(tmp_path / f"3.{suffix}", tmp_path)
    if suffix == "ts":
        joined = b"".join((tmp_path / f"{number}.ts").read_bytes() for number in (1, 2, 3, 4))
        (tmp_path / "lead.ts").write_bytes(joined)
        assert_refused(tmp_path / "lead.ts", tmp_path)


@pytest.mark.parametrize("start", [0, 0.5])
def test_scrambled_video_is_refused_and_its_clear_audio_can_be_had(source, start, tmp_path):
    path = ffmpeg("-i", source, "-c copy", tmp_path / "in.ts")
    data = bytearray(path.read_bytes())
    for at in range(int(len(data) // 188 * start) * 188, len(data), 188):
        if int.from_bytes(data[at + 1 : at + 3]) & 0x1FFF == 0x100:
            payload = at + 4 + (1 + data[at + 4] if data[at + 3] & 0x20 else 0)
            data[at + 3] |= 0x80
            data[payload : at + 188] = bytes(byte ^ 0x5A for byte in data[payload : at + 188])
    path.write_bytes(data)
    assert_refused(path, tmp_path)
    with pytest.raises(packager.UnsupportedError, match=r"clear tracks with --tracks 1$"):
        run(path, tmp_path / "out")
    for way in WAYS:
        with given(path, way) as location:
            report = run(Input(location, tracks="1"), tmp_path / "audio", strict=True)
        assert [track.kind for track in report.tracks] == ["audio"]


def test_flv_with_filtered_tags_is_refused(source, tmp_path):
    path = ffmpeg("-i", source, "-c copy", tmp_path / "in.flv")
    data, at = bytearray(path.read_bytes()), 13
    while at < len(data):
        data[at] |= 0x20 * (data[at] == 9 and at > len(data) // 2)
        at += 15 + int.from_bytes(data[at + 1 : at + 4])
    path.write_bytes(data)
    assert_refused(path, tmp_path)


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_our_own_encrypted_output_is_refused(source, scheme, tmp_path):
    options = {"key": f"{KEY}:{KEY}", "encrypt": scheme}
    run(source, tmp_path / "own", **options)
    run(source, tmp_path / "own.mp4", **options)
    assert_refused(tmp_path / "own.mp4", tmp_path)
    assert_refused(tmp_path / "own/master.m3u8", tmp_path, ("file", "url"))


def test_hls_is_read_only_if_its_key_can_be_had(source, tmp_path):
    (tmp_path / "key").write_bytes(bytes.fromhex(KEY))
    (tmp_path / "info").write_text(f"key\n{tmp_path / 'key'}\n")
    options = ("-c copy -hls_playlist_type vod -hls_key_info_file", tmp_path / "info")
    playlist = ffmpeg("-i", source, *options, tmp_path / "in.m3u8")
    with serving(tmp_path) as url:
        assert not run(f"{url}/in.m3u8", tmp_path / "read").damaged
    assert_same(ffmpeg("-i", source, "-c copy", tmp_path / "clear.ts"), tmp_path / "read")
    (tmp_path / "key").unlink()
    assert_refused(playlist, tmp_path, ("file", "url"))


def test_a_key_in_a_data_url_is_used(source, tmp_path):
    key = tmp_path / "key"
    key.write_bytes(bytes.fromhex(KEY))
    uri = f"data:application/octet-stream;base64,{b64encode(key.read_bytes()).decode()}"
    (tmp_path / "info").write_text(f"{uri}\n{key}\n")
    options = ("-c copy -hls_playlist_type vod -hls_key_info_file", tmp_path / "info")
    run(ffmpeg("-i", source, *options, tmp_path / "in.m3u8"), tmp_path / "read", strict=True)
    assert_same(ffmpeg("-i", source, "-c copy", tmp_path / "clear.ts"), tmp_path / "read")


@pytest.mark.parametrize("lead", [0, 1])
def test_a_playlist_of_sample_aes_transport_streams_is_refused(source, lead, tmp_path):
    stream = f"in={source},stream=video,segment_template=$Number$.ts,playlist_name=v.m3u8"
    (tmp_path / "key").write_bytes(bytes.fromhex(KEY))
    shaka(tmp_path, stream, "--hls_master_playlist_output=m.m3u8", "--hls_key_uri=key", lead=lead)
    assert_refused(tmp_path / "m.m3u8", tmp_path, ("file", "url"))


def test_a_playlist_of_cbcs_fragments_is_read_if_it_gives_its_key(source, tmp_path):
    run(Input(source, tracks="video"), tmp_path / "own", key=f"{KEY}:{KEY}", encrypt="cbcs")
    (tmp_path / "key").write_bytes(bytes.fromhex(KEY))
    path = tmp_path / "own/video1/media.m3u8"
    path.write_text(re.sub("(METHOD=SAMPLE-AES),.*", r'\1,URI="/key"', path.read_text()))
    with serving(tmp_path) as url:
        run(f"{url}/own/video1/media.m3u8", tmp_path / "read.mp4", strict=True)
    assert [p.digest for p in seen(tmp_path / "read.mp4")] == [p.digest for p in seen(source)]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("options", "cut", "cause"),
    [
        ("", lambda data: data[: len(data) // 2], "no moov box.*cut short"),
        ("-movflags faststart", lambda data: data[:300], "cut short inside its moov"),
        ("-movflags cmaf", lambda data: data[data.index(b"moof") - 4 :], "its init segment"),
    ],
)
def test_an_mp4_without_its_moov_is_told_so(source, options, cut, cause, way, tmp_path):
    path = ffmpeg("-i", source, "-c copy", options, tmp_path / "in.mp4")
    path.write_bytes(cut(path.read_bytes()))
    with given(path, way) as location, pytest.raises(packager.InputError, match=cause) as caught:
        run(location, tmp_path / "out")
    assert "--format" not in str(caught.value)


def test_encoding_is_not_advised_without_a_decoder(tmp_path):
    path = tmp_path / "in.mp4"
    path.write_bytes(shared("cases/codecs/ac4.mp4").read_bytes().replace(b"ac-4", b"zzzz"))
    with pytest.raises(packager.UnsupportedError, match="cannot carry") as caught:
        run(path, tmp_path / "out")
    assert "--encode-audio" not in str(caught.value)


@pytest.mark.parametrize("name", ["in.au", "in.wav", "in.wma"])
def test_encoding_works_where_it_is_advised(source, name, tmp_path):
    path = ffmpeg("-i", source, "-vn", tmp_path / name)
    with pytest.raises(packager.UnsupportedError, match="--encode-audio"):
        run(path, tmp_path / "out")
    assert run(path, tmp_path / "out", encode_audio=True).tracks[0].codecs == "mp4a.40.2"


@pytest.mark.parametrize("way", WAYS)
def test_the_clear_track_of_an_mp4_can_be_had(source, way, tmp_path):
    path = ffmpeg("-i", source, "-c copy -movflags faststart", tmp_path / "in.mp4")
    path.write_bytes(path.read_bytes().replace(b"mp4a", b"enca", 1))
    with given(path, way) as location, pytest.raises(packager.UnsupportedError, match="--tracks 0"):
        run(location, tmp_path / "out.mp4")
    with given(path, way) as location:
        run(Input(location, tracks="0"), tmp_path / "out.mp4", strict=True)
    assert [p.digest for p in seen(tmp_path / "out.mp4")] == [p.digest for p in seen(source)]
