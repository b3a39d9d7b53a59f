"""The names, arguments, flags and keys of the release, commit 676584e. Others may be added.

make.py tells how fixtures/interface.json was written.
"""

import json
import signal
import subprocess
from pathlib import Path

import pytest

import packager
from tests.released import support as s

RELEASED = json.loads((s.FIXTURES / "interface.json").read_text())


def positional(parameters):
    return [name for name, kind in parameters.items() if kind.startswith("POSITIONAL")]


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_public_name_takes_the_calls_that_it_took(name):
    assert name.partition(".")[0] in packager.__all__
    then, now = RELEASED["names"][name], s.described(name)
    assert now.get("async") == then.get("async")
    for key in ("bases", "fields"):
        assert set(then.get(key, ())) <= set(now.get(key, ()))
    if "parameters" in then:
        old, new = then["parameters"], now["parameters"]
        assert {key: new.get(key) for key in old} == old
        assert positional(new)[: len(positional(old))] == positional(old)
        assert all(" = " in new[key] or "VAR_" in new[key] for key in new.keys() - old.keys())


@pytest.mark.parametrize("command", s.COMMANDS)
def test_a_command_keeps_its_flags(command):
    then, now = RELEASED["flags"][command], s.flags(command)
    assert {flag: now.get(flag) for flag in then} == then


@pytest.mark.parametrize("name", RELEASED["profiles"])
def test_a_built_in_profile_keeps_its_values(name):
    then, now = RELEASED["profiles"][name], s.profile(Path(__file__).parents[2], name)
    assert {key: now.get(key) for key in then} == then


async def test_every_key_is_a_keyword_and_a_key_of_both_kinds_of_file(tmp_path):
    defaults, video = RELEASED["profiles"]["default"], s.unpack("media", tmp_path) / "video.h264"
    await packager.package(video, tmp_path / "plain")
    await packager.package(video, tmp_path / "keywords", **defaults)
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in defaults.items())
    (tmp_path / "all.toml").write_text(lines)
    (tmp_path / "job.toml").write_text(f'inputs = "video.h264"\noutput = "job"\n{lines}')
    await packager.package(video, tmp_path / "profile", profile=tmp_path / "all.toml")
    s.cmafpack("package --job job.toml", tmp_path)
    for name in ("keywords", "profile", "job"):
        assert s.tree(tmp_path / name) == s.tree(tmp_path / "plain")


async def test_a_session_and_a_fragmenter_give_the_files_of_package(tmp_path):
    video, sink = s.unpack("media", tmp_path) / "video.h264", packager.MemorySink()
    report = await packager.package(video, tmp_path / "out")
    async with packager.Session(sink) as session:
        track = session.add_track("h264")
        await track.write(video.read_bytes())
    assert (track.name, track.timescale, session.report.tracks) == ("video1", 90000, report.tracks)
    assert sink.files == s.tree(tmp_path / "out")
    fragmenter = packager.Fragmenter("h264")
    pieces = fragmenter.feed(video.read_bytes()) + fragmenter.flush()
    names = ("init.mp4", "1.m4s", "2.m4s")
    assert list(map(bytes, pieces)) == [sink.files[f"video1/{name}"] for name in names]


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("--version", 0),
        ("package absent.h264 -o new", 1),
        ("package video.h264 -o audio.aac/new", 1),
        ("live absent.h264 -o new", 1),
        ("validate out/manifest.mpd", 1),
        ("inspect absent.mp4", 1),
        ("extract absent.mp4 -o new.h264", 1),
        ("serve absent", 1),
        ("batch failing.toml", 1),
        ("batch wrong.toml", 2),
        ("package video.h264", 2),
        ("package video.h264 -o new --profile wrong.toml", 2),
        ("package video.h264 -o new --no-such-flag", 2),
        ("no-such-command", 2),
    ],
)
def test_exit_statuses(tmp_path, words, status):
    s.unpack("default", s.unpack("media", tmp_path))
    (tmp_path / "out/video1/2.m4s").unlink()
    (tmp_path / "wrong.toml").write_text("no_such_key = 1")
    (tmp_path / "failing.toml").write_text('[[jobs]]\ninputs = ["absent"]\noutput = "new"')
    s.cmafpack(words, tmp_path, status=status)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_shows_in_the_exit_status(tmp_path, number):
    video = (s.unpack("media", tmp_path) / "video.h264").read_bytes()
    options = {"cwd": tmp_path, "env": s.environment(), "stdin": subprocess.PIPE}
    # A shell has its background jobs ignore SIGINT, and their children inherit that.
    options["preexec_fn"] = lambda: signal.signal(number, signal.SIG_DFL)
    with subprocess.Popen(s.command("package - -o out --format h264"), **options) as process:
        process.stdin.write(video * (200_000 // len(video)))  # more than a pipe holds
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(60) == 128 + number


def test_the_keys_of_what_is_printed_as_json(tmp_path):
    def printed(words):
        return json.loads(s.cmafpack(f"{words} --json", tmp_path))

    s.unpack("media", tmp_path)
    report = printed("package video.h264 -o out.mp4")
    assert report.keys() >= {"output", "tracks", "warnings", "duration"}
    assert report["tracks"][0].keys() >= set(RELEASED["names"]["TrackReport"]["fields"])
    keys = {"name", "valid", "errors", "warnings", "findings", "notes", "checked"}
    assert printed("validate out.mp4").keys() >= keys
    assert printed("inspect out.mp4").keys() >= {"boxes", "tracks", "faults", "notes"}
    (tmp_path / "batch.toml").write_text('[[jobs]]\ninputs = ["video.h264"]\noutput = "out"')
    batch = printed("batch batch.toml")
    assert [batch[key] for key in ("done", "skipped", "failed")] == [1, 0, 0]
    assert batch["jobs"][0].keys() >= {
        "output",
        "status",
        "duration",
        "seconds",
        "error",
        "warnings",
    }
