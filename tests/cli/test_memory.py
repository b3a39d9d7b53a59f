"""The memory of the whole command, on inputs at and past the limits."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from itertools import chain, repeat

import pytest

from packager.limits import MIB
from tests.support.avc_syntax import Syntax, annexb

pytestmark = pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs /proc")

SYNTAX = Syntax(width=200, rows=200, pcm=False)
SETS = annexb(SYNTAX.sets())
BULK = b"\xaa" * MIB
# getrusage would count the memory of the process that forked.
SCRIPT = """
import sys, packager.cli
status = packager.cli.main()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr)
sys.exit(status)
"""


def piped(chunks, out):
    """Return the exit status, the output, the messages, and the peak memory in MB."""
    command = [sys.executable, "-c", SCRIPT, "package", "-", "-o", out, "--json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as process:
        with suppress(BrokenPipeError):
            process.stdin.writelines(chunks)
        text, errors = process.communicate(timeout=120)
    shutil.rmtree(out, ignore_errors=True)
    *messages, peak = errors.decode().splitlines()
    return process.returncode, text, messages, int(peak) * 1024 / 1e6


def pictures(slices, mib):
    return chain.from_iterable([annexb([picture]), *[BULK] * mib] for picture in slices)


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        (lambda: chain([SETS, b"\0\0\1\x0c"], repeat(BULK, 400)), "limit"),
        (lambda: chain([SETS], pictures(SYNTAX.gop(1), 400)), "limit of 64 MiB"),
        (lambda: chain([SETS], pictures(SYNTAX.gop(400)[1:], 1)), "access point in 128 MiB"),
    ],
    ids=["filler", "one picture", "no access point"],
)
def test_past_a_limit_there_is_one_line(chunks, cause, out):
    status, _, (message,), peak = piped(chunks(), out)
    assert status == 1 and cause in message and peak < 300


@pytest.mark.parametrize("mib", [47, 60])
def test_a_run_of_the_largest_pictures(mib, out):
    status, text, _, peak = piped(chain([SETS], pictures(SYNTAX.gop(7), mib)), out)
    assert status == 0 and json.loads(text)["tracks"][0]["samples"] == 7
    assert peak < 300


def test_one_key_frame_and_two_hours_of_pictures(out):
    cycle = annexb([SYNTAX.slice("P", n, 2 * n) + BULK[:600] for n in range(1, 17)])
    chunks = chain([SETS, annexb(SYNTAX.gop(1))], repeat(cycle, 180_000 // 16))
    status, text, (warning,), peak = piped(chunks, out)
    assert status == 0 and json.loads(text)["duration"] == 7200.04
    assert "more key frames" in warning and peak < 80
