"""Numbers as users write them."""

from fractions import Fraction

import pytest

from packager import UsageError
from packager.values import as_bitrate, as_frame_rate, as_seconds


@pytest.mark.parametrize(
    ("given", "rate"),
    [
        (29.97, "30000/1001"),
        ("23.98", "24000/1001"),
        ("119.88", "120000/1001"),
        ("2997/100", "2997/100"),
        ("2997:100", "2997/100"),
        (30.0, "30"),
        (0.001, "1/1000"),
        (1.001, "1001/1000"),
    ],
)
def test_frame_rates(given, rate):
    assert as_frame_rate(given) == Fraction(rate)


def test_seconds_and_bitrates():
    assert as_seconds(1.92, "length") == Fraction(48, 25)
    assert [as_bitrate(value) for value in (64000, "128k", "4.5M")] == [64000, 128000, 4_500_000]


@pytest.mark.parametrize("read", [as_frame_rate, as_bitrate, lambda v: as_seconds(v, "length")])
@pytest.mark.parametrize("value", [0, -1, 1e-30, True, None, "", "nan", "1/0", "1e999999999"])
def test_what_is_no_positive_number_is_a_usage_error(read, value):
    with pytest.raises(UsageError):
        read(value)
