"""The conformance streams, with FFmpeg as the judge."""

import io

import av
import pytest

from packager.bitstream import unescape
from packager.codecs import recognise
from packager.codecs.base import Match, ParserOptions
from packager.codecs.vvc.header_size import SliceHeaders
from packager.codecs.vvc.parser import VvcParser
from packager.diagnostics import Diagnostics
from packager.isobmff.vvc import VvcC
from packager.media import NON_SYNC
from tests.support import vvc
from tests.support.presentation import ffmpeg
from tests.support.shared import checker, media, shared

LAYERED = ("OLS_A", "SPATSCAL_A")  # FFmpeg decodes no layer above 0


@pytest.mark.parametrize("name", media("vvc"))
def test_every_stream_survives(name, tmp_path):
    source = shared(name)
    manifest = vvc.package(source, tmp_path / "out")
    if not source.name.startswith(LAYERED):
        assert checker().check(source, manifest) == []
    expected = vvc.slices(vvc.units(source.read_bytes()))
    if source.name.startswith("RAP_A"):  # its RASL pictures refer to pictures before the stream
        expected = expected[:1]
    assert vvc.slices(vvc.units(vvc.extracted(manifest))) == expected


@pytest.mark.parametrize("name", ["RAP_C", "RPR_A", "DCI_A", "OPI_A"])
def test_in_band_sets_decode(name, tmp_path):
    manifest = vvc.package(vvc.stream(name), tmp_path / "out", in_band_parameter_sets=True)
    assert 'codecs="vvi1.' in manifest.read_text()
    assert checker().check(vvc.stream(name), manifest) == []


@pytest.mark.parametrize("name", media("vvc"))
def test_header_sizes_are_those_that_ffmpeg_traces(name):
    headers = SliceHeaders()
    nals = vvc.units(shared(name).read_bytes())
    sizes = [len(unescape(nal[:size])) for nal in nals if (size := headers.size(nal))]
    assert sizes and sizes == vvc.traced_header_sizes(shared(name))


@pytest.mark.parametrize("name", media("vvc", "avc", "hevc", "layered"))
def test_the_probe_tells_the_codecs_apart(name):
    head = shared(name).read_bytes()[:65536]
    if "/vvc/" not in name:
        assert VvcParser.probe(head) is Match.NO
        assert VvcParser.probe(head[len(head) // 3 :]) is Match.NO
        return
    codec, match = recognise(head)
    assert (codec.name, match) == ("vvc", Match.CERTAIN)
    no_sps = vvc.joined(nal for nal in vvc.units(head) if nal[1] >> 3 != 15)
    assert recognise(no_sps)[0].name == "vvc"


@pytest.mark.parametrize(
    ("name", "codecs", "arrays"),
    [
        ("RAP_C", "vvc1.1.L32.CQA", [15, 16]),
        ("GDR_A", "vvc1.1.L48.CUABGA", [15, 16]),  # as GPAC spells it
        ("DCI_A", "vvc1.1.L32.CQA", [13, 15, 16]),
        ("OPI_A", "vvc1.1.L32.CQA", [12, 14, 15, 16]),
        ("OLS_A", "vvc1.17.L35.CYA.O1+6", [14, 15, 16]),
    ],
)
def test_vvc1_has_its_sets_in_the_entry_alone(name, codecs, arrays):
    """14496-15 11.2.3, 11.3.1.1."""
    samples, _ = vvc.parse(vvc.stream(name).read_bytes())
    description = samples[-1].description
    record = description.entry.find(VvcC)
    assert description.codecs == codecs
    assert [(a.nal_unit_type, a.array_completeness) for a in record.arrays] == [
        (n, 1) for n in arrays
    ]
    assert not set(vvc.kinds(vvc.stored(*samples))) & {12, 13, 14, 15, 16}


def test_the_record_repeats_the_profile_of_the_sps_bit_for_bit():
    """14496-15 11.2.4.1.3."""
    data = vvc.stream("GDR_A").read_bytes()
    record = vvc.parse(data)[0][0].description.entry.find(VvcC)
    sps = unescape(next(nal for nal in vvc.units(data) if nal[1] >> 3 == 15))
    assert bytes(record)[16:31] == b"\x0b" + sps[4:18]


def test_resampling_keeps_one_entry_of_the_largest_size():
    """14496-15 11.2.4.2.3."""
    description = vvc.parse(vvc.stream("RPR_A").read_bytes())[0][-1].description
    stream = description.entry.find(VvcC).stream
    assert (description.generation, description.entry.kind) == (0, "vvc1")
    assert (stream.max_picture_width, stream.max_picture_height) == (1664, 960)


@pytest.mark.parametrize("name", ["POUT_A", "GDR_C", "GDR_A"])
def test_the_pictures_that_are_hidden_are_those_that_ffmpeg_does_not_show(name):
    """14496-15 11.3.7."""
    data = vvc.stream(name).read_bytes()
    assert sum(not sample.hidden for sample in vvc.parse(data)[0]) == len(vvc.decoded(data))


def test_gradual_refresh():
    """14496-15 11.3.5, Table 14."""
    samples, _ = vvc.parse(vvc.stream("GDR_A").read_bytes())
    immediate, gradual = (sample for sample in samples if sample.sap)
    assert (immediate.sap, immediate.flags & NON_SYNC) == (1, 0)
    assert (gradual.sap, gradual.flags & NON_SYNC) == (4, NON_SYNC)
    assert vvc.groups(gradual)["roll"].roll_distance == 20


def test_a_picture_of_mixed_types_is_no_access_point():
    samples, _ = vvc.parse(vvc.stream("MNUT_B").read_bytes())
    types = [set(vvc.kinds(vvc.slices(vvc.stored(sample)))) for sample in samples]
    assert {0, 8} in types
    assert [bool(sample.sap) for sample in samples] == [each == {8} for each in types]


def test_fields_make_frames():
    """14496-15 4.5."""
    samples, _ = vvc.parse(vvc.stream("FIELD_B").read_bytes())
    video = samples[0].description.video
    assert (video.width, video.height, video.interlaced) == (720, 480, True)
    assert [sample.length for sample in samples] == [1, 1]


@pytest.mark.parametrize("in_band", [False, True])
def test_layers_share_a_sample_and_are_listed(in_band):
    """14496-15 11.4.9, 11.4.10."""
    samples, _ = vvc.parse(vvc.stream("SPATSCAL_A").read_bytes(), in_band=in_band)
    assert [[nal[0] for nal in vvc.slices(vvc.stored(s))] for s in samples] == [[0, 30, 50]] * 8
    assert vvc.kinds(vvc.stored(samples[0]))[0] == 20  # H.266 7.4.2.4.3 demands this delimiter
    points, listing = samples[0].description.default_groups
    assert [row.layer_id for row in listing.layers] == [0, 30, 50]
    sets = [[layer.layer_id for layer in each.layers] for each in points.layer_sets]
    assert sets == [[0], [0, 30], [0, 30, 50]]
    assert [row.direct_ref_layer_id for row in points.layers] == [(), (0,), (0, 30)]
    assert [point.max_picture_width for point in points.operating_points] == [176, 176, 328]


@pytest.mark.parametrize("name", ["RAP_C", "SUBPIC_C", "OLS_A"])
def test_samples_do_not_depend_on_how_the_input_is_cut(name):
    data = vvc.stream(name).read_bytes()
    whole, pieces = (vvc.parse(data, step)[0] for step in (len(data), 7))
    assert [(s.flags, vvc.stored(s)) for s in pieces] == [(s.flags, vvc.stored(s)) for s in whole]


@pytest.mark.parametrize("format", ["mp4", "mpegts"])
def test_packets_from_ffmpeg(format, tmp_path):
    """In MP4 they have lengths and a vvcC record, and in a transport stream start codes."""
    source, target = vvc.stream("RAP_C"), tmp_path / f"in.{format}"
    ffmpeg("-i", vvc.package(source, tmp_path / "ours.mp4"), f"-c copy -f {format}", target)
    assert checker().check(source, vvc.package(target, tmp_path / "out")) == []


def test_the_record_is_read_with_or_without_its_box_header(tmp_path):
    data = vvc.package(vvc.stream("DCI_A"), tmp_path / "a.mp4").read_bytes()
    with av.open(io.BytesIO(data)) as container:
        extradata = container.streams.video[0].codec_context.extradata
        packets = [bytes(packet) for packet in container.demux() if packet.size]
    for record in (extradata, bytes(4) + extradata):
        parser = VvcParser(ParserOptions(), Diagnostics(strict=True))
        parser.configure(record)
        samples = [s for packet in packets for s in parser.feed_packet(packet, None)]
        assert [b"".join(s.parts) for s in samples + parser.flush()] == packets
