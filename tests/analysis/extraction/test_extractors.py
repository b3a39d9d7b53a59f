"""HEVC aggregators and extractors (14496-15 A.2, A.7), which the packager never writes."""

import pytest

from packager.cmaf.fragment import fragment
from packager.cmaf.header import Header, empty_tables, trak
from packager.errors import InputError, UnsupportedError
from packager.isobmff.fragments import Mvex, Trex
from packager.isobmff.movie import Moov, Mvhd
from tests.support import hevc_writer as w
from tests.support.extraction import extract, hevc_slices
from tests.support.hevc import parse

FIRST, SECOND = w.picture(w.IDR_N_LP), w.picture(w.IDR_N_LP, address=4)


def sized(*units):
    return b"".join(len(unit).to_bytes(4) + unit for unit in units)


def copying(offset, length, track=1, time=0):
    return bytes([0, track, time]) + offset.to_bytes(4) + length.to_bytes(4)


def extractor(*constructors):
    return b"\x62\x01" + b"".join(constructors)


def aggregator(*included, additional=0):
    return b"\x60\x01" + additional.to_bytes(4) + sized(*included)


def resolve(tmp_path, base, upper):
    """Return the slices of a track of one sample, which refers to another such track."""
    [sample], _ = parse([*w.headers(), FIRST])
    sample.duration = 1
    description = sample.description
    headers = [
        Header(description, 25),
        Header(description, 25, track_id=2, references=(("scal", (1,)),)),
    ]
    traks = [trak(header, [description.entry], empty_tables(description), []) for header in headers]
    extends = Mvex(children=[Trex(track_id=1), Trex(track_id=2)])
    data = bytes(Moov(children=[Mvhd(timescale=25), *traks, extends]))
    for header, units in zip(headers, (base, upper), strict=True):
        data += b"".join(fragment(header, [sample.share(description, [sized(*units)])], 1)[0])
    (tmp_path / "in.mp4").write_bytes(data)
    return hevc_slices(extract(tmp_path / "in.mp4", tmp_path / "out.265", track=2))


def test_a_length_of_zero_copies_one_unit_a_7_4_2(tmp_path):
    upper = [extractor(copying(4 + len(SECOND), 0)), SECOND]
    assert resolve(tmp_path, [SECOND, FIRST, SECOND], upper) == [FIRST, SECOND]


def test_an_aggregator_is_copied_with_what_it_refers_to_a_7_4_2(tmp_path):
    base = [aggregator(FIRST, additional=4 + len(SECOND)), SECOND, FIRST]
    assert resolve(tmp_path, base, [extractor(copying(0, 0))]) == [FIRST, SECOND]


def test_a_length_that_is_too_long_is_rewritten_a_7_4_2(tmp_path):
    start = (9999).to_bytes(4) + SECOND[:3]
    upper = [extractor(bytes([2, len(start)]) + start, copying(7, 9999))]
    assert resolve(tmp_path, [FIRST], upper) == [SECOND[:3] + FIRST[3:]]


@pytest.mark.parametrize(
    ("constructor", "error", "message"),
    [
        (copying(0, 0)[:-1], InputError, "ends inside"),
        (copying(0, 0, track=2), InputError, "track reference 2"),
        (copying(0, 0, time=1), UnsupportedError, "another time"),
        (b"\x03\x01", UnsupportedError, "type 3"),
    ],
)
def test_extractors_that_cannot_be_resolved(constructor, error, message, tmp_path):
    with pytest.raises(error, match=message):
        resolve(tmp_path, [FIRST], [extractor(constructor)])
