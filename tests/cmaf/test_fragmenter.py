"""Where a Fragmenter cuts, how soon, and what the boxes say."""

from contextlib import suppress
from random import Random

import pytest

import packager
from packager import limits, media
from packager.isobmff.reader import read_boxes
from tests.support import av1, avc, hevc, hevc_writer
from tests.support import output as o
from tests.support.avc_syntax import Syntax, annexb

OPEN_GOPS = {
    "h264": lambda: avc.x264(avc.OPEN_GOP),
    "hevc": lambda: hevc.encode("keyint=12:open-gop=1:bframes=4", 36),
}


def gops(*lengths):
    syntax = Syntax(pcm=False)
    return annexb([unit for length in lengths for unit in syntax.sets() + syntax.gop(length)])


def groups(sample):
    return {group.grouping_type: group.entry for group in sample.groups}


@pytest.mark.parametrize(
    ("lengths", "starts"),
    [
        ([25] * 3, [0, 25, 50]),
        ([10] * 11, [0, 30, 50, 80, 100]),
        ([60, 5, 5, 5, 5], [0, 60, 75]),
        ([24, 2, 23, 2, 2], [0, 26, 51]),
    ],
)
def test_the_first_access_point_in_each_cell_starts_a_fragment(lengths, starts):
    found = o.fragments(o.fragment(gops(*lengths), segment_duration=1))
    assert [piece.start // 3600 for piece in found] == starts
    assert [piece.number for piece in found] == list(range(1, len(starts) + 1))
    ends = [(piece.start + piece.duration) // 3600 for piece in found]
    assert ends == [*starts[1:], sum(lengths)]


@pytest.mark.parametrize(
    ("params", "delay"),
    # One picture ends the last, and the reorder depth tells whether any picture leads.
    [("keyint=12:bframes=0", 1), (avc.PYRAMID, 3), (avc.OPEN_GOP, 6)],
)
def test_a_fragment_leaves_once_the_next_access_point_is_known(params, delay):
    fragmenter, left = packager.Fragmenter("h264", segment_duration=0.4), []
    for index, (data, _) in enumerate(avc.encode(params)):
        # A start code shows that the unit before it has ended.
        pieces = fragmenter.feed(data[4 * bool(index) :] + b"\0\0\0\1")
        left += [index] * len(o.fragments(pieces))
    points = [n for n, (_, shown) in enumerate(avc.encode(params)) if shown in (12, 24)]
    assert len(left) == 2
    assert all(index - point <= delay for index, point in zip(left, points, strict=True))


def test_an_av1_fragment_leaves_when_the_next_key_frame_has_ended():
    fragmenter = packager.Fragmenter("av1", frame_rate=25, segment_duration=0.4)
    fragmenter.feed(av1.low_overhead(av1.encode(36, "keyint=12")[:12]))
    pieces = fragmenter.feed(av1.low_overhead(av1.encode(36, "keyint=12")[12:14]))
    assert [piece.duration for piece in o.fragments(pieces)] == [12 * 3600]


def test_a_fragment_has_these_boxes_and_uses_defaults():
    init, piece = o.fragment(avc.x264("keyint=36:bframes=0"))
    assert init.mime_type == 'video/mp4; codecs="avc1.64000a"'
    assert piece.size == len(bytes(piece)) and piece.sap_type == 1
    _, sidx, moof, _ = boxes = list(read_boxes(bytes(piece)))
    assert [box.kind for box in boxes] == ["styp", "sidx", "moof", "mdat"]
    assert sidx.references[0].subsegment_duration == piece.duration == 36 * 3600
    tfhd, _, trun, *_ = traf = moof.children[1].children
    assert [box.kind for box in traf[:4]] == ["tfhd", "tfdt", "trun", "sdtp"]
    assert tfhd.default_sample_duration == 3600 and trun.first_sample_flags is not None
    assert not (trun.sample_duration or trun.sample_flags or trun.sample_composition_time_offset)


@pytest.mark.parametrize(
    ("codec", "names"), [("h264", ["avc1", "avc3"]), ("hevc", ["hvc1", "hev1"])]
)
def test_parameter_sets_are_in_band_on_request(codec, names):
    for in_band, name in enumerate(names):
        pieces = o.fragment(o.pyramid(codec), codec, in_band_parameter_sets=bool(in_band))
        assert pieces[0].codecs.startswith(name) and o.shown(pieces) == o.every(36)


@pytest.mark.parametrize("codec", OPEN_GOPS)
@pytest.mark.parametrize("as_sync", [False, True])
def test_14496_15_8_4_3_an_open_gop_is_sap_3_and_no_sync_sample(codec, as_sync, caplog):
    pieces = o.fragment(OPEN_GOPS[codec](), codec, segment_duration=0.4, open_gop_sync=as_sync)
    assert [piece.sap_type for piece in o.fragments(pieces)] == [1, 3, 3]
    assert caplog.text.count("--open-gop-sync") == (not as_sync)
    for piece in o.fragments(pieces)[1:]:
        first, *rest = o.stored([pieces[0], piece])
        leading = [s for s in rest if s.flags & media.LEADING_MASK == media.LEADING_UNDECODABLE]
        assert leading == [s for s in rest if s.pts < first.pts]
        assert groups(first)["rap "].num_leading_samples == len(leading) > 0
        assert first.is_sync == as_sync
        reference = list(read_boxes(bytes(piece)))[1].references[0]
        assert (reference.sap_type, piece.start + reference.sap_delta_time) == (3, first.pts)


def test_14496_15_5_4_5_intra_refresh_is_cut_at_its_roll_points():
    pieces = o.fragment(avc.x264(avc.REFRESH), segment_duration=0.3)
    later = o.fragments(pieces)[1:]
    assert len(later) >= 2 and {piece.sap_type for piece in later} == {4}
    for piece in later:
        first = o.stored([pieces[0], piece])[0]
        assert groups(first)["roll"].roll_distance > 0 and not first.is_sync


def test_14496_15_8_4_temporal_groups_reach_the_file():
    data = hevc.encode("keyint=12:bframes=3:temporal-layers=3", 36)
    samples = o.stored(o.fragment(data, "hevc", segment_duration=0.4))
    levels = [(sample.read()[5] & 7) - 1 for sample in samples]
    assert max(levels) > 0
    assert [groups(sample)["tscl"].temporal_layer_id for sample in samples] == levels
    # The index of a `tele` entry is the level (14496-12 10.5.2).
    indices = [g.number for s in samples for g in s.groups if g.grouping_type == "tele"]
    assert [index - 0x10000 for index in indices] == [level for level in levels if level]


def test_av1_2_6_units_of_several_frames_are_grouped():
    samples = o.stored(o.fragment(o.pyramid("av1"), "av1"))
    assert [n for n, sample in enumerate(samples) if sample.is_sync] == [0, 12, 24]
    assert "av1m" in groups(samples[1]) and "av1m" not in groups(samples[0])


def test_strict_takes_conforming_hevc_whose_rasl_pictures_are_dropped(caplog):
    w = hevc_writer
    pictures = [w.picture(w.CRA, 8), w.picture(w.RASL_N, 6, [4, 8]), w.picture(w.TRAIL_R, 9, [8])]
    data = w.annexb([*w.headers(), *pictures, w.nal(w.EOS), *pictures])
    assert len(o.stored(o.fragment(data, "hevc", strict=True))) == 4
    assert "leading pictures dropped: 2" in caplog.text


def test_large_pictures_do_not_double_the_size_limit_of_a_segment():
    syntax, bulk = Syntax(pcm=False), b"\xaa" * (45 * limits.MIB)
    data = annexb(syntax.sets() + [picture + bulk for picture in syntax.gop(2)])
    sizes = [piece.size for piece in o.fragments(o.fragment(data))]
    assert max(sizes) <= limits.SEGMENT_BYTES * 5 // 4


def test_a_buffer_may_be_reused_after_feed():
    fragmenter, pieces = packager.Fragmenter("h264"), []
    for chunk in map(bytearray, o.slices_of(avc.x264(), 999)):
        pieces += fragmenter.feed(memoryview(chunk))
        chunk[:] = bytes(len(chunk))
    assert o.joined(pieces + fragmenter.flush()) == o.joined(o.fragment(avc.x264()))


def test_wrong_calls_are_named():
    with pytest.raises(packager.UnsupportedError, match="choose from h264"):
        packager.Fragmenter("mpeg2")
    with pytest.raises(packager.UsageError, match="segment_duration"):
        packager.Fragmenter("h264", segment_duration=1e-12)
    fragmenter = packager.Fragmenter("h264")
    with pytest.raises(packager.UsageError, match="bytes"):
        fragmenter.feed("text")
    with pytest.raises(packager.InputError, match="empty"):
        fragmenter.flush()
    with pytest.raises(packager.UsageError, match="flushed"):
        fragmenter.feed(b"")


def mutated(data, random):
    data = bytearray(data)
    marks = [at for at in range(len(data)) if data.startswith((b"\0\0\1", b"\x12\0"), at)]
    for _ in range(random.randint(1, 6)):
        at = min(random.choice([*marks[:4], *marks]) + random.randrange(24), len(data) - 1)
        start, end = sorted(random.sample(marks, 2))
        match random.randrange(6):
            case 0:
                del data[start + 1 : end + 1]
            case 1:
                data[at:at] = data[start:end]
            case 2:
                data[at : at + 4] = random.randbytes(4)
            case _:
                data[at] ^= 1 << random.randrange(8)
    return bytes(data)


MUTATED = {
    "x264": ("h264", lambda: avc.x264(avc.OPEN_GOP, 26, (32, 32))),
    "refresh": ("h264", lambda: avc.x264(avc.REFRESH, 26, (64, 32))),
    "x265": ("hevc", OPEN_GOPS["hevc"]),
    "obu": ("av1", lambda: av1.low_overhead(av1.encode(24, "keyint=8:crf=63", (64, 64)))),
    "ivf": ("av1", lambda: av1.ivf(av1.encode(24, "keyint=8:crf=63", (64, 64)))),
}


def check_mutation(name, seed):
    """Return whether the stream was packaged. Only a PackagerError may prevent that."""
    codec, make = MUTATED[name]
    data = mutated(make(), Random(seed))
    with suppress(packager.PackagerError):
        pieces = o.fragment(data, codec, segment_duration=0.2)
        assert o.joined(o.fragment(data, codec, 311, segment_duration=0.2)) == o.joined(pieces)
        assert isinstance(pieces[0], packager.InitSegment)
        assert all(p.duration > 0 and p.size == len(bytes(p)) for p in o.fragments(pieces))
        return True
    return False


@pytest.mark.parametrize("name", MUTATED)
def test_a_mutated_stream_gives_a_result_or_our_error(name):
    assert sum(check_mutation(name, seed) for seed in range(40)) > 10
