"""Where keys come from, which tracks get them, and where they must never go."""

import asyncio
import logging
import subprocess
import sys
import traceback
from uuid import UUID

import pytest

import packager
from packager.cli import main
from packager.options.keys import read_keys
from packager.options.profiles import load_settings
from tests.support.encryption import KEYS, KIDS, SECRETS, cpix, in_base64, keyings, kids_of, leaks
from tests.support.output import CLIP, track_pieces, tree
from tests.support.presentation import X264, clip, ffmpeg, pictures, run

TRACKS = ("video1", "audio1", "video2")


@pytest.fixture(autouse=True)
def no_keys_in_the_environment(monkeypatch):
    monkeypatch.delenv("CMAFPACK_KEYS", raising=False)


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladder")
    large = ffmpeg(pictures(3, "1280x720", 2), X264, "-g 2", folder / "large.mp4")
    return [clip(folder / "small.mp4", 3), large]


def files_of(inputs, **options):
    sink = packager.MemorySink()
    run(inputs, sink, **{"encrypt": "cenc", "segment_duration": 1} | options)
    return sink.files


def used(files):
    """Return the numbers of each track's keys, in the order of their use."""
    kids = [kids_of(b"".join(track_pieces(files, name))) for name in TRACKS]
    return [[KIDS.index(kid) for kid in dict.fromkeys(each)] for each in kids]


@pytest.mark.parametrize(
    ("tracks", "expected"),
    [
        ([""], [[0], [0], [0]]),
        (["", "audio="], [[0], [1], [0]]),
        (["video2=", "video=", ""], [[1], [2], [0]]),
        (["SD=", "hd=", "audio1="], [[0], [2], [1]]),
        (["video=", "hd=", "audio="], [[0], [2], [1]]),
    ],
)
def test_the_narrowest_rule_gives_a_track_its_key(ladder, tracks, expected):
    keys = [prefix + key for prefix, key in zip(tracks, KEYS, strict=False)]
    assert used(files_of(ladder, key=keys)) == expected


def test_no_iv_repeats_across_tracks_and_runs(ladder):
    runs = [files_of(ladder, key=KEYS[0], trick_play=True) for _ in range(2)]
    files = [b"".join(track_pieces(f, name)) for f in runs for name in (*TRACKS, "video1-trick")]
    ivs = [row[1] for file in files for row in keyings(file)]
    assert len(set(ivs)) == len(ivs) > 400


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "needs --key"),
        (f"--key {SECRETS[0]}", "no colons"),
        (f"--key {KEYS[0][:-1]}", "KEY has 31 digits"),
        (f"--key {KEYS[0][:-1]}g", "KEY is not hexadecimal"),
        (f"--key {KEYS[0][2:]}", "KID has 30 digits"),
        (f"--key {KIDS[0]}={SECRETS[0]}", "what precedes ="),
        (f"--key {KEYS[0]} --key audio={KIDS[0]}:{SECRETS[1]}", "given twice"),
        (f"--key {KEYS[0]} --key {KEYS[1]}", "several keys"),
        (f"--key {KEYS[0]} --key-rotation 2", "needs several keys"),
        (f"--key video={KEYS[0]}", "audio1 has no key"),
        (f"--key sd={KEYS[0]} --key audio={KEYS[1]}", "video2 (1280x720) has no key"),
        (f"--key {KEYS[0]} --drm fairplay", "needs --encrypt cbcs"),
        (f"--key {KEYS[0]} --drm widevine=nowhere", "URL"),
        (f"--key {KEYS[0]} --encrypt none", "need --encrypt"),
        (f"--encrypt {KEYS[0]}", "unknown encrypt"),
        (f"--key-file {KEYS[0]}", "cannot read the key file"),
        (f"--key {KEYS[0]} {KEYS[1]}", KIDS[1]),
    ],
    ids=lambda value: value[-12:],
)
def test_a_mistake_writes_nothing_and_shows_no_key(ladder, tmp_path, capsys, arguments, cause):
    command = ["package", *map(str, ladder), "-o", str(tmp_path / "out"), "--encrypt", "cenc"]
    assert main(command + arguments.split()) in (1, 2)
    message = capsys.readouterr().err
    assert cause in message and not leaks(message)
    assert not tree(tmp_path)


def test_keys_reach_nothing_that_is_shown_or_stored(ladder, tmp_path, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    keys = f"--key {KEYS[0]} --key {KEYS[1]} --key-rotation 1 --segment-duration 1 --json"
    options = f"--encrypt cbcs --drm clearkey,widevine,playready,fairplay {keys}".split()
    for command in ("package", "live"):
        assert main([command, str(ladder[0]), "-o", str(tmp_path / command), *options]) == 0
    files = tree(tmp_path)
    assert "live/live-state.json" in files and not any(map(leaks, files.values()))
    assert not leaks("".join(capsys.readouterr()) + caplog.text)
    assert not leaks(repr(load_settings("default", {"encrypt": "cenc", "key": KEYS[0]})))
    assert not leaks(repr(read_keys(KEYS, None)))


def test_a_broken_job_file_is_quoted_without_its_key(tmp_path, capsys):
    for line in (f"key = {KEYS[0]}", f'key = ["audio={KEYS[0]}", "video={KEYS[1]}" x]'):
        (tmp_path / "job.toml").write_text(f"{line}\n")
        assert main(["package", "--job", str(tmp_path / "job.toml")]) == 2
        assert not leaks(capsys.readouterr().err)


def test_a_key_file_in_the_served_folder_is_refused(tmp_path):
    (tmp_path / "keys.txt").write_text(KEYS[0])
    with pytest.raises(packager.UsageError, match="inside the output folder"):
        run(CLIP, tmp_path, encrypt="cenc", key_file=tmp_path / "keys.txt")


def test_the_environment_is_the_last_resort(ladder, monkeypatch):
    monkeypatch.setenv("CMAFPACK_KEYS", f"video={KEYS[3]},audio={KEYS[4]}")
    assert used(files_of(ladder)) == [[3], [4], [3]]
    assert used(files_of(ladder, key=KEYS[0])) == [[0], [0], [0]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_key_file_as_people_write_it(tmp_path, encoding):
    lines = [
        "# Schlüssel",
        f"Video = {UUID(KIDS[0])} : {SECRETS[0].upper()}\u00a0 # für Bilder",
        "",
        f'"audio=0x{KIDS[1]}:0x{SECRETS[1]}",',
    ]
    (tmp_path / "keys").write_bytes("\r\n".join(lines).encode(encoding))
    rules = read_keys(None, tmp_path / "keys", "cenc")
    found = [(scope.kind, key.kid.hex(), key.secret.hex()) for scope, key in rules]
    assert found == [("video", KIDS[0], SECRETS[0]), ("audio", KIDS[1], SECRETS[1])]


def test_cpix_rules_choose_by_size_kind_and_period(ladder, tmp_path):
    period = '<KeyPeriodFilter periodId="{}"/><AudioFilter maxChannels="2"/>'.format
    rules = [
        (0, '<VideoFilter maxPixels="442368"/>'),
        (1, '<VideoFilter minPixels="442369" hdr="false"/>'),
        (2, period("late")),
        (3, period("early")),
        (4, '<AudioFilter minChannels="3"/>'),
    ]
    periods = '<ContentKeyPeriod id="late" index="8"/><ContentKeyPeriod id="early" index="7"/>'
    (tmp_path / "keys.xml").write_text(cpix(5, rules, periods=periods), encoding="utf-16")
    files = files_of(ladder, key_file=tmp_path / "keys.xml", key_rotation=2)
    assert used(files) == [[0], [3, 2], [1]]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (cpix(1).replace("PlainValue", "EncryptedValue"), "is encrypted"),
        (cpix(1).replace(in_base64(SECRETS[0]), SECRETS[0]), "has 24 bytes"),
        (cpix(1).replace("==", "=!"), "not base64"),
        (cpix(1, attributes='commonEncryptionScheme="cbcs"'), "for the scheme 'cbcs'"),
        (cpix(1, [(0, '<BitrateFilter minBitrate="1"/>')]), "BitrateFilter is not supported"),
        (cpix(1, [(1, "<VideoFilter/>")]), "no ContentKey has"),
        (cpix(1, [(0, "<AudioFilter/>")]), "video1 has no key"),
        (cpix(2, [(0, '<VideoFilter hdr="0"/>'), (1, '<VideoFilter minPixels="9"/>')]), "overlap"),
        (cpix(1).replace("\n<CPIX", '<!DOCTYPE a [<!ENTITY b "c">]><CPIX'), "DOCTYPE"),
        (cpix(1)[:-9], "not well-formed"),
        (cpix(0), "has no keys"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_cpix_document_that_cannot_be_followed_is_refused(tmp_path, document, cause):
    (tmp_path / "keys.xml").write_text(document)
    with pytest.raises(packager.UsageError, match=cause) as caught:
        files_of(CLIP, key_file=tmp_path / "keys.xml")
    assert not leaks("".join(traceback.format_exception(caught.value)))


def test_a_callback_is_asked_once_for_each_period(ladder):
    asked = []

    async def keys(period):
        asked.append(period)
        await asyncio.sleep(0.01)
        return [f"video={KEYS[period]}", f"audio={KEYS[4 + period]}"]

    assert used(files_of(ladder, key=keys, key_rotation=1)) == [[0, 1, 2], [4, 5, 6], [0, 1, 2]]
    assert asked == [0, 1, 2]


async def test_a_session_takes_cpix_from_a_callback():
    async def keys(period):
        return cpix(1).encode()

    sink = packager.MemorySink()
    async with packager.Session(sink, encrypt="cbcs", key=keys) as session:
        await session.add_track("h264").write(CLIP.read_bytes())
    assert set(kids_of(b"".join(track_pieces(sink.files)))) == {KIDS[0]}


async def fails(period):
    raise ConnectionError(f"the server said {SECRETS[0]}")


async def hangs(period):
    await asyncio.Event().wait()


async def forgets_audio(period):
    return f"video={KEYS[0]}"


@pytest.mark.parametrize(
    ("callback", "cause"),
    [(fails, "raised ConnectionError"), (hangs, "too long"), (forgets_audio, "audio1 has no key")],
)
def test_a_callback_that_fails_leaves_nothing(ladder, tmp_path, callback, cause):
    with pytest.raises(packager.PackagerError, match=cause) as caught:
        run(ladder, tmp_path, encrypt="cenc", key=callback, input_timeout=0.2)
    assert not tree(tmp_path) and not leaks("".join(traceback.format_exception(caught.value)))


def test_a_clear_run_imports_none_of_it(tmp_path):
    script = (
        "import asyncio, sys, packager; asyncio.run(packager.package(*sys.argv[1:]));"
        "print([m for m in sys.modules if 'crypt' in m or '.keys' in m or 'clear_ranges' in m])"
    )
    done = subprocess.run([sys.executable, "-c", script, CLIP, tmp_path], capture_output=True)
    assert done.stdout.strip() == b"[]"
