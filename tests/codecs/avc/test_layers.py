"""SVC and MVC in one track (14496-15 clauses 6 and 7)."""

import subprocess
import sys
from random import Random

import pytest

from packager.codecs.avc.header_size import SliceHeaders
from packager.errors import PackagerError, UnsupportedError
from packager.isobmff.mvc import MvcC, Mvcg, Vwid
from packager.isobmff.svc import ScalabilitySei, SvcC
from packager.media import DEPENDS_MASK, NON_SYNC, REFERENCED_MASK
from tests.support import avc
from tests.support.avc_layers import Layer, extract, layered, mvc, package, slices, svc, view
from tests.support.avc_syntax import Syntax, annexb, sei
from tests.support.shared import checker, shared

STEREO = {0: (), 1: (0,)}
SHARED = ["gen_openh264_svc_2s3t", "svc_foreman", "mvc_MVCDS-4"]


def stored(samples):
    return [unit for sample in samples for unit in avc.units(sample)]


def test_avcc_has_the_base_layer_alone_and_svcc_the_rest_6_4_2():
    stream = svc()
    samples = avc.parse(stream)
    description = samples[-1].description
    assert stored(samples) == slices(stream) and len(samples) == 8
    record, scalable = avc.record(samples[-1]), description.entry.find(SvcC)
    assert [*record.sequence_parameter_sets, *record.picture_parameter_sets] == stream[:2]
    assert scalable.sequence_parameter_sets == [stream[2], stream[6]]
    assert scalable.picture_parameter_sets == [stream[3], stream[7]]
    assert scalable.body()[:6] == bytes([1, 83, 0, 40, 0xFF, 2])
    assert (description.codecs, description.supplemental_codecs) == ("avc1.4d001e", "avc1.530028")
    assert description.entry.width == 16  # 6.5.4


@pytest.mark.parametrize("stream", [svc(), mvc()], ids=["svc", "mvc"])
def test_ffmpeg_plays_the_base_layer_however_the_stream_is_cut(stream):
    samples = avc.parse(stream)
    assert [frame[0] for frame in avc.decode_samples(samples)] == [20, 21, 22, 23] * 2
    assert avc.summary(avc.parse_noting(stream, step=7)[0]) == avc.summary(samples)


def test_vwid_lists_direct_and_indirect_references_7_6_3_1_3():
    description = avc.parse(mvc())[-1].description
    box = description.entry.find(Vwid)
    assert (box.min_temporal_id, box.max_temporal_id) == (0, 1)
    assert [
        (v.view_id, v.view_order_index, v.base_view_type, [r.ref_view_id for r in v.references])
        for v in box.views
    ] == [(3, 0, 1, []), (5, 1, 0, [3]), (1, 2, 0, [3, 5])]
    assert description.entry.find(MvcC).explicit_au_track
    assert [row.view_id for row in description.media_boxes[0].find(Mvcg).entries] == [1, 3, 5]


def test_scalability_information_goes_in_the_entry_unless_it_varies_6_5_3_1_3():
    stream, message = svc(), sei((24, b"\1\2"), (5, bytes(17)))
    entry = avc.parse([message, *stream])[-1].description.entry
    assert entry.find(ScalabilitySei).nal_unit == sei((24, b"\1\2"))
    entry = avc.parse([message, *stream, sei((24, b"\3")), *stream])[-1].description.entry
    assert entry.find(ScalabilitySei) is None


def test_pictures_without_a_base_layer_are_ranked_by_the_highest_layer():
    base, top = Syntax(), Layer()
    stream = [*base.sets(), *top.sets(), base.slice("IDR"), top.slice("IDR")]
    stream += [base.slice("P", 1, 2), top.slice("P", 1, 8), top.slice("b", 2, 4)]
    stream += [top.slice("b", 2, 6), base.slice("P", 2, 4), top.slice("P", 2, 12)]
    samples = avc.parse(stream)
    assert [avc.kinds(sample) for sample in samples] == [[5, 20], [1, 20], [20], [20], [1, 20]]
    assert avc.display_order(samples) == [0, 2, 3, 1, 4]


def test_flags_hold_for_every_subset_6_5_5_and_6_5_7():
    base, top = Syntax(), Layer()
    stream = layered(base, [top], 2, 1)
    stream += [base.slice("IDR", idr_id=1), top.slice("P", 2, 4)]
    stream += [base.slice("p", 1, 2), top.slice("P", 3, 6)]
    samples = avc.parse(stream)
    assert [bool(sample.flags & NON_SYNC) for sample in samples] == [False, True, True, True]
    assert not samples[2].sap and not samples[2].flags & DEPENDS_MASK
    assert not samples[3].flags & REFERENCED_MASK


def test_both_fields_of_all_views_make_one_sample():
    base, other = Syntax(profile=100, fields=True), view(1, STEREO, fields=True)
    stream = [*base.sets(), *other.sets()]
    for kind, number, parity in [("IDR", 0, "top"), ("P", 0, "bottom"), ("P", 1, "top")]:
        order = 2 * number + (parity == "bottom")
        stream += [layer.slice(kind, number, order, field=parity) for layer in (base, other)]
    samples = avc.parse(stream)
    assert [(avc.kinds(s), s.length) for s in samples] == [([5, 20, 1, 20], 2), ([1, 20], 1)]


def test_a_prefix_stays_with_its_slice_and_goes_with_its_filler_6_4_1():
    base, top = Syntax(profile=66, width=2, pcm=False), Layer()
    late, early = (top.prefixed(base.slice("IDR", first_mb=n), n) for n in (1, 0))
    stream = [*base.sets(), *top.sets(), *late, *early, early[0], b"\x0c\xff\x80", top.slice("IDR")]
    assert stored(avc.parse(stream)) == [*early, *late, stream[-1]]


def test_sets_that_layers_first_use_later_in_the_gop_stay_out_of_band():
    base, other = Syntax(profile=100), view(1, STEREO)
    later = [Syntax(profile=100, pps_id=2), view(1, STEREO, pps_id=3)]
    stream = layered(base, [other], 1, 1) + [layer.pps() for layer in later]
    samples = avc.parse(stream + [layer.slice("P", 1, 2) for layer in later])
    entry = samples[-1].description.entry
    assert entry.kind == "avc1"
    assert avc.record(samples[-1]).picture_parameter_sets == [base.pps(), later[0].pps()]
    assert entry.find(MvcC).picture_parameter_sets == [other.pps(), later[1].pps()]


def test_layers_without_a_base_are_refused():
    with pytest.raises(UnsupportedError, match="no base layer"):
        avc.parse_noting([*Layer().sets(), Layer().slice("IDR")])


def test_slices_without_their_subset_sps_are_reported():
    _, notes = avc.parse_noting([unit for unit in mvc() if unit[0] & 0x1F != 15])
    assert "dropped: 16" in notes[0] and "SVC or MVC slice" in notes[0]


def test_a_plain_stream_does_not_import_the_layered_code(tmp_path):
    (tmp_path / "in.264").write_bytes(avc.x264())
    script = (
        "import asyncio, sys, packager; asyncio.run(packager.package('in.264', 'out'));"
        "print([name for name in sys.modules if 'avc.layer' in name or 'avc.parser' in name])"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert result.stdout.strip() == b"['packager.codecs.avc.parser']"


@pytest.mark.parametrize("stream", [svc(), mvc()], ids=["svc", "mvc"])
def test_layers_survive_an_mp4_input(stream, tmp_path):
    again = package(tmp_path, package(tmp_path, stream), output="again.mp4", strict=True)
    assert slices(extract(again)) == slices(stream)


def test_headers_of_mvc_slices_end_where_cabac_aligns():
    units = avc.stream_units(shared("media/layered/mvc_MVCDS-4.264").read_bytes())
    headers = SliceHeaders()
    sizes = [(unit, headers.size(unit)) for unit in units]
    ends = [unit[size - 1] for unit, size in sizes if unit[0] & 0x1F == 20]
    assert len(ends) == 9 and all(end & 1 for end in ends)  # cabac_alignment_one_bit


@pytest.mark.parametrize("name", SHARED)
def test_base_layers_pass_the_checker(name, tmp_path):
    source = shared(f"media/layered/{name}.264")
    manifest = package(tmp_path, source, output="out", segment_duration=1) / "manifest.mpd"
    assert not checker().check(source, manifest)


@pytest.mark.parametrize("seed", range(4))
def test_mutations_give_samples_or_an_error(seed):
    random, original = Random(seed), (svc(), mvc())[seed % 2]
    parsed = 0
    for _ in range(150):
        units = [bytearray(unit[:40]) for unit in original]
        for _ in range(random.randint(1, 6)):
            unit = random.choice(units)
            unit[random.randrange(min(len(unit), 8) if seed < 2 else len(unit))] ^= (
                1 << random.randrange(8)
            )
        try:
            samples, _ = avc.parse_noting(annexb(units))
        except PackagerError:
            continue
        parsed += all(bytes(sample.description.entry) and avc.units(sample) for sample in samples)
    assert parsed > 100
