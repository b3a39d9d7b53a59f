"""What `cmafpack package` prints, and how it exits."""

import errno
import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress
from random import Random

import pytest

import packager
from packager.cli import main
from tests.support import avc
from tests.support import output as o
from tests.support.avc_syntax import annexb


@pytest.fixture
def run(capsys):
    def call(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return call


def assert_refused(result, status, cause):
    assert result[:2] == (status, "")
    (line,) = result[2].splitlines()
    assert line.startswith("cmafpack: error: ") and cause in line


def test_the_summary(run, out):
    status, text, errors = run("package", o.CLIP, "-o", out)
    _, row, total = text.splitlines()
    assert (status, errors) == (0, "")
    assert row.split()[:5] == ["video1", "avc1.64000c", "256x144", "25", "fps"]
    assert total == f"6.00 s written to {out}"


def test_quiet_and_json(run, out):
    assert run("package", o.CLIP, "-o", out, "--quiet") == (0, "", "")
    report = json.loads(run("package", o.CLIP, "-o", out, "--json", "--frame-rate", 29.97)[1])
    (track,) = report["tracks"]
    assert (track["frame_rate"], track["samples"], track["segments"]) == ("30000/1001", 150, 2)
    assert track["size"] == sum(map(len, o.track_pieces(o.tree(out))[1:]))


def test_the_version_names_the_scanner_and_both_give_the_same_bytes(tmp_path):
    pure = os.environ | {"CMAFPACK_PURE_PYTHON": "1"}
    version = o.cmafpack("--version", env=pure).stdout.decode()
    assert version.startswith(f"cmafpack {packager.__version__} (start code scanner: python;")
    o.cmafpack("package", o.CLIP, "-o", tmp_path / "a", env=pure, check=True)
    o.cmafpack("package", o.CLIP, "-o", tmp_path / "b", check=True)
    assert o.tree(tmp_path / "a") == o.tree(tmp_path / "b")


@pytest.mark.parametrize("codec", o.SUFFIXES)
def test_the_codec_is_told_by_content_and_heavy_libraries_stay_out(codec, tmp_path, out):
    (tmp_path / "misnamed.aac").write_bytes(o.pyramid(codec))
    script = "import sys, packager.cli; packager.cli.main(); print(*sys.modules)"
    command = [sys.executable, "-c", script, "package", tmp_path / "misnamed.aac", "-o", out, "-q"]
    modules = set(subprocess.run(command, capture_output=True, text=True).stdout.split())
    assert "packager" in modules and not modules & {"av", "aiohttp", "rich", "numpy"}
    assert len(o.shown(o.track_pieces(o.tree(out)))) == 36


BAD = {
    "empty": (lambda: b"", "it is empty"),
    "text": (lambda: b"Dear reader,\n" * 500, "not"),
    "noise": (lambda: Random(1).randbytes(300_000), "not"),
    "zeros": (lambda: bytes(5000), "not"),
    "no sets": (
        lambda: annexb(u for u in avc.stream_units(avc.x264()) if u[0] & 0x1F not in (7, 8)),
        "no parameter sets",
    ),
    "only sets": (lambda: annexb(avc.stream_units(avc.x264())[:2]), "no H.264 pictures"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_gives_one_line_and_no_output(name, run, tmp_path, out):
    make, cause = BAD[name]
    (tmp_path / "in.264").write_bytes(make())
    result = run("package", tmp_path / "in.264", "-o", out)
    assert_refused(result, 1, cause)
    assert "in.264" in result[2] and not out.exists()


def test_a_missing_file_a_folder_and_a_wrong_format(run, tmp_path, out):
    assert_refused(run("package", "no\n\x1b[2Jfile", "-o", out), 1, r"no\n\x1b[2Jfile: cannot open")
    assert_refused(run("package", tmp_path, "-o", out), 1, "folder")
    assert_refused(run("package", o.CLIP, "--format", "av1", "-o", out), 1, "AV1")


def test_an_output_that_cannot_be_made(run, out, monkeypatch):
    assert_refused(run("package", o.CLIP, "-o", o.CLIP), 1, "it is a file")
    assert_refused(run("package", o.CLIP, "-o", out.with_name("x" * 300)), 1, "cannot write into")

    def refuse(*_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(os, "mkdir", refuse)
    assert_refused(run("package", o.CLIP, "-o", out), 1, "Read-only file system")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_summary_that_cannot_be_written(out):
    with open("/dev/full", "wb") as full:
        done = o.cmafpack("package", o.CLIP, "-o", out, stdout=full)
    assert_refused((done.returncode, "", done.stderr.decode()), 1, "No space left")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "COMMAND"),
        ("pakage", "invalid choice"),
        ("package -o out", "at least one input"),
        ("package in", "-o"),
        ("package in -o out --segment-duraton 1", "did you mean --segment-duration"),
        ("package in -o out --segment-duration -1", "more than 0"),
        ("package in -o out --frame-rate 1/0", "frame rate"),
        ("package in -o out --format mpeg2", "choose from h264"),
        ("package in -o out --profile ondemand", "on-demand"),
    ],
)
def test_a_wrong_call_exits_with_2(arguments, cause, run):
    assert_refused(run(*arguments.split()), 2, cause)


def test_a_profile_of_ones_own(run, tmp_path, out):
    profile = tmp_path / "mine.toml"
    profile.write_text("segment_duration = 4\n")
    run("package", o.CLIP, "-o", out, "--profile", profile)
    assert len(o.track_pieces(o.tree(out))) == 3
    profile.write_text("segment_duraton = 4\n")
    assert_refused(run("package", o.CLIP, "-o", out, "--profile", profile), 2, "segment_duration")


@pytest.mark.parametrize("quiet", [False, True])
def test_a_terminal_gets_a_progress_bar(quiet, out):
    ours, theirs = pty.openpty()
    command = [*o.COMMAND, "package", o.CLIP, "-o", out, *["--quiet"] * quiet]
    shown, environment = b"", os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):  # how a terminal says that it has been closed
            while block := os.read(ours, 4096):
                shown += block
    os.close(ours)
    assert shown == b"" if quiet else b"100%" in shown


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_whole_files_and_no_manifest(number, out):
    command = [*o.COMMAND, "package", "-", "-o", out]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell may ignore it
    ) as process:
        process.stdin.write(o.CLIP.read_bytes())
        process.stdin.flush()
        deadline = time.monotonic() + 60
        while not (out / "video1" / "2.m4s").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(60) == 128 + number and b"Traceback" not in process.stderr.read()
    assert sorted(o.tree(out)) == ["video1/1.m4s", "video1/2.m4s", "video1/init.mp4"]
