"""What the fixtures' writer and their tests share. It knows only the public interface."""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import packager

FIXTURES = Path(__file__).with_name("fixtures")
KID, KEY = "00112233445566778899aabbccddeeff", "0f1e2d3c4b5a69788796a5b4c3d2e1f0"
#: When the fixtures' channels ran, and their inputs last changed: 2024-01-01T00:00:00Z.
THEN = 1_704_067_200
COMMANDS = ("package", "live", "batch", "serve", "inspect", "validate", "extract")
#: The arguments that each folder was written with.
FOLDERS = {
    "default": "package video.h264 audio.aac text.vtt",
    "on-demand": "package video.h264 audio.aac text.vtt --profile on-demand",
    "live": "live video.h264 audio.aac",
    "low-latency": "live video.h264 audio.aac --profile low-latency",
}
#: The same for the channels that were left open.
CHANNELS = {
    "open-plain": FOLDERS["live"],
    "open-low-latency": FOLDERS["low-latency"],
    "open-encrypted": f"{FOLDERS['live']} --encrypt cbcs --key {KID}:{KEY}",
}
#: Classes that only the library makes, so that their constructors are not public.
_RETURNED = ("Track", "MetadataWriter", "Fragment", "InitSegment")
_AT_ANOTHER_TIME = """
import runpy, sys, time
real = time.time_ns
shift = int(sys.argv.pop(1)) * 10**9 - real()
time.time_ns = lambda: real() + shift
time.time = lambda: time.time_ns() / 1e9
runpy.run_module("packager", run_name="__main__")
"""


def command(words, at=None):
    """Return the call of the command, whose wall clock starts at a Unix time if one is given."""
    start = ["-m", "packager"] if at is None else ["-c", _AT_ANOTHER_TIME, str(at)]
    return [sys.executable, *start, *words.split()]


def environment():
    """Have a command use the same code as this process, in whichever folder it runs."""
    return os.environ | {"PYTHONPATH": str(Path(packager.__file__).parents[1]), "COLUMNS": "200"}


def cmafpack(words, folder, *, at=None, status=0):
    """Run the command in a folder, and return its standard output."""
    options = {"cwd": folder, "env": environment(), "capture_output": True, "text": True}
    done = subprocess.run(command(words, at), timeout=120, **options)
    assert done.returncode == status, done.stderr
    return done.stdout


def unpack(name, folder):
    """Put a fixture's files in a folder, with the time of change that receipts know."""
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as archive:
        for member in archive.namelist():
            os.utime(archive.extract(member, folder), (THEN, THEN))
    return folder


def tree(folder):
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def parameters(function):
    """Return the kind of each parameter, and its default if it has one."""
    return {
        each.name: each.kind.name + ("" if each.default is each.empty else f" = {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    }


def described(name):
    """Return what a caller may rely on in a public name, or in a member such as `Sink.put`."""
    owner, _, member = name.partition(".")
    value = getattr(packager, owner)
    value = getattr(value, member) if member else value
    if inspect.isfunction(value):
        return {"async": inspect.iscoroutinefunction(value), "parameters": parameters(value)}
    if member:
        return {}
    if issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__[1:]]}
    facts = {} if name in _RETURNED else {"parameters": parameters(value)}
    if dataclasses.is_dataclass(value):
        facts["fields"] = [each.name for each in dataclasses.fields(value) if each.name[0] != "_"]
    return facts


def flags(name):
    """Return the flags in a command's help, and whether each takes a value."""
    rows = re.findall(r"^  (-\S+(?: \S+)*)", cmafpack(f"{name} --help", FIXTURES), re.MULTILINE)
    found = {}
    for row in rows:
        value = re.sub(r"(?<!\S)-[\w-]+,?", "", row).strip()
        takes = "nothing" if not value else "optional" if value[0] == "[" else "value"
        found |= dict.fromkeys(re.findall(r"(?<!\S)-[\w-]+", row), takes)
    return found


def profile(root, name):
    """Return the values in the file of a built-in profile."""
    return tomllib.loads((root / "profiles" / f"{name}.toml").read_text())
