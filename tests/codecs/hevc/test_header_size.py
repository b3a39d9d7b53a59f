"""FFmpeg's trace_headers judges the size of slice segment headers (H.265 7.3.6)."""

import re
import subprocess

import pytest

from packager.bitstream import unescape
from packager.codecs.hevc.header_size import SliceHeaders
from packager.errors import BitstreamError
from tests.support import hevc_writer as w
from tests.support.hevc import encode, parse, split
from tests.support.hevc_writer import SLICE_DATA, nal, rbsp, se, u, ue
from tests.support.shared import media, shared, tool


def traced_sizes(data):
    """Return the size of each header without its emulation prevention bytes."""
    arguments = (
        "-hide_banner -nostats -f hevc -i - -c copy -copyinkf -bsf:v trace_headers -f null -"
    )
    run = subprocess.run(
        [tool("ffmpeg"), *arguments.split()], input=data, capture_output=True, timeout=60
    )
    headers = run.stderr.decode().split("Slice Segment Header")[1:]
    ends = [re.search(r"(\d+) +alignment_bit_equal_to_one", header) for header in headers]
    assert all(ends), run.stderr.decode()[-2000:]
    return [int(end[1]) // 8 + 1 for end in ends]


def check(data):
    headers = SliceHeaders()
    sizes = [(unit, headers.size(unit)) for unit in split(data)]
    found = [len(unescape(unit[:size])) for unit, size in sizes if size is not None]
    assert found and found == traced_sizes(data)
    return [unit[size:] for unit, size in sizes if size is not None]


@pytest.mark.parametrize(
    "name", [name for name in media("hevc") if "msdk" not in name and "midgop" not in name]
)
def test_shared_streams(name):
    check(shared(name).read_bytes())


@pytest.mark.parametrize(
    ("parameters", "pixel_format"),
    [
        ("weightp=1:weightb=1:ref=4:slices=2", "yuv420p"),
        ("weightp=1:deblock=2,-1:scaling-list=default:wpp=0", "gray"),
        ("no-deblock=1:sao=0:temporal-mvp=0:cbqpoffs=3:tskip=1", "yuv444p"),
    ],
)
def test_x265(parameters, pixel_format):
    check(encode(parameters, pixel_format=pixel_format))


SCALING_LISTS = "".join(
    "1" + se(1) * (size > 1) + se(1) * (64 if size else 16) + "01" * (1 if size == 3 else 5)
    for size in range(4)
)


def slices(*headers):
    return [nal(kind, rbsp(bits) + SLICE_DATA) for kind, bits in headers]


def test_every_optional_field_of_the_main_and_range_profiles():
    # The second set is the first moved by -1: pictures -1 and -2 are used, and -4 is kept.
    references = ue(2) + w.reference_set([-1, -3]) + "1 1" + ue(0) + "1 01 1"
    references += "1" + ue(2) + u(6, 0) + "1" + u(6, 1) + "0" + "1"
    tools = "11" + SCALING_LISTS + "1 1 1 0111 0111" + ue(0, 1) + "0"
    sps = w.sps(tools=tools, references=references, profile=4, chroma=3)
    pps = ue(0, 0) + "1 1 010 0 1" + ue(1, 0) + se(0) + "0 1 1" + ue(0) + se(0, 0) + "1 1 1 0 1 1"
    pps += ue(1, 1) + "0" + ue(0, 1) + "1" + "1 1 1 0" + se(1, 1) + "1" + SCALING_LISTS
    pps += "1" + ue(0) + "1" + "1 1000 0000" + ue(0) + "0 1" + ue(0, 1) + se(1, 2, 3, 4) + ue(0, 0)
    offsets = se(3, 1, -1) + "1"
    end = ue(2, 31) + u(64, 0) + ue(2) + u(16, 0)  # zeros, so that the header has escapes
    intra = "1 0" + ue(0) + "00" + ue(w.INTRA) + "1 00" + offsets + "1 1" + end
    dependent = "0 0" + ue(0) + "1" + u(4, 4) + ue(0, 0)
    predicted = "1" + ue(0) + "00" + ue(w.P) + "1" + u(6, 8) + "1 1" + ue(0, 0) + "1 10"
    predicted += "0 1 1 0 1" + ue(1) + ue(2) + se(0) + "10 01" + se(1, 2, 3, 4, 5, 6) + ue(1)
    predicted += offsets + "0 1" + end
    both = "1" + ue(0) + "00" + ue(w.B) + "0" + u(6, 9) + "0 1" + ue(1) + "0" + ue(1) + "1 1 1"
    both += ue(1, 1) + "0 0" + u(6, 3) + "1 1" + ue(0) + "1 00" + "1" + ue(0, 2)
    both += "0 1 100 000 011" + "1 0 0" + ue(2) + ue(0) + se(0) + "1 0" + se(1, 1) + "000 000"
    both += ue(0) + offsets + "1 0" + se(2, 2) + "1" + end
    stream = [w.vps(), sps, nal(w.PPS, rbsp(pps))]
    stream += slices((19, intra), (19, dependent), (1, predicted), (1, both))
    assert check(w.annexb(stream)) == [SLICE_DATA] * 4
    samples, _ = parse(stream)
    assert [(len(s.parts) // 2, s.order, s.hidden) for s in samples] == [
        (2, 0, False),
        (1, 8, False),
        (1, 9, True),
    ]


def test_screen_content_coding():
    palette = "1" + ue(4, 4) + "1" + ue(1) + u(48, 0x123456789ABC)
    sps = w.sps(extension="1 0001 0000 1" + palette + "10 0", profile=9, chroma=3)
    pps = ue(0, 0) + "00 000 00" + ue(0, 0) + se(0) + "000" + se(0, 0) + "0000 00 0001" + ue(0)
    pps += "0 1 0001 0000 1 1 1" + se(0, 0, 0) + "0"
    end = ue(0) + "1" + se(0, 1, 2, 3)
    alone = "1 0" + ue(0, w.P) + "0" + end
    later = (
        "1" + ue(0, w.P) + u(6, 1) + "0" + w.reference_set([-1]) + "1" + ue(5) + "1 010101" + end
    )
    stream = [w.vps(), sps, nal(w.PPS, rbsp(pps)), *slices((19, alone), (1, later))]
    assert check(w.annexb(stream)) == [SLICE_DATA] * 2


@pytest.mark.parametrize(
    ("unit", "error"),
    [
        (w.picture(w.TRAIL_R, 1, [0])[:4], BitstreamError),
        (w.picture(w.IDR_N_LP, pps_id=1), BitstreamError),
        (w.picture(w.IDR_N_LP, shown=False), BitstreamError),
        (w.picture(w.IDR_N_LP, layer=1), BitstreamError),
    ],
    ids=["cut", "unknown PPS", "misaligned", "undeclared layer"],
)
def test_a_header_that_cannot_be_measured_is_refused(unit, error):
    headers = SliceHeaders()
    assert not any(map(headers.size, w.headers()))
    with pytest.raises(error):
        headers.size(unit)
