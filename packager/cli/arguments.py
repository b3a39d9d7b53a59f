"""The arguments that `package` and `live` share."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from packager.cli.terminal import Parser, Store, StoreList, say
from packager.errors import UsageError
from packager.options.inputs import INPUT_OPTIONS, SHARED_KEYS, Input, as_inputs
from packager.options.jobs import Job, read_job
from packager.options.table import GROUPS, OPTIONS, PACKAGING, Option


class Call(NamedTuple):
    """What a command line asks for, in the order that `package_inputs` takes it."""

    inputs: list[Input]
    output: str
    profile: str
    options: dict[str, Any]


class _NewInput(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        namespace.inputs = [*namespace.inputs, {"location": value}]


class _OfInput(Store):
    """Stores a value with the last input. One for all inputs may also precede the first."""

    def target(self, parser: Parser, namespace: Any) -> tuple[dict[str, Any], int]:
        if not namespace.inputs and self.dest not in SHARED_KEYS:
            parser.error(f"{self.option_strings[-1]} must follow the input that it is about")
        return (namespace.inputs or [vars(namespace)])[-1], len(namespace.inputs)


class _ListOfInput(_OfInput, StoreList):
    pass


def add_common(parser: Parser, command: str, profile: str) -> dict[str, Any]:
    """Add the inputs, the output and the command's options. Return the groups by their headings."""
    parser.set_defaults(default_profile=profile)
    parser.usage = "%(prog)s INPUT [INPUT OPTIONS]... -o OUT [OPTIONS]"
    parser.positional_as = "--input"
    add = parser.add_argument
    add("--input", action=_NewInput, dest="inputs", default=[], help=argparse.SUPPRESS)
    add("-o", "--output", metavar="OUT", help="where to write")
    add("--job", metavar="FILE", help="a TOML file with inputs and options; flags override it")
    groups = add_options(parser, command)
    summary = f"default, on-demand, live or low-latency, or a TOML file (default: {profile})"
    groups[PACKAGING.heading].add_argument("--profile", metavar="NAME|FILE", help=summary)
    return groups


def add_options(parser: Parser, command: str) -> dict[str, Any]:
    """Add the flags of the options that a command has. Return the groups by their headings."""
    add = parser.add_argument
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--json", action="store_true", help="print the summary as JSON")
    headings = dict.fromkeys(group.heading for group in GROUPS)
    groups = {heading: parser.add_argument_group(heading) for heading in headings}
    for key, option in (INPUT_OPTIONS | OPTIONS).items():
        if option.group and command in option.group.commands:
            _add_flag(groups[option.group.heading], key, option)
    return groups


def _add_flag(group: Any, key: str, option: Option) -> None:
    """The value of a flag that is not given is None, so that a job file or a profile decides."""
    add = partial(group.add_argument, _flag(key), dest=key, help=option.help.format(option.default))
    single, listed = (_OfInput, _ListOfInput) if key in INPUT_OPTIONS else (Store, StoreList)
    if not option.metavar:
        add(action="store_true", default=None)
    elif option.repeat == "append":
        add(action=listed, metavar=option.metavar, type=lambda word: [word])
    else:
        add(action=listed if option.repeat == "join" else single, metavar=option.metavar)


def call_of(arguments: argparse.Namespace) -> Call:
    """Combine the flags with the job file, if there is one."""
    job = Job([], None, {})
    listed = [dict(item) for item in arguments.inputs]
    given = {key: getattr(arguments, key, None) for key in ("profile", *OPTIONS)}
    for key in SHARED_KEYS:
        given[key] = _for_all_inputs(key, getattr(arguments, key), listed)
    path = arguments.job
    if not path and len(listed) == 1 and listed[0]["location"].lower().endswith(".toml"):
        path = listed[0].pop("location")
        for key in listed.pop():
            say(f"warning: {_flag(key)} after a job file is ignored; set it on an input in there")
    if path:
        job = read_job(Path(path))
    inputs = job.inputs + [Input(**item) for item in listed]
    options = job.options | {key: value for key, value in given.items() if value is not None}
    if not inputs:
        raise UsageError("give at least one input: a file, a URL, or - for standard input")
    if not (output := arguments.output or job.output):
        raise UsageError("give the output with -o")
    inputs = as_inputs(inputs, **{key: options.pop(key, None) for key in SHARED_KEYS})
    return Call(inputs, output, options.pop("profile", arguments.default_profile), options)


def _for_all_inputs(key: str, leading: str | None, listed: list[dict[str, Any]]) -> str | None:
    """Return an option's value for inputs with none. A lone value is taken off its input."""
    followed = [item for item in listed if key in item]
    if leading is None:
        return followed[0].pop(key) if len(followed) == 1 else None
    if any(item[key] != leading for item in followed):  # FFmpeg's users put it before each input
        say(
            f"warning: {_flag(key)} is about the input before it, so the first one counts only for "
            "inputs that have none after them"
        )
    if len(listed) == len(followed) == 1:
        leading = followed[0].pop(key)
    return leading


def _flag(key: str) -> str:
    return (INPUT_OPTIONS | OPTIONS)[key].flag or f"--{key.replace('_', '-')}"
