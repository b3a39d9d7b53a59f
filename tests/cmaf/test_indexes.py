"""Nested segment indexes (14496-12 Annex K), and levels (8.8.13, 8.16.4)."""

from fractions import Fraction

import av
import pytest

from packager import UsageError
from packager.cmaf import indexes
from packager.cmaf.fragment import SegmentTimes
from packager.cmaf.header import Header
from packager.isobmff.fragments import Reference, Sidx
from tests.support import avc, hevc
from tests.support.boxes import boxes, joined, made, samples, written
from tests.support.output import SUFFIXES, pyramid
from tests.support.presentation import assert_same, fetch, playlist, run, seen

ON_DEMAND = {"profile": "on-demand", "segment_duration": 1}
KID, KEY = "1" * 32, "0123456789abcdef" * 2


def leaves(data, at):
    """Follow an index as a player does. Yield each subsegment's time, offset and size."""
    size = int.from_bytes(data[at : at + 4])
    assert data[at + 4 : at + 8] == b"sidx"
    sidx = Sidx.parse(data[at + 8 : at + size])
    time, at = sidx.earliest_presentation_time, at + size + sidx.first_offset
    for row in sidx.references:
        found = list(leaves(data, at)) if row.reference_type else [(time, at, row.referenced_size)]
        assert found[0][0] == time
        yield from found
        time, at = time + row.subsegment_duration, at + row.referenced_size


@pytest.mark.parametrize(
    ("form", "types"),
    [
        ("hierarchical", [[1, 1, 1], [0, 0, 0], [0, 0, 0], [0, 0, 0]]),
        ("daisy-chain", [[0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0]]),
    ],
)
def test_a_nested_index_leads_to_what_the_playlist_names(film, tmp_path, form, types):
    out = made(film, tmp_path / "out", sidx=form, **ON_DEMAND)
    data = (out / "video1/media.mp4").read_bytes()
    found = boxes(data, "sidx")
    assert [[row.reference_type for row in sidx.references] for sidx in found] == types
    assert sum(row.subsegment_duration for row in found[0].references) == 9 * 12800
    assert all(r.starts_with_sap and r.sap_type == 1 for s in found for r in s.references)
    if form == "daisy-chain":  # Table K.3
        assert found[0].references[-1].referenced_size == found[1].span.size
    rows = list(leaves(data, found[0].span.offset))
    assert [time for time, _, _ in rows] == [12800 * second for second in range(9)]
    listed = [fetch(out / "video1", s) for s in playlist(out / "video1/media.m3u8").segments]
    assert listed == [data[at : at + size] for _, at, size in rows]
    assert_same(film, out)


def test_past_65535_segments_the_index_becomes_a_hierarchy(tmp_path):
    silence = bytes.fromhex("fff14c40017ffc 01182007")  # an ADTS frame of mono AAC at 48 kHz
    source = written(tmp_path / "long.aac", silence * 65_536)
    report = run(source, tmp_path / "out", profile="on-demand", segment_duration="0.001")
    assert "so it gets a hierarchical one" in report.warnings[0]
    data = (tmp_path / "out/audio1/media.mp4").read_bytes()
    times = [time for time, _, _ in leaves(data, data.index(b"sidx") - 4)]
    assert times == list(range(0, 1024 * 65_536, 1024))


def test_a_hierarchy_can_index_what_is_too_long_for_a_chain():
    """48 hours at 90 kHz pass the 32 bits of a duration."""
    rows = [SegmentTimes(0, 180_000, 1, 0).reference(1000)] * 86_400
    assert not indexes.fits_chain(rows)
    header = Header(avc.parse(avc.x264())[0].description, 90000)
    top, inner = indexes.hierarchy(header, 0, rows, lambda *_: b"")
    references = Sidx.parse(top[8:]).references
    assert len(references) == len(inner) == 294
    assert sum(row.subsegment_duration for row in references) == 86_400 * 180_000
    assert sum(r.referenced_size for r in references) == 86_400_000 + sum(map(len, inner.values()))


def test_a_group_stays_within_the_31_bits_of_a_size():
    rows = [Reference(referenced_size=1 << 30, subsegment_duration=1)] * 9
    header = Header(avc.parse(avc.x264())[0].description, 25)
    assert len(indexes.hierarchy(header, 0, rows, lambda *_: b"")[1]) == 9


def fetched(data, level):
    """Return a file with only the ranges up to a level, and zeros for the rest."""
    kept = bytearray(data)
    for sidx, ssix in zip(
        (box for box in boxes(data, "sidx") if not box.references[0].reference_type),
        boxes(data, "ssix"),
        strict=True,
    ):
        at = sidx.span.end + sidx.first_offset
        for part in (part for subsegment in ssix.subsegments for part in subsegment.ranges):
            if part.level > level:
                kept[at : at + part.range_size] = bytes(part.range_size)
            at += part.range_size
    return bytes(kept)


def decoded(name, stored):
    """Return the pixels that FFmpeg gets from some samples, by time."""
    decoder = av.CodecContext.create(name.replace("av1", "libdav1d"), "r")
    decoder.extradata = stored[0].entry.children[0].body()
    decoder.options = {"err_detect": "explode", "strict": "1"}
    packets = [av.Packet(sample.read()) for sample in stored]
    for packet, sample in zip(packets, stored, strict=True):
        packet.pts = sample.pts
    frames = [frame for packet in (*packets, None) for frame in decoder.decode(packet)]
    return {frame.pts: frame.to_ndarray().tobytes() for frame in frames}


@pytest.mark.parametrize("options", [{}, ON_DEMAND, {**ON_DEMAND, "sidx": "hierarchical"}])
@pytest.mark.parametrize("codec", ["h264", "hevc", "av1"])
def test_the_ranges_up_to_a_level_decode(tmp_path, codec, options):
    stream = hevc.encode("keyint=12:temporal-layers=3", 36) if codec == "hevc" else pyramid(codec)
    source = written(tmp_path / f"in{SUFFIXES[codec]}", stream)
    out = made(source, tmp_path / "out", boxes="ssix", **options | {"segment_duration": "0.48"})
    data = (out / "video1/media.mp4").read_bytes() if options else joined(out / "video1")
    whole = decoded(codec, samples(data))
    assert len(whole) == 36 and b"cmfc" not in data[:64]
    levels = sorted({r.level for s in boxes(data, "ssix") for p in s.subsegments for r in p.ranges})
    assert len(levels) == 3 and len(boxes(data, "leva")[0].levels) == levels[-1]
    counts = []
    for level in levels:
        kept = [
            sample
            for sample in samples(fetched(data, level))
            if sum(g.number & 0xFFFF for g in sample.groups if g.grouping_type == "tele") <= level
        ]
        assert decoded(codec, kept) == {sample.pts: whole[sample.pts] for sample in kept}
        counts.append(len(kept))
    assert counts[0] < counts[1] < counts[2] == 36


def test_ffmpeg_reads_fragments_that_are_stored_by_level(film, tmp_path):
    assert_same(film, made(film, tmp_path / "out", boxes=["ssix", "subs"]))


@pytest.mark.parametrize("options", [{"boxes": "ssix,subs"}, {"fragmented": True, "boxes": "subs"}])
def test_rewritten_fragments_still_decrypt(film, tmp_path, options):
    name = "out.mp4" if "fragmented" in options else "out"
    out = made(film, tmp_path / name, encrypt="cenc", key=f"{KID}:{KEY}", **options)
    file = written(tmp_path / "all.mp4", joined(out / "video1")) if out.is_dir() else out
    with av.open(str(file), options={"decryption_key": KEY}) as container:
        pictures = [frame.to_ndarray().tobytes() for frame in container.decode(video=0)]
    with av.open(str(film)) as container:
        assert pictures == [frame.to_ndarray().tobytes() for frame in container.decode(video=0)]


def test_an_i_frame_range_reaches_a_key_frame_that_is_not_stored_first(tmp_path):
    """The second segment starts with an open GOP, and has an IDR picture later on."""
    source = written(tmp_path / "in.264", avc.x264(avc.OPEN_GOP) + avc.x264(avc.OPEN_GOP))
    folder = made(source, tmp_path / "out", boxes="ssix", segment_duration="0.9") / "video1"
    init, beyond = (folder / "init.mp4").read_bytes(), 0
    for entry in playlist(folder / "iframes.m3u8").segments:
        first, *others = samples(init + (folder / entry.uri).read_bytes())
        assert len(init + fetch(folder, entry)) == first.offset + first.size
        beyond += any(other.offset < first.offset for other in others)
    assert beyond


def test_a_stream_of_one_sub_layer_gets_no_levels(tmp_path):
    source = written(tmp_path / "in.265", pyramid("hevc"))
    report = run(source, tmp_path / "out", boxes="ssix")
    assert "one temporal sub-layer" in report.warnings[0]
    assert not boxes(joined(tmp_path / "out/video1"), "ssix")


def test_a_fragmented_file_starts_on_time_in_ffmpeg(film, tmp_path):
    """FFmpeg adds the most negative offset of a track's runs to all its times."""
    out = made(film, tmp_path / "out.mp4", fragmented=True)
    with av.open(str(out)) as container:
        times = [frame.pts * frame.time_base for frame in container.decode(video=0)]
    assert times == [Fraction(index, 25) for index in range(225)]
    assert seen(out) == seen(film)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.mp4", {"boxes": "ssix"}, "a plain .mp4 file cannot have the box ssix"),
        ("out.mp4", {"boxes": "stz2", "fragmented": True}, "a fragmented .mp4 file cannot"),
        ("out", {"boxes": "stz2"}, "a folder cannot"),
        ("out", {"boxes": "trep", "profile": "live"}, "a live channel cannot"),
        ("out", {"boxes": "sub"}, "did you mean 'subs'"),
        ("out", {"sidx": "daisy-chain"}, "needs the on-demand profile"),
    ],
)
def test_what_has_no_place_is_refused(film, tmp_path, name, options, message):
    with pytest.raises(UsageError, match=message):
        run(film, tmp_path / name, **options)
