"""Slice header sizes, against FFmpeg's trace of every syntax element."""

import re
import subprocess

import pytest

from packager.codecs.avc.header_size import SliceHeaders
from packager.errors import BitstreamError
from tests.support import avc
from tests.support.avc_syntax import Syntax, annexb
from tests.support.bits import Bits, escape
from tests.support.shared import media, shared, tool


def traced_bits(data):
    """Return the bit at which each slice header ends, without emulation prevention."""
    command = "-hide_banner -nostats -f h264 -i - -c copy -copyinkf -bsf:v trace_headers -f null -"
    run = subprocess.run([tool("ffmpeg"), *command.split()], input=data, capture_output=True)
    ends, in_slice = [], False
    for line in re.findall(r"\[trace_headers @ \w+\] (.*)", run.stderr.decode()):
        element = re.match(r"(\d+) +(\S+) +([01]+) = ", line)
        if not element:
            in_slice = line == "Slice Header"
            ends += [0] * in_slice
        elif in_slice and element[2] != "cabac_alignment_one_bit":
            ends[-1] = int(element[1]) + len(element[3])
    return ends


def check(data):
    headers = SliceHeaders()
    sizes = [(unit, size) for unit in avc.stream_units(data) if (size := headers.size(unit))]
    assert sizes
    for (unit, size), bits in zip(sizes, traced_bits(data), strict=True):
        assert size == len(escape(unit.replace(b"\0\0\3", b"\0\0")[: (bits + 7) // 8]))


@pytest.mark.parametrize(
    "params", [f"{avc.PYRAMID}:weightp=2:slices=3", "cabac=0:interlaced=1:deblock=2,-1:ref=4"]
)
def test_x264(params):
    check(avc.x264(params))


def test_emulation_prevention_bytes_in_the_header_count():
    syntax = Syntax(frame_num_bits=16)
    idr = syntax.slice("IDR", idr_id=65535)
    assert b"\0\0\3" in idr[:8]
    check(annexb([*syntax.sets(), idr]))


def test_slice_group_change_cycle_is_part_of_the_header():
    for width in (1, 2, 4, 8, 16):
        syntax = Syntax(profile=66, width=width, groups=Bits().ue(1, 4).flag(0).ue(0))
        idr = syntax.slice("IDR", cycle=(width.bit_length(), 1))
        # 8 bits of NAL unit header, and 19 of slice header before the cycle.
        *_, size = map(SliceHeaders().size, [*syntax.sets(), idr])
        assert size == (27 + width.bit_length() + 7) // 8


_WANTED = ("CVSE3", "FRExt2", "MR1_", "MR2_", "field_poc1", "sp_switch", "jm_si", "redundant")


@pytest.mark.parametrize("name", [n for n in media("avc") if any(part in n for part in _WANTED)])
def test_conformance_streams(name):
    check(shared(name).read_bytes())


def test_other_units():
    syntax = Syntax()
    headers = SliceHeaders()
    headers.size(syntax.sps())
    assert [headers.size(unit) for unit in (b"\x06\x80", b"\x63\x80")] == [None, 1]
    with pytest.raises(BitstreamError, match="never sent"):
        headers.size(syntax.slice("IDR"))
