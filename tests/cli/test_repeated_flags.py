"""No repeated flag is dropped without a word."""

import json
import re
import shutil
from importlib import import_module

import pytest

from packager.cli import COMMANDS, main
from packager.cli.arguments import call_of
from packager.cli.terminal import Parser
from packager.sinks.client import parse_headers
from tests.support import output as o

KID, KEY = "01" * 16, "02" * 16


def parser_of(name):
    parser = Parser(prog=name)
    import_module(f"packager.cli.{name}").add_arguments(parser)
    return parser


def job(words, command="package"):
    return call_of(parser_of(command).parse_args(f"{words} -o out".split()))


@pytest.fixture(autouse=True)
def clips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "abc":
        shutil.copy(o.CLIP, name)


@pytest.mark.parametrize(
    ("words", "rates", "warns"),
    [
        ("a --frame-rate 30 b --frame-rate 50", ["30", "50"], False),
        ("--frame-rate 50 a b", ["50", "50"], False),
        ("a --frame-rate 50 b", ["50", "50"], False),
        ("a b --frame-rate=50", ["50", "50"], False),
        ("a --frame-rate 30 b --frame-rate 50 c", ["30", "50", "25"], False),
        ("a b --frame-rate 30 --frame-rate 50", ["50", "50"], True),
        ("--frame-rate 30 a b --frame-rate 50 c", ["30", "50", "30"], True),
        ("--frame-rate 30 a --frame-rate 50", ["50"], True),
    ],
)
def test_a_frame_rate_is_for_all_inputs_or_for_each(capsys, words, rates, warns):
    assert main(f"package {words} -o out --json".split()) == 0
    printed = capsys.readouterr()
    assert [track["frame_rate"] for track in json.loads(printed.out)["tracks"]] == rates
    assert ("warning: --frame-rate" in printed.err) == warns


@pytest.mark.parametrize("command", ["package", "live"])
def test_formats_and_encodings_go_to_their_inputs(command):
    words = "a --format h264 b --format aac c --encoding cp1251 d --encoding cp1252"
    inputs, _, _, options = job(words, command)
    said = [(spec.format, spec.encoding) for spec in inputs]
    assert said == [("h264", None), ("aac", None), (None, "cp1251"), (None, "cp1252")]
    assert not options


def test_flags_after_a_job_file(tmp_path, capsys):
    (tmp_path / "job.toml").write_text('inputs = ["a", "b"]\nframe_rate = 10')
    assert [spec.frame_rate for spec in job("job.toml --frame-rate 50").inputs] == ["50", "50"]
    assert not capsys.readouterr().err
    job("job.toml --language de")
    assert "--language after a job file is ignored" in capsys.readouterr().err


def test_lists_are_joined(capsys):
    inputs, _, _, options = job("a --tracks 0 --tracks 1,2 b --tracks 3 --boxes subs --boxes trep")
    assert [spec.tracks for spec in inputs] == ["0,1,2", "3"] and options["boxes"] == "subs,trep"
    words = ["a", "-o", "b", "--layers", "0,1", "--layers", "2"]
    assert parser_of("extract").parse_args(words).layers == [0, 1, 2]
    assert not capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_keeps_both_values_or_warns(capsys, command):
    parser = parser_of(command)
    flags = re.findall(r"^  (-[\w-]+) \S", parser.format_help(), re.MULTILINE)
    assert flags
    needed = ["a", "-o", "702"] if command == "extract" else ["a"]
    for flag in flags:
        kept = repr(parser.parse_args([*needed, flag, "701", flag, "702"]))
        message = capsys.readouterr().err
        assert "702" in kept and ("701" in kept) != ("only the last one counts" in message), flag
        assert "701" not in message  # it might be a secret
        parser.parse_args([*needed, flag, "702", flag, "702"])
        assert not capsys.readouterr().err


def test_a_repeated_header_is_named_without_its_values(caplog, monkeypatch):
    monkeypatch.delenv("CMAFPACK_HEADERS", raising=False)
    given = ["X-Token: hush", "A: 1", "x-token: shush", "A: 1"]
    assert parse_headers(given) == {"X-Token": "shush", "A": "1"}
    assert caplog.messages == ["the header X-Token is repeated, and only the last one counts"]


def test_a_repeated_drm_system_or_key_is_told_of(tmp_path, capsys):
    words = f"package a -o out --encrypt cenc --key {KID}:{KEY}"
    urls = "--drm clearkey=https://a.example/ --drm clearkey=https://b.example/"
    assert main(f"{words} {urls}".split()) == 0
    assert capsys.readouterr().err.count("the drm clearkey is repeated") == 1
    assert "b.example" in (tmp_path / "out/manifest.mpd").read_text()
    assert main(f"{words} --key {KID}:{KID}".split()) == 2
    assert "one key ID is given twice" in capsys.readouterr().err
    assert main(f"{words} --key {KEY}:{KID}".split()) == 2
    assert "--key-rotation" in capsys.readouterr().err
