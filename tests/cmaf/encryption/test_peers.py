"""Our encryption, as FFmpeg and Shaka Packager undo it, and theirs as we do."""

import asyncio
from functools import cache
from itertools import accumulate

import pytest

import packager
from tests.support import vvc
from tests.support.encryption import (
    KEYS,
    KIDS,
    SCHEMES,
    SECRETS,
    ffmpeg_hashes,
    keyings,
    kids_of,
    one_file,
    samples_of,
    shaka_decrypt,
    shaka_encrypt,
)
from tests.support.presentation import LAYOUTS, clip, ffmpeg, lay_out, pictures, run, sound

NOISY = "-vf noise=alls=12:allf=t"
#: Several slices or tiles, weighted prediction and B pictures make headers of many lengths.
VIDEO = {
    "h264": "-c:v libx264 -preset fast -g 10 -x264-params slices=3:weightp=2",
    "hevc": "-c:v libx265 -preset veryfast -x265-params keyint=10:slices=2:open-gop=0:log-level=0",
    "av1": "-c:v libsvtav1 -preset 12 -g 10 -svtav1-params tile-columns=1:tile-rows=1",
}
AUDIO = {
    "aac": "-c:a aac",
    "ac3": "-c:a ac3",
    "eac3": "-c:a eac3",
    "mp3": "-c:a libmp3lame",
    "opus": "-c:a libopus",
    "flac": "-c:a flac",
}
each_scheme = pytest.mark.parametrize("scheme", SCHEMES)
each_codec = pytest.mark.parametrize("codec", [*VIDEO, *AUDIO])


def kind_of(codec):
    return "video" if codec in VIDEO else "audio"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Give a codec's source, and what we make of it under a scheme or under "none"."""

    @cache
    def source(codec):
        path = tmp_path_factory.mktemp(codec) / "source.mp4"
        if codec in VIDEO:
            return ffmpeg(pictures(0.8, "256x144"), NOISY, VIDEO[codec], path)
        return ffmpeg(sound(0.8), AUDIO[codec], path)

    @cache
    def make(codec, scheme=None):
        if scheme is None:
            return source(codec)
        out = source(codec).with_name(scheme)
        key = None if scheme == "none" else KEYS[0]
        run(source(codec), out, encrypt=scheme, key=key, segment_duration=0.4)
        return one_file(out, f"{kind_of(codec)}1")

    return make


def contents(file):
    return [sample.read() for sample in samples_of(file)]


def extracted(path, **options):
    out = path.with_name("extracted")
    asyncio.run(packager.extract(path, out, **options))
    return out.read_bytes()


def spans(subsamples):
    """Return the start and the end of each protected range."""
    ends = accumulate(map(sum, subsamples))
    return [(end - size, end) for (_, size), end in zip(subsamples, ends, strict=True) if size]


def assert_valid(path, but="", breaks=()):
    findings = asyncio.run(packager.validate(path))["findings"]
    errors = [each for each in findings if each["severity"] == "error" and each["id"] != but]
    assert [each["id"] for each in errors] == list(breaks), errors


@each_scheme
@each_codec
def test_ffmpeg_decrypts_ours(made, codec, scheme):
    kind, ours, clear = kind_of(codec), made(codec, scheme), made(codec, "none")
    # FFmpeg trims the sound of a plain file by its edit list, and not that of fragments.
    frames = ffmpeg_hashes(made(codec) if kind == "video" else clear, kind)
    assert len(frames) > 5
    assert ffmpeg_hashes(ours, kind, SECRETS[0]) == frames
    pairs = list(zip(contents(ours), contents(clear), strict=True))
    assert all(a != b for a, b in pairs if len(b) > 300)


@each_scheme
@pytest.mark.parametrize("codec", [*VIDEO, *sorted(AUDIO.keys() - {"mp3"})])  # it cannot read that
def test_shaka_decrypts_ours(made, codec, scheme):
    kind = kind_of(codec)
    decrypted = shaka_decrypt(made(codec, scheme), kind)
    assert contents(decrypted) == contents(made(codec, "none"))
    if kind == "video":
        assert ffmpeg_hashes(decrypted, kind) == ffmpeg_hashes(made(codec), kind)


@each_scheme
@each_codec
def test_we_decrypt_ours_and_find_no_error(made, codec, scheme):
    assert extracted(made(codec, scheme), key=KEYS[0]) == extracted(made(codec, "none"))
    assert_valid(made(codec, scheme))


@each_scheme
@pytest.mark.parametrize("codec", [*VIDEO, "aac", "eac3"])
def test_shaka_has_the_same_ranges_and_we_decrypt_it(made, codec, scheme):
    """23001-7 9.5.2, and the AV1 binding 4.1."""
    clear = made(codec, "none")
    theirs = shaka_encrypt(clear, kind_of(codec), scheme)
    ranges = [row[2] for row in keyings(made(codec, scheme))]
    shakas = [row[2] for row in keyings(theirs)]
    breaks = []
    if scheme == "cbcs" or codec in AUDIO:
        assert ranges == shakas
    else:  # it may leave the bytes that fill no block at the end, where we do at the start
        whole = [spans(row[2]) for row in keyings(made(codec, "cbcs"))]
        blocks = [[(a, b, (b - a) & -16) for a, b in row if b - a >= 16] for row in whole]
        at_end = [[(end - size, end) for _, end, size in row] for row in blocks]
        at_start = [[(start, start + size) for start, _, size in row] for row in blocks]
        assert list(map(spans, ranges)) == at_end
        assert list(map(spans, shakas)) in (at_end, at_start)
        if codec == "av1" and list(map(spans, shakas)) != at_end:
            breaks = ["av1-protected-tiles"]
    assert max(map(len, ranges)) > 1 or codec in AUDIO
    assert extracted(theirs, key=KEYS[0]) == extracted(clear)
    assert_valid(theirs, "brand-too-early", breaks)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("cens", ""),
        ("cbc1", ""),
        ("cbcs", "--crypt_byte_block=5 --skip_byte_block=5"),
        ("cenc", "--iv=0102030405060708f1f2f3f4f5f6f7f8"),
        ("cbcs", "--clear_lead=0.3 --segment_duration=0.4"),
    ],
)
def test_we_decrypt_what_we_would_not_write(made, scheme, options):
    clear = made("h264", "none")
    theirs = shaka_encrypt(clear, "video", scheme, *options.split())
    assert ffmpeg_hashes(extracted_file(theirs), "video") == ffmpeg_hashes(clear, "video")


def extracted_file(path):
    out = path.with_suffix(".h264")
    asyncio.run(packager.extract(path, out, key=KEYS[0]))
    return out


def test_we_decrypt_ffmpegs_plain_file(made):
    options = f"-encryption_scheme cenc-aes-ctr -encryption_key {SECRETS[0]}"
    out = made("h264").with_name("ffmpeg.mp4")
    ffmpeg("-i", made("h264"), f"-c copy {options} -encryption_kid {KIDS[0]}", out)
    assert extracted(out, key=KEYS[0]) == extracted(made("h264"))


def test_we_decrypt_a_file_with_senc_alone(made, tmp_path):
    data = made("h264", "cenc").read_bytes().replace(b"saiz", b"free").replace(b"saio", b"free")
    (tmp_path / "bare.mp4").write_bytes(data)
    assert extracted(tmp_path / "bare.mp4", key=KEYS[0]) == extracted(made("h264", "none"))


def test_extract_names_the_key_that_it_lacks(made):
    with pytest.raises(packager.UsageError, match=KIDS[0]):
        extracted(made("h264", "cbcs"), key=KEYS[1])


@each_scheme
def test_the_ffmpeg_command_decrypts_ours(made, tmp_path, scheme):
    out = tmp_path / "out.mp4"
    ffmpeg(f"-decryption_key {SECRETS[0]} -i", made("h264", scheme), "-c copy", out)
    assert ffmpeg_hashes(out, "video") == ffmpeg_hashes(made("h264"), "video")


@each_scheme
def test_ffmpeg_decrypts_vvc(tmp_path, scheme):
    source = vvc.stream("DCI_A")
    run(source, tmp_path / "clear.mp4")
    run(source, tmp_path / "out.mp4", encrypt=scheme, key=KEYS[0], strict=True)
    frames = ffmpeg_hashes(tmp_path / "clear.mp4", "video")
    assert frames and ffmpeg_hashes(tmp_path / "out.mp4", "video", SECRETS[0]) == frames
    assert contents(tmp_path / "out.mp4") != contents(tmp_path / "clear.mp4")
    assert_valid(tmp_path / "out.mp4")


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("movie") / "movie.mp4", 4)


@each_scheme
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_with_a_key_for_each_kind(movie, tmp_path, layout, scheme):
    (tmp_path / "clear").mkdir()
    clear, _ = lay_out(movie, tmp_path / "clear", layout)
    keys = [f"video={KEYS[0]}", f"audio={KEYS[1]}"]
    out, _ = lay_out(movie, tmp_path, layout, encrypt=scheme, key=keys)
    for kind, secret in zip(("video", "audio"), SECRETS, strict=False):
        packets = ffmpeg_hashes(one_file(clear, f"{kind}1"), kind, copy=True)
        assert packets and ffmpeg_hashes(one_file(out, f"{kind}1"), kind, secret, True) == packets
    for path in [out] if out.is_file() else [out / "manifest.mpd", out / "master.m3u8"]:
        assert_valid(path)


@each_scheme
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rotation_after_a_clear_lead(movie, tmp_path, layout, scheme):
    lead = int(layout != "plain")
    options = {"key": KEYS[:2], "key_rotation": 1, "clear_lead": lead, "segment_duration": 1}
    video = packager.Input(movie, tracks="video")
    out, _ = lay_out(video, tmp_path, layout, encrypt=scheme, **options)
    file = one_file(out, "video1")
    assert kids_of(file)[::25] == [None if lead else KIDS[0], KIDS[1], KIDS[0], KIDS[1]]
    frames = ffmpeg_hashes(movie, "video")
    asyncio.run(packager.extract(file, tmp_path / "out.h264", key=KEYS))
    assert ffmpeg_hashes(tmp_path / "out.h264", "video") == frames
    assert_valid(file)
    # FFmpeg knows no seig. Given the second key, it gets just the segments under that right.
    if scheme == "cenc":
        packets = ffmpeg_hashes(movie, "video", copy=True)
        found = ffmpeg_hashes(file, "video", SECRETS[1], copy=True)
        assert found[25:50] == packets[25:50] and found[50:75] != packets[50:75]


def test_we_decrypt_shakas_rotation(movie):
    """It derives each key from the one before, by turning that round by a byte."""
    theirs = shaka_encrypt(movie, "video", "cenc", "--crypto_period_duration=2")
    turned = ":".join(digits[2:] + digits[:2] for digits in (KIDS[0], SECRETS[0]))
    assert len(set(kids_of(theirs))) == 2
    assert extracted(theirs, key=[KEYS[0], turned]) == extracted(movie)


@each_scheme
def test_ffmpeg_plays_through_a_clear_lead(movie, tmp_path, scheme):
    run(movie, tmp_path / "out", encrypt=scheme, key=KEYS[0], clear_lead=2)
    file, frames = one_file(tmp_path / "out", "video1"), ffmpeg_hashes(movie, "video")
    assert ffmpeg_hashes(file, "video", SECRETS[0]) == frames
    assert ffmpeg_hashes(shaka_decrypt(file, "video"), "video") == frames
    assert ffmpeg_hashes(file, "video", SECRETS[1])[:40] == frames[:40]


@each_scheme
def test_key_frames_decode_alone(movie, tmp_path, scheme):
    out, frames = tmp_path / "out", ffmpeg_hashes(movie, "video")
    run(movie, out, encrypt=scheme, key=KEYS[0], trick_play=True, segment_duration=1)
    trick = out / "video1-trick"
    names = ["init.mp4", *(f"{number}.m4s" for number in range(1, 5))]
    (tmp_path / "t.mp4").write_bytes(b"".join((trick / name).read_bytes() for name in names))
    assert ffmpeg_hashes(tmp_path / "t.mp4", "video", SECRETS[0]) == frames[::25]
    init = (out / "video1" / "init.mp4").read_bytes()
    lines = (out / "video1" / "iframes.m3u8").read_text().splitlines()
    sizes = [int(line[17:].partition("@")[0]) for line in lines if "-X-BYTERANGE" in line]
    assert len(sizes) == 4
    for number, size in enumerate(sizes):
        segment = (out / "video1" / f"{number + 1}.m4s").read_bytes()
        first = samples_of(init + segment)[0]
        assert len(init) + size == first.offset + first.size
        (tmp_path / "k.mp4").write_bytes(init + segment[:size])
        assert ffmpeg_hashes(tmp_path / "k.mp4", "video", SECRETS[0])[0] == frames[25 * number]
