import pytest

from packager import limits
from packager.bitstream import obu
from packager.errors import BitstreamError, CutError, InputError


@pytest.mark.parametrize(
    ("value", "code"), [(0, b"\0"), (127, b"\x7f"), (128, b"\x80\1"), (624485, b"\xe5\x8e\x26")]
)
def test_leb128_4_10_5(value, code):
    assert obu.leb128(value) == code
    assert obu.read_leb128(code, 0, len(code)) == (value, len(code))


def test_leb128_may_be_padded_to_eight_bytes_4_10_5():
    assert obu.read_leb128(b"\x85" + b"\x80" * 6 + b"\0", 0, 8) == (5, 8)
    with pytest.raises(BitstreamError, match="longer than 8"):
        obu.read_leb128(b"\x80" * 8 + b"\0", 0, 9)


def test_extension_and_a_last_obu_with_no_size_5_3_1():
    data = b"\x12\0" + b"\x36\x28\2ab" + b"\x34\x08cde"
    found = obu.split_obus(data)
    assert found == [(2, 0, 0, 2, 2), (6, 0x28, 2, 5, 7), (6, 8, 7, 9, 12)]
    assert obu.sized_header(data, found[2]) == b"\x36\x08\3"


@pytest.mark.parametrize("length", range(1, 5))
def test_a_cut_obu_asks_for_more(length):
    with pytest.raises(CutError) as caught:
        obu.split_obus(b"\x36\x28\2ab"[:length])
    assert length < caught.value.need <= 5


def test_zeros_may_only_follow_the_last_obu():
    assert len(obu.split_obus(b"\x32\1a\0\0")) == 1
    with pytest.raises(BitstreamError):
        obu.split_obus(b"\0\x32\1a")


def test_a_packet_may_be_an_annex_b_unit():
    assert obu.split_packet(b"\7\6\1\x10\3\x30ab") == [(2, 0, 3, 4, 4), (6, 0, 5, 6, 8)]


@pytest.mark.parametrize("data", [b"\7\7\1\x10\3\x30ab", b"\7\6\1\x10\4\x30ab"])
def test_annex_b_sizes_must_nest_b_2(data):
    with pytest.raises(BitstreamError, match="longer than its"):
        obu.split_annexb_unit(data)


def test_the_number_of_obus_is_limited():
    with pytest.raises(InputError, match="limit"):
        obu.split_obus(b"\x7a\0" * (limits.ACCESS_UNIT_PARTS + 1))
