"""The C primitives equal their Python twins, on every path that this processor has."""

from random import Random

import pytest

from packager.bitstream import portable, unescape
from packager.errors import BitstreamError
from tests.fuzz import kernels
from tests.support.bits import Bits, escape
from tests.support.shared import missing


@pytest.fixture
def native():
    try:
        from packager.bitstream import _native
    except ImportError:
        missing("the C kernels were not built")
    return _native


@pytest.fixture(params=["portable", "native"])
def twin(request):
    return portable if request.param == "portable" else request.getfixturevalue("native")


def test_scan_reports_each_start_code_with_its_zeros(twin):
    data = b"\0\0\0\1A\0\0\1\0\0\1B\0\0\2\0\0\0\0\0\1"
    assert twin.scan(data) == [(0, 4), (5, 8), (8, 11), (15, 21)]


def test_every_kernel_finds_a_start_code_at_every_place(native):
    for size in range(3, 110):
        for at in range(size - 2):
            results = native.scan_each(b"\xff" * at + b"\0\0\1" + b"\xff" * (size - at - 3))
            assert {native.KERNEL, "scalar"} <= results.keys()
            assert all(marks == [(at, at + 3)] for marks in results.values())


def test_the_twins_agree_on_random_input(native):
    random = Random(1)
    for size in [*range(200)] * 10 + [70_000]:
        kernels.compare(native, kernels.awkward_bytes(random, size))


def test_h264_9_1_exp_golomb_codes(twin):
    bits = twin.BitReader(Bits().ue(0, 1, 2, 2**32 - 2).se(1, -1, -(2**31) + 1).bytes())
    assert [bits.ue("a") for _ in range(4)] == [0, 1, 2, 2**32 - 2]
    assert [bits.se("b") for _ in range(3)] == [1, -1, -(2**31) + 1]


def test_h264_7_4_1_emulation_prevention_is_skipped(twin):
    plain = b"\0\0\0\0\3\0\0\1"
    assert unescape(escape(plain)) == plain
    bits = twin.BitReader(b"H" + escape(plain) + b"\xff", 1, True)
    assert bits.u(64, "a") == int.from_bytes(plain)
    assert (bits.position, bits.offset) == (64, 12)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\x01", "the data ends inside width"),
        (bytes(4) + b"\xff" * 5, "width is not a valid Exp-Golomb code"),
        (b"\x28", "width is 4, above its limit of 3"),
    ],
)
def test_errors_name_the_syntax_element(twin, data, message):
    with pytest.raises(BitstreamError, match=message):
        twin.BitReader(data).ue("width", 3)


def test_the_transport_packet_loop_agrees_with_its_twin(native):
    random = Random(1)
    for _ in range(500):
        kernels.compare_packets(native, random)
