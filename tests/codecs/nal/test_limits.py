"""Endless input is refused at a stated limit, or else passes in bounded memory."""

import tracemalloc
from itertools import chain, repeat

import pytest

from packager import limits
from packager.errors import InputError
from tests.support import avc
from tests.support.avc_syntax import Syntax, annexb, recovery_point, sei

SYNTAX = Syntax(width=200, rows=200, pcm=False)
START = annexb(SYNTAX.sets() + SYNTAX.gop(2))
BULK = b"\xaa" * limits.MIB


def peak_while_feeding(chunks, keep=False):
    """Return the most memory in use, and the error that ended the stream, if any."""
    parser, kept, refusal = avc.new_parser(), [], None
    tracemalloc.start()
    try:
        for chunk in chunks:
            samples = parser.feed(bytes(memoryview(chunk)))  # a new buffer, as from a file
            kept += samples * keep
    except InputError as error:
        refusal = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak, refusal


def large(make, count=300):
    return (annexb([make(n) + BULK]) for n in range(count))


def redefinitions():
    for n in range(1, 2000):
        pps = Syntax(qp=n % 2).pps() + BULK[:60000]
        yield annexb([pps, SYNTAX.slice("P", 1, 2, first_mb=n)])


ENDLESS = {
    "junk": (b"", lambda: repeat(BULK, 40), "first 32 MiB"),
    "zeros": (b"", lambda: repeat(bytes(limits.MIB), 40), "first 32 MiB"),
    "filler": (b"", lambda: large(lambda n: b"\x0c", 40), "first 32 MiB"),
    "one unit": (START, lambda: repeat(BULK, 70), "limit of 64 MiB"),
    "large slices": (
        START,
        lambda: large(lambda n: SYNTAX.slice("P", 2, 4, first_mb=n)),
        "limit of 64 MiB",
    ),
    "small units": (START, lambda: [annexb([sei((5, b"x"))]) * 40000], "32768 NAL units"),
    "parameter sets": (START, redefinitions, "limit of 64 MiB"),
    "no access point": (
        annexb(SYNTAX.sets()),
        lambda: large(lambda n: SYNTAX.slice("P", n, 2 * n)),
        "access point in 128 MiB",
    ),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_past_a_limit_the_stream_is_refused(name):
    start, rest, cause = ENDLESS[name]
    peak, refusal = peak_while_feeding(chain([start], rest()))
    assert cause in refusal
    assert peak < 100 * limits.MIB


def test_one_key_frame_and_many_pictures_hold_nothing():
    cycle = annexb([SYNTAX.slice("P", n, 2 * n) for n in range(2, 18)])
    peak, refusal = peak_while_feeding([START, *[cycle] * 500])
    assert refusal is None and peak < limits.MIB // 4


def test_a_refresh_that_never_ends_is_not_waited_for():
    pictures = large(lambda n: SYNTAX.slice("P", n + 2, 2 * n + 4), 120)
    peak, refusal = peak_while_feeding(chain([START, annexb([recovery_point(60000)])], pictures))
    assert refusal is None and peak < limits.WAITING_BYTES


def test_small_samples_do_not_keep_the_filler_around_them_alive():
    chunks = (annexb([SYNTAX.slice("P", n, 2 * n), b"\x0c" + BULK]) for n in range(2, 60))
    peak, refusal = peak_while_feeding(chain([START], chunks), keep=True)
    assert refusal is None and peak < 12 * limits.MIB
