"""VVC files that we do not write, built here from the pictures of conformance streams."""

from dataclasses import replace
from functools import cache

import pytest

import packager
from packager.cmaf.header import Header
from packager.cmaf.movie import MovieTrack, plain_movie
from packager.codecs.nal.bit_strings import bits_of, u, with_bits
from packager.codecs.vvc.pps import Pps
from packager.codecs.vvc.splitter import partial
from packager.codecs.vvc.sps import Sps
from packager.isobmff.structure import TrackGroup, Trgr
from packager.isobmff.tiles import Nalm, NalMapping
from packager.isobmff.vvc_groups import (
    Aud,
    Dcfi,
    Eob,
    Eos,
    IdRewriting,
    Minp,
    Pase,
    RegionSet,
    Rror,
    Spor,
)
from packager.media import Group
from tests.support import vvc, vvc_writer
from tests.support.split_streams import plain_vvc

LEFT, SECOND = (0, 0, 128, 128), (128, 0, 128, 128)
PICTURES = 3


def write(path, *tracks):
    """Each track is a description, its references, and the NAL units and groups of each sample."""
    stored, media = [], {}
    for number, (description, references, pictures) in enumerate(tracks, 1):
        samples = []
        for time, (units, groups) in enumerate(pictures):
            sample = vvc.parse(vvc.joined(plain_vvc()))[0][bool(time)].share(description, [])
            sample.parts = [part for unit in units for part in (len(unit).to_bytes(4), unit)]
            sample.size, sample.groups = sum(map(len, sample.parts)), tuple(groups)
            sample.dts, sample.pts, sample.duration = time, time, 1
            samples.append(sample)
        header = Header(description, 25, track_id=number, references=tuple(references.items()))
        stored.append(MovieTrack(header, False))
        media[number] = b"".join(stored[-1].add(header, samples).parts)
    pieces = plain_movie(stored)
    path.write_bytes(pieces[0] + b"".join(media[k][at : at + n] for k, at, n in pieces[1:]))
    return path


@cache
def subpictures():
    """Return a stream whose SPS lists its ids, where they are, and its parsed samples."""
    sps, *rest = vvc.units(vvc.stream("SUBPIC_C").read_bytes())
    bits, end = bits_of(sps), Sps(sps).geometry_bits[1]
    listed = bits[: end - 1] + "11" + "".join(u(3, n) for n in range(8)) + bits[end:]
    samples = vvc.parse(vvc.joined([with_bits(sps, listed), *rest]))[0][:PICTURES]
    pictures = [[unit for unit in vvc.stored(each) if unit[1] >> 3 != 24] for each in samples]
    source = vvc.joined([sps, rest[0], *(unit for units in pictures for unit in units)])
    place = IdRewriting(subpic_id_len_minus1=2, subpic_id_bit_pos=end + 1)
    return source, place, samples[0].description, pictures


def others(units):
    return [unit for unit in units if unit[1] >> 3 >= 12]


def part_tracks(*groups):
    _, _, whole, pictures = subpictures()
    part = partial(whole, "vvs1", "VVC Coding", whole.video)
    for index in range(8):
        boxes = [TrackGroup(kind="alte", track_group_id=99)] if index in groups else []
        own = replace(part, track_boxes=(Trgr(children=boxes),) if boxes else ())
        yield own, {}, [([vvc.slices(units)[index]], ()) for units in pictures]


def assert_swapped(data):
    source = subpictures()[0]
    expected = vvc.decoded(source, SECOND)
    assert len(expected) == PICTURES and expected != vvc.decoded(source, LEFT)
    assert vvc.decoded(data, LEFT) == expected
    assert vvc.decoded(data, SECOND) == vvc.decoded(source, LEFT)


def test_ids_are_rewritten_for_subpictures_in_another_order(tmp_path):
    source, place, whole, pictures = subpictures()
    order = Spor(subpic_id_info_flag=1, subp_track_ref_idx=[2, 1, *range(3, 9)], rewriting=place)
    base = [(others(units), [Group(order)]) for units in pictures]
    path = write(tmp_path / "a.mp4", (whole, {"subp": range(2, 10)}, base), *part_tracks())
    assert_swapped(vvc.extracted(path))
    assert vvc.decoded(vvc.extracted(path, tile=1)) == vvc.decoded(source, SECOND)


def test_each_reference_to_an_alte_group_takes_another_of_its_tracks(tmp_path):
    source, place, whole, pictures = subpictures()
    order = Group(Spor(subpic_id_info_flag=1, rewriting=place))
    base = [(others(units), [order]) for units in pictures]
    references = {"subp": (99, 99, *range(4, 10))}
    path = write(tmp_path / "a.mp4", (whole, references, base), *part_tracks(0, 1))
    assert vvc.decoded(vvc.extracted(path)) == vvc.decoded(source)
    assert vvc.decoded(vvc.extracted(path, track=3)) == vvc.decoded(source, SECOND)


@pytest.mark.parametrize("rle", [0, 1])
def test_an_extraction_base_track_takes_regions_by_nalm(tmp_path, rle):
    _, place, whole, pictures = subpictures()
    either = RegionSet(alternate_region_set_id=50, group_id=[2, 1])
    order = Rror(
        subpic_id_info_flag=1,
        alternate_region_sets=[either],
        num_regions_minus1=7,
        region_id=[50, 50, *range(3, 9)],
        rewriting=place,
    )
    mapped = []
    for units in pictures:
        owners = [0] * len(others(units)) + list(range(1, 9))
        rows = [NalMapping(nalu_start_number=n, group_id=g) for n, g in enumerate(owners, 1)]
        nalm = Nalm(rle=rle, entries=[rows[0], *rows[-8:]] if rle else rows)
        mapped.append((units, [Group(nalm, int.from_bytes(b"trif"))]))
    base = [(others(units), [Group(order)]) for units in pictures]
    path = write(tmp_path / "a.mp4", (whole, {"recr": (2,)}, base), (whole, {}, mapped))
    assert_swapped(vvc.extracted(path, track=1))


def test_minp_sets_the_flag_for_the_pictures_that_mix_types(tmp_path):
    whole = subpictures()[2]
    first, second = subpictures()[3][:2]
    mixed = [*second[:-1], second[-1][:1] + bytes([second[-1][1] & 7]) + second[-1][2:]]
    group = Group(Minp(pps_mix_nalu_types_in_pic_bit_pos=10, pps_id=0))
    pictures = [(first, ()), (mixed, [group]), (second, ()), (second, [group])]
    units = vvc.units(vvc.extracted(write(tmp_path / "a.mp4", (whole, {}, pictures))))
    flags, flag = [], None
    for unit in units:
        flag = Pps(unit).mixed_types if unit[1] >> 3 == 16 else flag
        flags += [flag] * (unit[1] >> 3 == 19)
    assert flags == [False, True, False, False]


def plain_track(*groups):
    samples = vvc.parse(vvc.joined(plain_vvc()))[0][:2]
    pictures = [(vvc.stored(sample), own) for sample, own in zip(samples, groups, strict=True)]
    return samples[0].description, {}, pictures


def test_groups_bring_their_nal_units_to_the_operating_point_that_they_name(tmp_path):
    dci, aud, eos, eob = b"\0\x69\0\2\x33\x80", b"\0\xa1\xa8", b"\0\xa9", b"\0\xb1"
    ends = [Eob(eob_nal_unit=eob), Eos(eos_nal_unit=[eos])]
    track = plain_track(
        [
            Group(Dcfi(dci_nal_unit=dci)),
            Group(Aud(aud_nal_unit=aud), 3 << 1 | 1),  # output layer sets 0 to 3
            *(Group(entry, 0) for entry in ends),
        ],
        [Group(Aud(aud_nal_unit=aud), 3 << 1), *(Group(entry, 1 << 1) for entry in ends)],
    )
    path = write(tmp_path / "a.mp4", track)
    start = [20, 13, 15, 16, 17, 8]
    assert vvc.kinds(vvc.units(vvc.extracted(path))) == [*start, 0, 21, 22]
    assert vvc.kinds(vvc.units(vvc.extracted(path, max_temporal_level=0))) == [*start, 21, 22]


@pytest.mark.parametrize(("size", "level"), [(64, 35), (128, 51)])
def test_pase_replaces_the_sps_for_its_picture_size(tmp_path, size, level):
    group = Group(Pase(ps_nal_unit=vvc_writer.sps(level=35)), size << 16 | size)
    units = vvc.units(vvc.extracted(write(tmp_path / "a.mp4", plain_track([group], []))))
    assert units[:2] == [vvc_writer.sps(level=level), vvc_writer.pps()]
    assert vvc.kinds(units).count(15) == 1


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (Pase(ps_nal_unit=b"\0"), "wrong type"),
        (Minp(pps_id=9), "never sent"),
        (Minp(pps_mix_nalu_types_in_pic_bit_pos=900), "past the end"),
    ],
)
def test_a_group_that_makes_no_sense_is_damage(tmp_path, entry, cause):
    with pytest.raises(packager.InputError, match=cause):
        vvc.extracted(write(tmp_path / "a.mp4", plain_track([Group(entry)], [])))
