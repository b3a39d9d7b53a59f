"""The arguments that `package` and `live` share."""

import argparse
from pathlib import Path
from typing import Any, Final

from packager.cli.terminal import Parser, Store, StoreList, say
from packager.codecs.splitting import SPLITS
from packager.errors import UsageError
from packager.options.inputs import Input
from packager.options.jobs import Job, read_job
from packager.options.table import BOXES, Settings

_OF_AN_INPUT: Final = (
    ("tracks", "LIST", "which tracks to take, such as video,audio:de,3 (default: all)"),
    ("language", "TAG", "such as en or pt-BR (default: from the container, or a name like de.aac)"),
    ("role", "ROLE", "such as main, commentary, description, caption or forced-subtitle"),
    ("label", "TEXT", "the name that players show"),
    ("bitrate", "BITS", "what manifests state in place of the measured peak, such as 4.5M"),
    ("loudness", "LUFS", "the loudness to state, such as -23 or program=-23,range=7"),
    ("aperture", "WxH[+X+Y]", "the part of its pictures to show"),
    ("stereo", "PACKING", "its pictures hold two views: [full-]side-by-side or [full-]top-bottom"),
)
#: Given in one place, each of these holds for all inputs. Given in several, each is an input's.
_OF_ANY_INPUT: Final = (
    ("format", "CODEC", "the codec of a raw stream (default: told by content)"),
    ("frame-rate", "N[/D]", "the rate of raw video (default: its own, else 25)"),
    ("encoding", "NAME", "that of subtitles, such as cp1251 (default: detected)"),
)


class _NewInput(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        namespace.inputs = [*namespace.inputs, {"location": value}]


class _OfLastInput(Store):
    def target(self, parser: Parser, namespace: Any) -> tuple[dict[str, Any], int]:
        if not namespace.inputs:
            parser.error(f"{self.option_strings[-1]} must follow the input that it is about")
        return namespace.inputs[-1], len(namespace.inputs)


class _ListOfLastInput(_OfLastInput, StoreList):
    pass


class _OfAnyInput(Store):
    def target(self, parser: Parser, namespace: Any) -> tuple[dict[str, Any], int]:
        return (namespace.inputs or [vars(namespace)])[-1], len(namespace.inputs)


def add_flag(group: Any, name: str, summary: str) -> None:
    """Add an option that turns a key of the profile on."""
    group.add_argument(name, action="store_true", default=None, help=summary)


def add_common(parser: Parser, profile: str) -> Any:
    """Add the inputs, the output and the shared options. Return the group of packaging options."""
    parser.usage = "%(prog)s INPUT [INPUT OPTIONS]... -o OUT [OPTIONS]"
    parser.positional_as = "--input"
    add = parser.add_argument
    add("--input", action=_NewInput, dest="inputs", default=[], help=argparse.SUPPRESS)
    add("-o", "--output", metavar="OUT", help="where to write")
    add("--job", metavar="FILE", help="a TOML file with inputs and options; flags override it")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--json", action="store_true", help="print the summary as JSON")
    of_input = parser.add_argument_group("input options, each after the input that it is about")
    for name, metavar, summary in _OF_AN_INPUT:
        action = _ListOfLastInput if metavar == "LIST" else _OfLastInput
        of_input.add_argument(f"--{name}", action=action, metavar=metavar, help=summary)
    of_any = parser.add_argument_group("for all inputs if given once, or else after each input")
    for name, metavar, summary in _OF_ANY_INPUT:
        of_any.add_argument(f"--{name}", action=_OfAnyInput, metavar=metavar, help=summary)
    reading = parser.add_argument_group("reading")
    add = reading.add_argument
    add("--input-timeout", metavar="SECONDS", help="how long a network input may send nothing")
    add_flag(reading, "--encode-audio", "encode audio that browsers cannot play to AAC")
    add_flag(reading, "--strict", "stop at damage in an input, rather than warn")
    packaging = parser.add_argument_group("packaging")
    add = packaging.add_argument
    names = "default, on-demand, live or low-latency"
    add("--profile", metavar="NAME|FILE", help=f"{names}, or a TOML file (default: {profile})")
    add("--segment-duration", metavar="SECONDS", help="the length to aim for (default: 2)")
    add("--subtitle-format", metavar="FORMAT", help="wvtt or stpp (default: stpp for TTML only)")
    add("--split", metavar="HOW", help=f"store a video as several tracks: {', '.join(SPLITS)}")
    summary = f"optional boxes to write: any of {','.join(BOXES)}"
    add("--boxes", action=StoreList, metavar="LIST", help=summary)
    add("--title", metavar="TEXT", help="the title tag (default for one .mp4 file: the inputs')")
    add("--copyright", metavar="TEXT", help="the copyright notice (default: as for the title)")
    add("--cover", metavar="FILE", help="a JPEG or PNG picture (default: as for the title)")
    add_flag(packaging, "--in-band-parameter-sets", "write avc3 and hev1, not avc1 and hvc1")
    add_flag(packaging, "--durable", "sync every file to the disk before reporting success")
    add_flag(packaging, "--open-gop-sync", "mark the start of an open GOP as a sync sample")
    add = parser.add_argument_group("encryption").add_argument
    add("--encrypt", metavar="SCHEME", help="cenc or cbcs")
    summary = "32 hex digits each; repeat it as video=KID:KEY and so on (default: CMAFPACK_KEYS)"
    add("--key", action="append", metavar="KID:KEY", help=summary)
    add("--key-file", metavar="FILE", help="a file of such keys, or a CPIX document")
    add("--clear-lead", metavar="SECONDS", help="how much to leave clear at the start")
    add("--key-rotation", metavar="SECONDS", help="how long to use each of a track's keys")
    summary = "clearkey (default), widevine, playready or fairplay; may be repeated"
    add("--drm", action="append", metavar="SYSTEM[=URL]", help=summary)
    add = parser.add_argument_group("an output that is a URL").add_argument
    summary = "send it with each HTTP request; may be repeated (also from CMAFPACK_HEADERS)"
    add("--header", action="append", metavar="'NAME: VALUE'", help=summary)
    add("--ca-file", metavar="FILE", help="the authorities to trust, for inputs too")
    add("--client-cert", metavar="FILE", help="a certificate and its key, for mutual TLS")
    add("--output-timeout", metavar="SECONDS", help="how long a request may hang")
    return packaging


def job_of(arguments: argparse.Namespace) -> Job:
    """Return the job that a command line describes. It has inputs and an output."""
    job = Job([], None, {})
    listed = [dict(item) for item in arguments.inputs]
    given = {key: getattr(arguments, key, None) for key in ("profile", *Settings._fields)}
    for name, _, _ in _OF_ANY_INPUT:
        key = name.replace("-", "_")
        given[key] = _for_all_inputs(key, getattr(arguments, key), listed)
    path = arguments.job
    if not path and len(listed) == 1 and listed[0]["location"].lower().endswith(".toml"):
        path = listed[0].pop("location")
        for key in listed.pop():
            say(f"warning: {_flag(key)} after a job file is ignored; set it on an input in there")
    if path:
        job = read_job(Path(path))
    job = Job(
        job.inputs + [Input(**item) for item in listed],
        arguments.output or job.output,
        job.options | {key: value for key, value in given.items() if value is not None},
    )
    if not job.inputs:
        raise UsageError("give at least one input: a file, a URL, or - for standard input")
    if not job.output:
        raise UsageError("give the output with -o")
    return job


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
    return f"--{key.replace('_', '-')}"
