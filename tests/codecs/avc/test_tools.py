"""Parameter set tracks, sub-sequences and switching tracks (14496-15 5.4.3, 5.4.7, 5.4.8)."""

from contextlib import suppress
from random import Random

import pytest

from packager.errors import PackagerError, UnsupportedError, UsageError
from packager.isobmff.avc import AvcC
from packager.isobmff.avc_tools import Avll, Avss, Sdep
from packager.isobmff.dolby_vision import DoviConfig
from packager.isobmff.movie import Tkhd
from packager.isobmff.reader import read_boxes
from tests.support import avc
from tests.support.avc_layers import extract, mvc, package, slices, tracks
from tests.support.avc_syntax import Syntax, sei
from tests.support.bits import Bits
from tests.support.shared import shared

EXTENDED = Syntax(profile=88, order_type=2)


def test_a_parameter_set_sample_comes_at_each_update_5_3_1(tmp_path):
    first, second = Syntax(), Syntax(qp=2)
    stream = [*first.sets(), Syntax(pps_id=1).pps(), *first.gop(2), second.pps()]
    stream += [*second.gop(4)[2:], *second.gop(2)]
    path = package(tmp_path, stream, split="parameter-sets")
    (video, pictures, stored), (sets, samples, units) = tracks(path)
    assert [track.entries[0].kind for track in (video, sets)] == ["avc1", "avcp"]
    assert list(video.references["avcp"]) == [sets.track_id]
    for track in (video, sets):  # 5.3.2.1.1
        assert track.entries[0].find(AvcC).body()[-2:] == b"\xe0\0"
    assert [unit for sample in stored for unit in sample] == slices(stream)
    assert units == [first.sets(), second.sets(), second.sets()]
    assert [sample.dts for sample in samples] == [pictures[n].dts for n in (0, 2, 4)]
    assert all(sample.is_sync for sample in samples)  # 5.4.5
    assert avc.decode_stream(extract(path)) == avc.decode_stream(stream)


@pytest.mark.parametrize("output", ["out.mp4", "out"])
@pytest.mark.parametrize("params", [avc.PYRAMID, avc.OPEN_GOP])
def test_reordered_pictures_come_back_with_their_parameter_sets(params, output, tmp_path):
    stream = avc.stream_units(avc.x264(params))
    path = package(tmp_path, stream, output=output, split="parameter-sets", segment_duration="0.4")
    units = extract(path if path.is_file() else path / "manifest.mpd")
    assert slices(units) == slices(stream)
    assert avc.decode_stream(units) == avc.decode_stream(stream)


def test_subset_sets_join_the_parameter_set_track_table_5(tmp_path):
    _, _, units = tracks(package(tmp_path, mvc(), split="parameter-sets"))[1]
    assert [unit[0] & 0x1F for unit in units[0]] == [7, 15, 8, 8]


def switch_slice(frame_num, kind, switches=True, operations=()):
    """Return the header of an SP (3) or SI (4) slice, or of a P slice (0)."""
    bits = Bits().ue(0, kind, 0).u(4, frame_num).u(2 * (kind != 4), 0).flag(operations)
    bits.ue(*operations, *[0] * bool(operations)).se(0).u(kind == 3, switches and kind == 3)
    return b"\x61" + bits.se(0).rbsp()


def switching(kind, switches=True, third=None):
    """Pictures 2 and 5 are of the kind given."""
    units = EXTENDED.gop(7)
    units[2], units[5] = (switch_slice(n, kind, switches) for n in (2, 5))
    units[3] = third or units[3]
    return [*EXTENDED.sets(), *units]


def dependencies(track):
    return [list(row.relative_sample_number) for row in track.stbl.find(Sdep).samples]


def test_sp_pictures_name_both_tracks_and_their_references_5_4_8(tmp_path):
    primary, stream = switching(3, False), switching(3)
    path = package(tmp_path, primary, primary, stream, split="switching")
    _, (_, pictures, stored), (track, samples, units) = tracks(path)
    assert len(stored) == 7
    assert {k: list(v) for k, v in track.references.items()} == {"swto": [2], "swfr": [1]}
    assert units == [[], [stream[4]], [stream[7]]]
    assert [sample.dts for sample in samples] == [pictures[n].dts for n in (0, 2, 5)]
    assert dependencies(track) == [[], [-1, -2], [-1, -2, -3]]
    headers = [found for box in read_boxes(path.read_bytes()) for found in box.find_all(Tkhd)]
    assert [bool(header.alternate_group) for header in headers] == [True, True, False]  # 5.4.8.2


@pytest.mark.parametrize(
    ("operations", "expected"),
    [((1, 0), [-1, -2, -4]), ((3, 2, 0, 1, 0), [-1, -2, -5]), ((1, 0, 1, 1, 1, 2), [-1, -2])],
)
def test_dependencies_follow_reference_marking(operations, expected, tmp_path):
    stream = switching(3, third=switch_slice(3, 0, operations=operations))
    track, _, _ = tracks(package(tmp_path, switching(3, False), stream, split="switching"))[1]
    assert dependencies(track)[2] == expected
    assert list(track.references["swfr"]) == list(track.references["swto"]) == [1]


def test_si_pictures_need_only_a_destination_5_4_8_1(tmp_path):
    path = package(tmp_path, switching(3, False), switching(4), split="switching", fragmented=True)
    track, _, _ = tracks(path)[1]
    assert list(track.references) == ["swto"] and track.stbl.find(Sdep) is None
    assert slices(extract(path, track=2)) == [switch_slice(2, 4), switch_slice(5, 4)]
    assert slices(extract(path)) == slices(switching(3, False))


@pytest.mark.parametrize(
    ("streams", "output", "error", "cause"),
    [
        ([switching(0)], "out.mp4", UnsupportedError, "no SP or SI picture"),
        ([switching(4)], "out.mp4", UsageError, "input before it"),
        ([switching(3, False), switching(3)], "out", UnsupportedError, "sdep"),
    ],
)
def test_what_cannot_be_a_switching_track_is_refused(streams, output, error, cause, tmp_path):
    with pytest.raises(error, match=cause):
        package(tmp_path, *streams, output=output, split="switching")


def test_switching_pictures_of_the_reference_encoder(tmp_path):
    inputs = [shared(f"media/avc/gen_jm_sp_{name}.264") for name in ("hi", "lo", "switch")]
    track, _, units = tracks(package(tmp_path, *inputs, split="switching"))[2]
    source = slices(avc.stream_units(inputs[2].read_bytes()))
    assert units == [[], [source[10]], [source[20]]]
    assert dependencies(track) == [[], [-1], [-1]]


def test_mutated_switching_streams_give_output_or_an_error(tmp_path):
    random, survived = Random(1), 0
    for _ in range(40):
        units = [bytearray(unit[:12]) for unit in switching(random.choice([3, 4]))]
        for unit in random.sample(units[1:], 2):
            unit[random.randrange(len(unit))] ^= 1 << random.randrange(8)
        with suppress(PackagerError):
            path = package(tmp_path, switching(3, False), units, split="switching")
            survived += len(tracks(path)) == 2
    assert survived > 10


def test_sub_sequence_messages_become_groups_5_4_7(tmp_path):
    def information(layer, number):
        return 10, Bits().ue(layer, number).u(4, 0).flag(1).bytes()

    traits = Bits().ue(1, 7).flag(1).u(32, 3600).flag(0).ue(1, 0, 4).flag(0, 1).bytes()
    syntax = Syntax()
    stream = [*syntax.sets(), sei(information(0, 4)), syntax.slice("IDR")]
    stream += [sei((12, traits), information(1, 7)), syntax.slice("p", 1, 2)]
    stream += [sei(information(0, 4)), syntax.slice("P", 1, 4)]
    stream += [sei(information(1, 8)), syntax.slice("p", 2, 6)]
    ((_, samples, units),) = tracks(package(tmp_path, stream))
    assert [len(sample) for sample in units] == [1] * 4  # Table 1

    def entries(kind):
        return [
            next((g.entry for g in s.groups if isinstance(g.entry, kind)), None) for s in samples
        ]

    layers = [(e.layer_number, e.statistics.avg_frame_rate) for e in entries(Avll)]
    assert layers == [(0, 3200), (1, 6400)] * 2
    bodies = [entry and entry.body().hex() for entry in entries(Avss)]
    assert bodies == ["0004000000", "0007018000000e100100000004", "0004000000", None]


def test_hdr10_plus_and_dolby_vision_are_announced():
    syntax = Syntax()
    dynamic = sei((4, b"\xb5\x00\x3c\x00\x01\x04\x01"))
    description = avc.parse([*syntax.sets(), dynamic, *syntax.gop(1)])[0].description
    assert description.supplemental_brands == ("cdm4",) and description.properties
    rpu = Bits().u(8, 25).u(6, 2).u(11, 18).u(4, 1).u(4, 0).flag(1, 0).u(2, 0).ue(23).u(3, 2)
    rpu = b"\x7c\x01" + rpu.ue(0, 0, 4).u(6, 1).rbsp()
    (sample,) = avc.parse([*syntax.sets(), *syntax.gop(1), rpu])
    description = sample.description
    assert (description.supplemental_codecs, *description.supplemental_brands) == (
        "dva1.09.01",
        "db2g",
    )
    assert description.entry.find(DoviConfig).kind == "dvvC" and avc.units(sample)[-1] == rpu
