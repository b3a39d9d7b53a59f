"""All that names an option agrees with its declaration."""

import inspect
import re
import tomllib
from fractions import Fraction
from importlib import import_module
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

import packager
from packager.cli.arguments import call_of
from packager.cli.terminal import Parser
from packager.options.inputs import INPUT_OPTIONS, SHARED_KEYS
from packager.options.jobs import parse_job
from packager.options.profiles import load_settings
from packager.options.table import OPTIONS, Options, Secret, Settings
from tests.support.shared import ROOT


def revealed(value):
    return value.value if isinstance(value, Secret) else value


def test_the_default_profile_lists_every_option_with_its_default():
    path = ROOT / "profiles/default.toml"
    assert list(tomllib.loads(path.read_text())) == list(OPTIONS)
    listed, built_in = load_settings(path, {}), load_settings("default", {})
    for key, kind in get_type_hints(Settings).items():
        assert revealed(getattr(listed, key)) == revealed(getattr(built_in, key)), key
        for settings in (listed, built_in):
            assert isinstance(getattr(settings, key), get_origin(kind) or kind), key


def test_every_option_is_a_typed_keyword():
    assert list(get_type_hints(Options)) == list(OPTIONS)
    assert set(SHARED_KEYS) <= set(inspect.signature(packager.package).parameters)


@pytest.mark.parametrize("key", OPTIONS)
def test_the_type_of_a_keyword_allows_what_its_check_does(key):
    option, hint = OPTIONS[key], get_type_hints(Options)[key]
    choices = getattr(option.check, "keywords", {}).get("words", ())
    assert (get_args(hint) if get_origin(hint) is Literal else ()) == choices
    assert ("PathLike" in str(hint)) == option.names_file
    assert ("Sequence" in str(hint)) == (option.repeat != "replace")
    assert (hint is bool) == isinstance(option.default, bool)
    assert (Fraction in get_args(hint)) == isinstance(option.default, Fraction)


@pytest.mark.parametrize("command", ["package", "live"])
def test_a_flag_sets_the_option_of_its_name(command):
    parser = Parser(prog=command)
    import_module(f"packager.cli.{command}").add_arguments(parser)
    flags = re.findall(r"^  --([\w-]+)", parser.format_help(), re.MULTILINE)
    for key, option in OPTIONS.items():
        name = key.replace("_", "-")
        assert (name in flags) == bool(option.group and command in option.group.commands)
        if name in flags:
            words = ["a", "-o", "out", f"--{name}" + "=7" * bool(option.metavar)]
            value = ["7"] if option.repeat == "append" else "7" if option.metavar else True
            assert call_of(parser.parse_args(words)).options == {key: value}


def test_the_manual_names_the_options_that_have_no_flag():
    (listed,) = re.findall(r"These are not: ([^.]*)", (ROOT / "docs/commands.md").read_text())
    assert re.findall(r"`(\w+)`", listed) == [k for k, each in OPTIONS.items() if not each.group]


def test_the_path_of_a_file_starts_from_the_profile_or_the_job_that_names_it(tmp_path):
    files = {key: "f" for key, option in OPTIONS.items() if option.names_file}
    (tmp_path / "p.toml").write_text("".join(f'{key} = "f"\n' for key in (*files, "title")))
    settings = load_settings(tmp_path / "p.toml", {"encrypt": "cenc"})
    expected = dict.fromkeys(files, str(tmp_path / "f")) | {"title": "f"}
    several = {"attach": (str(tmp_path / "f"),)}
    assert {key: getattr(settings, key) for key in expected} == expected | several
    assert parse_job(files | {"title": "f"}, tmp_path).options == expected


def test_a_job_finds_the_file_of_an_input_option_in_the_same_way(tmp_path, monkeypatch):
    monkeypatch.setitem(INPUT_OPTIONS, "label", INPUT_OPTIONS["label"]._replace(names_file=True))
    (spec,) = parse_job({"inputs": {"path": "a", "label": "f"}}, tmp_path).inputs
    assert spec.label == str(tmp_path / "f")


@pytest.mark.parametrize("key", INPUT_OPTIONS)
def test_an_input_checks_each_of_its_options(key):
    with pytest.raises(packager.UsageError, match=key.replace("_", " ")):
        packager.Input("a", **{key: b"?"})


def test_no_secret_is_in_a_repr():
    options = {"encrypt": "cenc", "key": "hush:hush", "header": "Token: hush"}
    assert "hush" not in repr(load_settings("default", options))
