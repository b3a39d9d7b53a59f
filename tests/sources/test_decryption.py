"""Encrypted inputs, opened with `--decrypt-key`."""

import subprocess

import pytest

import packager
from packager import Input
from tests.sources.test_losses import WAYS, given
from tests.support.encryption import KEYS, KIDS, SCHEMES, SECRETS, ffmpeg_hashes, leaks, one_file
from tests.support.output import cmafpack
from tests.support.presentation import assert_same, clip, ffmpeg, pictures, run, seen, sound, stored
from tests.support.shared import tool

WRONG = f"{KIDS[0]}:{SECRETS[7]}"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("clear") / "clear.mp4", 4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_title_with_rotation_and_a_clear_lead_is_opened(source, scheme, tmp_path):
    options = {"key": KEYS[:3], "key_rotation": 1, "clear_lead": 1, "segment_duration": 1}
    run(source, tmp_path / "a", encrypt=scheme, **options)
    for name in ("manifest.mpd", "master.m3u8"):
        report = run(Input(tmp_path / "a" / name, decrypt_key=KEYS[:3]), tmp_path / name[-3:])
        assert not report.warnings
        assert_same(source, tmp_path / name[-3:])
    path = tmp_path / "a/manifest.mpd"
    with pytest.raises(packager.UsageError, match=f"needs --decrypt-key .* {KIDS[2]}"):
        run(Input(path, decrypt_key=KEYS[:2]), tmp_path / "out")
    with pytest.raises(packager.UsageError, match=f"{KIDS[0]} is wrong"):
        run(Input(path, decrypt_key=[WRONG, *KEYS[1:3]]), tmp_path / "out")
    assert not (tmp_path / "out/manifest.mpd").exists()


def test_a_title_is_keyed_anew_and_no_key_is_shown_or_stored(source, tmp_path):
    run(source, tmp_path / "a", encrypt="cenc", key=[f"video={KEYS[0]}", f"audio={KEYS[1]}"])
    old = ["--decrypt-key", KEYS[0], "--decrypt-key", KEYS[1]]
    new = ["--encrypt", "cbcs", "--key", KEYS[2], "--json"]
    done = cmafpack("package", tmp_path / "a/manifest.mpd", *old, *new, "-o", tmp_path / "b")
    assert done.returncode == 0 and not leaks(done.stdout) and not leaks(done.stderr)
    assert not any(map(leaks, stored(tmp_path / "b").values()))
    assert not leaks(repr(Input(source, decrypt_key=KEYS[0])))
    opened = ffmpeg_hashes(one_file(tmp_path / "b", "video1"), "video", SECRETS[2])
    assert opened == ffmpeg_hashes(source, "video")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_fragments_of_shaka_packager_are_opened(source, scheme, tmp_path):
    keys = ["--enable_raw_key_encryption", "--keys", f"key_id={KIDS[0]}:key={SECRETS[0]}"]
    streams = [f"in={source},stream={kind},out={kind}.mp4" for kind in ("video", "audio")]
    options = [f"--protection_scheme={scheme}", "--clear_lead=1", "--segment_duration=1"]
    command = [tool("packager"), *streams, *keys, *options, "--hls_master_playlist_output=m.m3u8"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    run(Input(tmp_path / "m.m3u8", decrypt_key=KEYS[0]), tmp_path / "out", strict=True)
    assert_same(source, tmp_path / "out")
    with pytest.raises(packager.UnsupportedError, match=f"--decrypt-key .* {KIDS[0]}"):
        run(tmp_path / "m.m3u8", tmp_path / "out")
    for way in WAYS:
        with given(tmp_path / "video.mp4", way) as location:
            run(Input(location, decrypt_key=KEYS[0]), tmp_path / "out.mp4", strict=True)
        assert seen(tmp_path / "out.mp4") == seen(source)


@pytest.mark.parametrize("way", WAYS)
def test_a_plain_file_of_ffmpeg_is_opened(source, way, tmp_path):
    keys = f"-encryption_scheme cenc-aes-ctr -encryption_key {SECRETS[0]} -encryption_kid {KIDS[0]}"
    with given(ffmpeg("-i", source, "-c copy", keys, tmp_path / "in.mp4"), way) as location:
        run(Input(location, decrypt_key=KEYS[0]), tmp_path / "out", strict=True)
    assert_same(source, tmp_path / "out")


@pytest.mark.parametrize(
    "codec", ["aac", "ac3", "libopus", "flac", "libx265 -x265-params log-level=none", "libsvtav1"]
)
def test_a_wrong_key_is_found_out(codec, tmp_path):
    made = f"{pictures(0.4, '160x96')} -c:v" if codec[3:4] in ("x", "s") else f"{sound(1)} -c:a"
    # IVs are random, and one HEVC picture of noise in forty decodes. So there are five to try.
    clear = ffmpeg(made, codec, "-g 2 -bf 0" * ("x265" in codec), tmp_path / "clear.mp4")
    for scheme in SCHEMES:
        run(clear, tmp_path / "in.mp4", encrypt=scheme, key=KEYS[0])
        assert not run(Input(tmp_path / "in.mp4", decrypt_key=KEYS[0]), tmp_path / "a.mp4").warnings
        assert_same(clear, tmp_path / "a.mp4")
        with pytest.raises(packager.UsageError, match="is wrong"):
            run(Input(tmp_path / "in.mp4", decrypt_key=WRONG), tmp_path / "b.mp4")


def test_the_key_of_aes_128_may_be_given(source, tmp_path):
    (tmp_path / "key").write_bytes(bytes.fromhex(SECRETS[0]))
    (tmp_path / "info").write_text(f"gone\n{tmp_path / 'key'}\n")
    options = ("-c copy -hls_playlist_type vod -hls_key_info_file", tmp_path / "info")
    playlist = ffmpeg("-i", source, *options, tmp_path / "in.m3u8")
    run(Input(playlist, decrypt_key=KEYS[0]), tmp_path / "out", strict=True)
    assert_same(ffmpeg("-i", source, "-c copy", tmp_path / "clear.ts"), tmp_path / "out")
    with pytest.raises(packager.InputError, match="the key does not fit"):
        run(Input(playlist, decrypt_key=WRONG), tmp_path / "out")
    ffmpeg("-i", source, "-c copy -vn -hls_playlist_type vod", tmp_path / "clear.m3u8")
    variants = (f"#EXT-X-STREAM-INF:BANDWIDTH=1\n{name}.m3u8\n" for name in ("in", "clear"))
    (tmp_path / "both.m3u8").write_text("".join(["#EXTM3U\n", *variants]))
    with pytest.raises(packager.UnsupportedError, match=r"--decrypt-key.* --tracks 1$"):
        run(tmp_path / "both.m3u8", tmp_path / "out")
    assert not run(Input(tmp_path / "both.m3u8", tracks="1"), tmp_path / "audio").warnings
