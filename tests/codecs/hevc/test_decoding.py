"""FFmpeg judges the samples of real streams."""

import io
from itertools import groupby

import av
import pytest

from packager.codecs.base import Match, ParserOptions
from packager.codecs.hevc.parser import HevcParser
from packager.diagnostics import Diagnostics
from packager.isobmff.dolby_vision import DoviConfig
from packager.isobmff.entries import Clli, Colr, Mdcv, Pasp
from packager.isobmff.hevc import HvcC
from packager.media import DISPOSABLE, LEADING_MASK, LEADING_UNDECODABLE, REFERENCED_MASK
from tests.support.hevc import (
    decode_samples,
    decode_stream,
    describe,
    display_order,
    encode,
    parse,
    split,
    units,
)
from tests.support.shared import media, shared

ENCODINGS = {
    "open GOP": "keyint=10:min-keyint=10:bframes=3",
    "RADL": "keyint=10:min-keyint=10:open-gop=0:radl=2:bframes=3",
    "sub-layers": "keyint=16:bframes=7:temporal-layers=3",
    "slices and delimiters": "keyint=10:slices=3:aud=1:repeat-headers=1:hash=1",
    "order count wraps": "bframes=2:log2-max-poc-lsb=4",
    "intra": "keyint=1",
    "filler": "bitrate=2000:vbv-maxrate=2000:vbv-bufsize=200:strict-cbr=1:hrd=1",
    "changing PPS": "keyint=10:repeat-headers=1:opt-qp-pps=1:opt-ref-list-length-pps=1",
}
encodings = pytest.mark.parametrize("parameters", ENCODINGS.values(), ids=ENCODINGS)


def check_against_ffmpeg(data, **options):
    pictures = []
    for _, run in groupby(parse(data, **options)[0], lambda s: s.description.generation):
        samples = list(run)
        frames = decode_samples(samples)
        assert [index for index, _ in frames] == display_order(samples)
        pictures += [pixels for _, pixels in frames]
    assert pictures == decode_stream(data)


@encodings
@pytest.mark.parametrize("in_band", [False, True])
def test_samples_decode_as_the_stream_does_and_rank_in_display_order(parameters, in_band):
    check_against_ffmpeg(encode(parameters), in_band=in_band, strict=True)


@pytest.mark.parametrize("name", [name for name in media("hevc") if "msdk" not in name])
def test_shared_streams_decode_as_ffmpeg_decodes_them(name):
    data = shared(name).read_bytes()
    assert HevcParser.probe(data[:65536]) is Match.CERTAIN
    samples, warnings = parse(data)
    assert "midgop" in name or not [line for line in warnings if "first at byte" in line]
    if "midgop" in name:  # its last picture is cut, and FFmpeg's output for that varies
        data = data[: data.rindex(b"\0\0\1")]
    if len(samples) * samples[0].description.video.width < 200_000:  # the rest take seconds
        check_against_ffmpeg(data)


@pytest.mark.parametrize("name", media("avc", "av1"))
def test_other_codecs_are_not_taken_for_hevc(name):
    assert HevcParser.probe(shared(name).read_bytes()[:65536]) is Match.NO


def test_every_slice_survives_an_sps_that_ends_early():
    data = shared("media/hevc/msdk_test_stream.265").read_bytes()
    samples, _ = parse(data, strict=True)
    assert [units(sample) for sample in samples] == [[n] for n in split(data) if n[0] < 64]
    assert (len(samples), samples[0].description.frame_rate) == (101, 30)


@encodings
def test_disposable_samples_can_be_dropped_14496_12_8_6_4(parameters):
    samples, _ = parse(encode(parameters))
    kept = [s for s in samples if s.flags & REFERENCED_MASK != DISPOSABLE]
    assert len(kept) < len(samples) or parameters == "keyint=1"
    whole = {samples[index]: pixels for index, pixels in decode_samples(samples)}
    assert {kept[i]: pixels for i, pixels in decode_samples(kept)} == {s: whole[s] for s in kept}


@encodings
def test_decoding_can_start_at_every_access_point_14496_15_8_4_3(parameters):
    samples, _ = parse(encode(parameters))
    whole = dict(decode_samples(samples))
    for start in [index for index, sample in enumerate(samples) if sample.sap][:4]:
        end = next((i for i in range(start + 1, len(samples)) if samples[i].sap), len(samples))
        expected = {
            index - start: whole[index]
            for index in range(start, end)
            if samples[index].flags & LEADING_MASK != LEADING_UNDECODABLE
        }
        assert dict(decode_samples(samples[start:end])) == expected


def test_joined_streams_of_different_sizes_and_settings():
    joined = encode("keyint=10") + encode("weightp=0:sao=0", 9) + encode("", 9, (64, 64))
    check_against_ffmpeg(joined, strict=True)
    samples, _ = parse(joined)
    assert [s.description.generation for s in samples] == [0] * 39 + [1] * 9


def facts(samples):
    return [(b"".join(s.parts), s.flags, s.order, s.sap, s.groups) for s in samples]


@pytest.mark.parametrize("chunk", [1, 2, 3, 7, 1000])
def test_chunking_changes_nothing(chunk):
    data = encode(ENCODINGS["slices and delimiters"], 12)
    assert facts(parse(data, chunk)[0]) == facts(parse(data)[0])


def test_packets_with_a_configuration_record_give_the_same_samples():
    samples, _ = parse(encode(ENCODINGS["open GOP"]))
    parser = HevcParser(ParserOptions(), Diagnostics(strict=True))
    parser.configure(samples[0].description.entry.find(HvcC).body())
    again = [s for sample in samples for s in parser.feed_packet(b"".join(sample.parts), None)]
    assert facts(again + parser.flush()) == facts(samples)


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv420p10le", "yuv422p10le", "gray"])
def test_record_equals_that_of_ffmpegs_muxer_14496_15_8_3_2(pixel_format):
    data = encode("", 3, (100, 66), pixel_format)
    output = io.BytesIO()
    with av.open(io.BytesIO(data), format="hevc") as source, av.open(output, "w", "mp4") as mp4:
        stream = mp4.add_stream_from_template(source.streams.video[0])
        stream.codec_context.codec_tag = "hvc1"
        packet = next(source.demux())
        packet.stream, packet.pts, packet.dts = stream, 0, 0
        mp4.mux(packet)
    description = describe(data)
    assert bytes(description.entry.find(HvcC)) in output.getvalue()
    assert (description.entry.width, description.entry.height) == (100, 66)  # 4.5


def test_hdr10_from_x265():
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    colour = "colorprim=bt2020:transfer=smpte2084:colormatrix=bt2020nc:sar=2"
    entry = describe(encode(f"{colour}:master-display={display}:max-cll=1000,400", 3)).entry
    assert entry.find(Colr).body() == b"nclx\0\x09\0\x10\0\x09\0"
    assert entry.find(Mdcv).display_primaries == [13250, 34500, 7500, 3000, 34000, 16000]
    assert entry.find(Clli).max_pic_average_light_level == 400
    assert (entry.find(Pasp).h_spacing, entry.find(Pasp).v_spacing) == (12, 11)


def test_alternative_transfer_from_x265():
    description = describe(encode("colorprim=bt2020:transfer=bt2020-10:atc-sei=18", 3))
    assert description.video.colour.transfer == 18
    assert description.entry.find(Colr).transfer_characteristics == 18


def test_dolby_vision_record_equals_the_cameras_own():
    path = shared("media/containers/dolbyVision-hdr.mov")
    parser = HevcParser(ParserOptions(frame_rate=30), Diagnostics(strict=True))
    with av.open(path) as container:
        stream = container.streams.video[0]
        parser.configure(stream.codec_context.extradata)
        samples = [s for p in container.demux(stream) for s in parser.feed_packet(bytes(p), None)]
    description = (samples + parser.flush())[0].description
    assert bytes(description.entry.find(DoviConfig)) in path.read_bytes()
    assert description.supplemental_brands == ("db4h",)


@pytest.mark.parametrize(
    ("name", "codecs", "brands", "captions"),
    [
        ("dovi_regular", "dvh1.08.01", ("db1p",), ()),
        ("dovi_sei-suffix-muxed-rpu", "dvh1.07.06", (), ()),
        ("hdr10plus_regular", "hvc1.2.4.H153.90", ("cdm4",), ()),
        ("captions_608", "", (), ("CC1",)),
    ],
)
def test_metadata_survives_and_is_announced(name, codecs, brands, captions):
    data = shared(f"media/hevc/{name}.265").read_bytes()
    samples, _ = parse(data)
    stored = [nal for sample in samples for nal in units(sample)]
    assert stored == [nal for nal in split(data) if not 32 <= nal[0] >> 1 <= 35]
    found = samples[-1].description
    assert (found.supplemental_codecs, found.supplemental_brands) == (codecs, brands)
    assert found.captions == captions
