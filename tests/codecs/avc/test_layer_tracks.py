"""A track for each layer or view, and the way back (14496-15 6.5, 7.6, Annex A)."""

import re
from contextlib import suppress
from random import Random

import pytest

from packager.codecs.avc.in_stream import aggregator, extractor
from packager.errors import PackagerError, UnsupportedError
from packager.isobmff.mvc import MvcC
from packager.isobmff.svc import SvcC
from tests.support import avc
from tests.support.avc_layers import (
    Layer,
    extract,
    layered,
    mvc,
    package,
    slices,
    svc,
    tracks,
    view,
)
from tests.support.avc_syntax import Syntax
from tests.support.shared import shared
from tests.support.split_streams import sparse_svc as sparse

STEREO = {0: (), 1: (0,)}


def fields():
    base, other = Syntax(profile=100, fields=True), view(1, STEREO, fields=True)
    units = [*base.sets(), *other.sets()]
    for n in range(6):
        arguments, parity = ("P" if n else "IDR", n // 2, n), ("top", "bottom")[n % 2]
        units += [layer.slice(*arguments, field=parity) for layer in (base, other)]
    return units


def one_pps_id():
    """Each view sends its own PPS under the same id before each of its pictures."""
    layers = [Syntax(profile=100), view(1, STEREO, pps_id=0, qp=3)]
    units = [layer.sps() for layer in layers]
    for n in list(range(3)) * 2:
        for layer in layers:
            units += [layer.pps(), layer.slice("P" if n else "IDR", n, 2 * n)]
    return units


def several_slices():
    base, top = Syntax(), Layer(width=2, pcm=False)
    units = layered(base, [top], 1, 1)
    return [*units, top.slice("IDR", first_mb=1)]


def with_sets(units):
    """Return each slice with the PPS and SPS that are in force for it. Ids are all below 3."""

    def number(text):
        return {"1": 0, "010": 1, "011": 2}[text]

    def numbers(data):
        text = f"{int.from_bytes(data[:2]):016b}"
        return re.match("(1|01.|00...)" * 3 + "|(1|01.)(1|01.)?", text).groups()

    sets, found = {}, []
    for unit in units:
        kind = unit[0] & 0x1F
        if kind in (7, 8, 15):
            sets[kind, number(re.match("1|01.", f"{unit[1 if kind == 8 else 4]:08b}")[0])] = unit
        elif kind in (1, 5, 20):
            pps = sets[8, number(numbers(unit[4 if kind == 20 else 1 :])[2])]
            sps_id = re.match("(?:1|01.)(1|01.)", f"{pps[1]:08b}")[1]
            found.append((unit, pps, sets[15 if kind == 20 else 7, number(sps_id)]))
    return found


@pytest.mark.parametrize("options", [{}, {"in_band_parameter_sets": True, "fragmented": True}])
@pytest.mark.parametrize("split", ["none", "layers"])
@pytest.mark.parametrize("make", [svc, mvc, sparse, fields, one_pps_id, several_slices])
def test_every_slice_comes_back_in_order_with_its_sets(make, split, options, tmp_path):
    path = package(tmp_path, make(), split=split, segment_duration="0.1", strict=True, **options)
    units = extract(path)
    assert slices(units) == slices(make())
    assert with_sets(units) == with_sets(make())
    base = [row for row in with_sets(make()) if row[0][0] & 0x1F != 20]
    if split == "layers":
        assert with_sets(extract(path, track=1)) == base


@pytest.mark.parametrize("name", ["gen_openh264_svc_2s3t", "svc_foreman", "mvc_MVCDS-4"])
def test_public_streams_come_back_and_their_base_layers_decode(name, tmp_path):
    source = shared(f"media/layered/{name}.264")
    manifest = package(tmp_path, source, output="out", split="layers") / "manifest.mpd"
    assert slices(extract(manifest)) == slices(avc.stream_units(source.read_bytes()))
    base = extract(manifest, layers=[0])
    assert not any(unit[0] & 0x1F in (15, 20) for unit in base)
    assert avc.decode_stream(base) == avc.decode_stream(source.read_bytes()) != []


def test_svc_tracks_refer_to_all_below_them_6_5_1(tmp_path):
    stream = svc()
    found = tracks(package(tmp_path, stream, split="layers"))
    assert [(t.entries[0].kind, t.entries[0].width) for t, _, _ in found] == [
        ("avc1", 16), ("svc1", 32), ("svc1", 32), ("svc1", 64),
    ]  # fmt: skip
    top, _, units = found[3]
    assert {k: list(v) for k, v in top.references.items()} == {"sbas": [1], "scal": [1, 2, 3]}
    assert [(unit[0] & 0x1F, unit[4]) for unit in units[0][:3]] == [(31, 1), (31, 2), (31, 3)]
    # 6.5.3.1.1: the record has the sets of what is extracted too.
    assert list(top.entries[0].find(SvcC).sequence_parameter_sets) == [stream[n] for n in (0, 2, 6)]
    assert found[1][0].entries[0].find(SvcC).level_indication == 31


def test_mvc_tracks_have_no_extractors_table_8(tmp_path):
    found = tracks(package(tmp_path, mvc(), split="layers"))
    assert [track.entries[0].kind for track, _, _ in found] == ["avc1", "mvc1", "mvc1"]
    track, _, units = found[2]
    assert not track.entries[0].find(MvcC).explicit_au_track
    assert {unit[0] & 0x1F for sample in units for unit in sample} == {20}


def test_the_mpd_names_dependencies_and_hls_has_the_base_alone(tmp_path):
    folder = package(tmp_path, mvc(), output="out", split="layers")
    found = re.findall(
        r'id="([^"]+)"[^>]* dependencyId="([^"]+)" codecs="([^"]+)"',
        (folder / "manifest.mpd").read_text(),
    )
    assert set(found) == {
        ("video1-view5", "video1", "mvc1.76001e"),
        ("video1-view1", "video1 video1-view5", "mvc1.76001e"),
    }
    assert "view" not in (folder / "master.m3u8").read_text()


@pytest.mark.parametrize("split", ["none", "layers"])
@pytest.mark.parametrize(
    ("make", "wanted", "kept"),
    [(svc, 1, {16, 17}), (mvc, 5, {5}), (mvc, 1, {5, 1}), (mvc, 3, set())],
)
def test_a_chosen_layer_comes_with_those_that_it_needs(make, wanted, kept, split, tmp_path):
    units = extract(package(tmp_path, make(), split=split), layers=[wanted])
    shades = {unit[-2] for unit in units if unit[0] & 0x1F == 20}  # a layer's shade is its number
    assert shades == kept
    assert len(avc.decode_stream(units)) == 8


@pytest.mark.parametrize("split", ["none", "layers"])
def test_layer_0_is_plain_h264_without_its_quality_slices(split, tmp_path):
    base = Syntax()
    stream = layered(base, [Layer(number=1), Layer(width=2, number=16, sps_id=1, pps_id=2)])
    path = package(tmp_path, stream, split=split)
    units = extract(path, layers=[0])
    assert not {unit[0] & 0x1F for unit in units} & {15, 20}
    assert [u for u in units if u[0] & 0x1F in (1, 5)] == [
        u for u in stream if u[0] & 0x1F in (1, 5)
    ]
    assert len(avc.decode_stream(units)) == 8
    above = extract(path, layers=[1])
    assert {unit[-2] for unit in above if unit[0] & 0x1F == 20} == {1, 16}


def test_the_base_track_keeps_idr_pictures_of_its_own_6_5_5(tmp_path):
    base, top = Syntax(), Layer()
    stream = [*layered(base, [top], 2, 1), base.slice("IDR", idr_id=1), top.slice("P", 2, 4)]
    found = tracks(package(tmp_path, stream, split="layers"))
    syncs = [[sample.is_sync for sample in samples] for _, samples, _ in found]
    assert syncs == [[True, False, True], [True, False, False]]


def test_headers_of_extractors_and_aggregators_a_4_and_a_5():
    scalable = [bytes.fromhex("34 c5 91 4b 00"), bytes.fromhex("54 82 20 37 00")]
    assert extractor(scalable, 2, 7).hex(" ", -4) == "5fc21037 02000000 00070000 0012"
    multiview = [bytes.fromhex("14 43 00 9b 00"), bytes.fromhex("34 01 00 8d 00")]
    assert aggregator(multiview).hex(" ", -4) == "3e01008f 00000012"


def test_several_slices_are_aggregated_by_reference_a_2(tmp_path):
    _, _, (units,) = tracks(package(tmp_path, several_slices(), split="layers"))[1]
    assert [unit[0] & 0x1F for unit in units] == [31, 30, 20, 20]
    assert int.from_bytes(units[1][4:]) == 8 + len(units[2]) + len(units[3])


@pytest.mark.parametrize(("split", "cause"), [("layers", "no SVC layers"), ("tiles", "into tiles")])
def test_a_stream_that_cannot_be_split_is_refused(split, cause, tmp_path):
    with pytest.raises(UnsupportedError, match=cause):
        package(tmp_path, [*Syntax().sets(), *Syntax().gop(2)], split=split)


@pytest.mark.parametrize("split", ["layers", "parameter-sets"])
def test_mutated_streams_and_files_give_output_or_an_error(split, tmp_path):
    random, survived = Random(split), 0
    for _ in range(40):
        units = [bytearray(unit[:40]) for unit in random.choice([svc, mvc, sparse, one_pps_id])()]
        for unit in random.sample(units, 3):
            unit[random.randrange(len(unit))] ^= 1 << random.randrange(8)
        with suppress(PackagerError):
            path = package(tmp_path, units, split=split, segment_duration="0.1")
            data = bytearray(path.read_bytes())
            survived += bool(extract(path))
            for _ in range(4):
                data[random.randrange(len(data) // 2, len(data))] ^= 1 << random.randrange(8)
            path.write_bytes(data)
            extract(path, layers=random.choice([None, [0], [1]]))
    assert survived > 10
