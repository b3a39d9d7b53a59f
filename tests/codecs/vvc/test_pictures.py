"""Order, access points, flags and metadata, on streams of headers alone."""

from fractions import Fraction

import pytest

from packager.codecs.vvc.header_size import SliceHeaders
from packager.isobmff.vvc import VvcC
from packager.media import (
    DEPENDS_MASK,
    DISPOSABLE,
    INDEPENDENT,
    LEADING_DECODABLE,
    LEADING_MASK,
    LEADING_UNDECODABLE,
    NON_SYNC,
    REFERENCED_MASK,
)
from tests.support import vvc
from tests.support.vvc_writer import (
    CRA,
    GDR,
    IDR,
    IDR_W_RADL,
    RADL,
    RASL,
    STSA,
    TRAIL,
    aps,
    picture,
    pps,
    sei,
    sps,
    vui,
)

START = picture(IDR, 0)
END_OF_SEQUENCE = b"\0\xa9"


def samples(*nals, sequence=None, **options):
    return vvc.parse(vvc.joined([sequence or sps(), pps(), *nals]), **options)[0]


def sets_of(sample):
    return [nal for nal in vvc.stored(sample) if nal[1] >> 3 in (17, 18)]


def test_ffmpeg_reads_the_test_headers_as_we_do(tmp_path):
    nals = [sps(tick=(1, 50), vui=vui((4, 3), (9, 16, 9, 0))), pps(), aps(15), START]
    nals += [picture(TRAIL, 1, uses=1, lmcs=True), picture(GDR, 2, recovery=3)]
    (tmp_path / "a.266").write_bytes(vvc.joined(nals))
    sizes = list(filter(None, map(SliceHeaders().size, nals)))
    assert sizes == vvc.traced_header_sizes(tmp_path / "a.266")


def test_order_counts_wrap_and_skip_unreferenced_pictures():
    """H.266 8.3.1."""
    orders = [7, 14, 21, 14 + 1, 28]
    nals = [picture(TRAIL, order, unreferenced=order == 15) for order in orders]
    assert [sample.order for sample in samples(START, *nals)] == [0, *orders]


@pytest.mark.parametrize(
    ("kind", "leading", "sap"),
    [(IDR_W_RADL, None, 1), (IDR_W_RADL, RADL, 2), (CRA, None, 1), (CRA, RADL, 2), (CRA, RASL, 3)],
)
def test_sap_types(kind, leading, sap):
    """14496-15 Table 14 and 11.4.5."""
    _, point, follower = samples(
        START, picture(kind, 4), picture(leading or TRAIL, 2 if leading else 5)
    )
    assert (point.sap, bool(point.flags & NON_SYNC)) == (sap, sap == 3)
    assert set(vvc.groups(point)) == {"tele", "sap "}
    if leading:
        expected = LEADING_UNDECODABLE if leading == RASL else LEADING_DECODABLE
        assert follower.flags & LEADING_MASK == expected


def test_rasl_pictures_after_an_end_of_sequence_are_dropped():
    found = samples(START, END_OF_SEQUENCE, picture(CRA, 4), picture(RASL, 2), picture(TRAIL, 5))
    assert [(sample.order, sample.sap) for sample in found] == [(0, 1), (4, 1), (5, 0)]


def test_roll_counts_samples_and_not_order_counts():
    """14496-15 4.7."""
    found = samples(START, picture(GDR, 2, recovery=6), *(picture(TRAIL, n) for n in (4, 6, 8, 10)))
    assert vvc.groups(found[1])["roll"].roll_distance == 3
    assert not any(sample.hidden for sample in found)


def test_temporal_groups():
    """14496-15 11.4.6: the index of a tele entry is the TemporalId plus 1."""
    found = samples(START, picture(STSA, 1, level=1))
    assert [len(sample.groups[0].after) + 1 for sample in found] == [1, 2]
    assert ["stsa" in vvc.groups(sample) for sample in found] == [False, True]


def test_flags():
    found = samples(
        START,
        picture(TRAIL, 1, uses=1, unreferenced=True),
        aps(1),  # later pictures may use it
        picture(TRAIL, 2, unreferenced=True),
    )
    assert [s.flags & REFERENCED_MASK == DISPOSABLE for s in found] == [False, True, False]
    assert [s.flags & DEPENDS_MASK == INDEPENDENT for s in found] == [True, False, True]


def test_an_aps_is_repeated_once_after_a_sync_sample():
    """14496-15 11.3.5, with its note 5 on suffix units."""
    later = [picture(TRAIL, n, lmcs=True) for n in (1, 2)]
    found = samples(aps(1), START, aps(2, suffix=True), picture(IDR, 0), *later)
    assert list(map(sets_of, found)) == [[aps(1), aps(2, suffix=True)], [], [aps(2)], []]


def test_a_copy_in_a_higher_sub_layer_does_not_serve_a_lower():
    users = [picture(TRAIL, 1, level=1, lmcs=True), picture(TRAIL, 2, lmcs=True)]
    found = samples(aps(1), START, picture(IDR, 0), *users)
    assert list(map(sets_of, found[2:])) == [[aps(1, level=1)], [aps(1)]]


def test_an_aps_outlives_a_dropped_leading_picture():
    found = samples(picture(CRA, 4), aps(1), picture(RASL, 2), picture(TRAIL, 5, lmcs=True))
    assert list(map(sets_of, found)) == [[], [aps(1)]]


def test_a_redefined_pps_makes_the_entry_vvi1():
    """14496-15 11.3.1.1."""
    found = samples(START, pps(qp=1), picture(TRAIL, 1), picture(IDR, 0))
    description = found[-1].description
    assert (description.entry.kind, description.generation) == ("vvi1", 0)
    assert not any(array.array_completeness for array in description.entry.find(VvcC).arrays)
    assert vvc.stored(found[-1]) == [sps(), pps(qp=1), picture(IDR, 0)]


def test_the_record_covers_every_sps_and_a_new_size_needs_a_new_entry():
    """14496-15 11.2.4.2.3."""
    larger = [sps(size=(128, 64)), pps((128, 64)), START]
    found = samples(START, sps(level=83), pps(), START, sps(), pps(), START, *larger)
    assert found[2].description.codecs == "vvi1.1.L83.CQA"
    assert [sample.description.generation for sample in found] == [0, 0, 0, 1]


def test_colour_size_and_hdr_metadata():
    sequence = sps(crop=4, vui=vui((4, 3), (9, 16, 9, 1)), sub_profiles=(0x1A, 0xB00))
    messages = [sei(137, bytes(range(1, 25))), sei(144, b"\x03\xe8\x01\x90"), sei(3, b"\xff")]
    (sample,) = samples(*messages, START, sequence=sequence)
    description, entry = sample.description, sample.description.entry
    assert description.codecs == "vvc1.1.L51.CQA.S1A+B00"
    assert description.video[:5] == (64, 56, Fraction(4, 3), (9, 16, 9, True), 10)
    assert entry.find(VvcC).stream.max_picture_height == 64
    assert [box.kind for box in entry.children] == ["vvcC", "colr", "clli", "mdcv", "pasp"]
    assert vvc.stored(sample) == [*messages[:2], START]  # 14496-15 11.2.3 bans the filler


@pytest.mark.parametrize(
    ("fields", "info", "rate", "length"),
    [
        (False, None, 60, 2),
        (True, b"\x82", 30, 1),
        (False, b"\x60\x42", 30, 3),  # a frame shown as three fields
        (False, b"\x00\x44", 60, 4),  # a frame shown twice
    ],
)
def test_frame_rate_and_length(fields, info, rate, length):
    """H.274 8.16."""
    nals = [sei(168, info), START] if info else [START]
    (sample,) = samples(*nals, sequence=sps(tick=(1001, 60000), fields=fields))
    assert (sample.description.frame_rate, sample.length) == (Fraction(1000 * rate, 1001), length)
