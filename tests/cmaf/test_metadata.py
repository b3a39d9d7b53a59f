"""Tracks of timed metadata (14496-12 12.3)."""

from fractions import Fraction

import av
import pytest

import packager
from tests.support.audio import id3
from tests.support.boxes import ITEMS, boxes, joined, made, samples, with_metadata, written
from tests.support.presentation import assert_same, mpd
from tests.support.validation import found

KLV = bytes.fromhex("060e2b34020b01010e01030101000000 03 410101")


def listed(file):
    """Return each sample's start and end in milliseconds, and its bytes."""
    return [
        (s.pts // 90, (s.pts + s.duration) // 90, s.read().decode()) for s in samples(file, "meta")
    ]


def demuxed(path):
    with av.open(str(path)) as container:
        packets = container.demux(container.streams.data)
        return [(packet.pts * packet.time_base, bytes(packet)) for packet in packets if packet.size]


def without_times(stream):
    """Make the KLV of a transport stream asynchronous: stuffing takes the place of its PTS."""
    packets = [bytearray(stream[at : at + 188]) for at in range(0, len(stream), 188)]
    for packet in (packet for packet in packets if KLV in packet):
        at = packet.index(b"\0\0\1", 4)
        packet[at + 7] = 0
        packet[at + 9 : at + 9 + packet[at + 8]] = b"\xff" * packet[at + 8]
    return b"".join(packets)


SEGMENTED = [
    *[(0, 100, ""), (100, 200, "one"), (200, 400, ""), (400, 480, "twö")],
    *[(480, 600, "twö"), (600, 800, ""), (800, 960, "3")],
    *[(960, 1200, ""), (1200, 1440, "last")],
]


@pytest.mark.parametrize("profile", ["default", "on-demand", "live", "low-latency"])
def test_metadata_is_cut_with_the_video_and_named_in_the_mpd(tmp_path, profile):
    with_metadata(tmp_path, profile=profile)
    assert found(tmp_path / "manifest.mpd", "error") == set()
    folder = tmp_path / "metadata1"
    if profile == "on-demand":
        data = (folder / "media.mp4").read_bytes()
    else:
        for part in folder.glob("*.*.m4s"):
            part.unlink()
        data = joined(folder)
    if profile == "low-latency":  # parts cut it more finely
        assert [*dict.fromkeys(text for *_, text in listed(data))] == [
            "",
            "one",
            "twö",
            "3",
            "last",
        ]
    else:
        assert listed(data) == SEGMENTED
        assert [s.number for s in samples(data, "meta") if s.flags >> 20 & 3 == 1] == [5]
    assert boxes(data, "nmhd") and list(boxes(data, "cdsc")[0].track_ids) == [1]
    group = mpd(tmp_path).find(".//AdaptationSet[@contentType='application']")
    names = ("codecs", "associationId", "associationType")
    assert [group.find("Representation").get(name) for name in names] == ["mett", "video1", "cdsc"]
    assert "metadata" not in (tmp_path / "master.m3u8").read_text()


@pytest.mark.parametrize("fragmented", [False, True])
@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("mett", {"mime_type": "application/json"}),
        ("metx", {"namespace": "urn:example:xml"}),
        ("urim", {"uri": "urn:example:form"}),
    ],
)
def test_one_file_is_read_by_ffmpeg_and_can_be_a_source(tmp_path, kind, form, fragmented):
    out = tmp_path / "out.mp4"
    with_metadata(out, form, fragmented=fragmented)
    assert found(out) == set()
    (entry,) = boxes(out, kind)
    assert next(iter(form.values())).encode() + b"\0" in bytes(entry)
    assert list(boxes(out, "cdsc")[0].track_ids) == [boxes(out, "tkhd")[0].track_id]
    assert demuxed(out) == sorted((Fraction(time), text.encode()) for time, _, text in ITEMS)
    again = made(out, tmp_path / "again.mp4", fragmented=fragmented)
    assert boxes(again, kind) == [entry] and listed(again) == listed(out)


@pytest.mark.parametrize(
    ("codec", "data", "mime_type"),
    [("timed_id3", id3(b"TXXX"), "application/id3"), ("klv", KLV, "application/smpte336m")],
)
def test_metadata_in_a_transport_stream(film, tmp_path, codec, data, mime_type):
    path, times = tmp_path / "in.ts", [Fraction(1, 2), Fraction(3), Fraction(29, 4)]
    with av.open(str(film)) as source, av.open(str(path), "w") as muxer:
        video = muxer.add_stream_from_template(source.streams.video[0])
        stream, due = muxer.add_data_stream(codec), list(times)
        for packet in (packet for packet in source.demux(video=0) if packet.size):
            if due and packet.dts * packet.time_base >= due[0]:
                item = av.Packet(data)
                item.stream, item.time_base = stream, Fraction(1, 90000)
                item.pts = item.dts = int(due.pop(0) * 90000)
                muxer.mux(item)
            packet.stream = video
            muxer.mux(packet)
    out = made(path, tmp_path / "out.mp4")
    assert boxes(out, "mett")[0].mime_format == mime_type
    assert demuxed(out) == [(time, data) for time in times]
    folder = made(path, tmp_path / "out")
    stored = samples(joined(folder / "metadata1"), "meta")
    assert [Fraction(sample.pts, 90000) for sample in stored if sample.size] == times
    assert_same(path, folder)
    if codec == "klv":
        untimed = demuxed(made(written(path, without_times(path.read_bytes())), tmp_path / "a.mp4"))
        assert all(abs(a - b) <= Fraction(1, 5) for (a, _), b in zip(untimed, times, strict=True))


def test_a_live_channel_can_have_the_boxes_that_need_no_hindsight(tmp_path):
    with_metadata(tmp_path, profile="low-latency", boxes="subs,trgr", title="Channel")
    assert found(tmp_path / "manifest.mpd", "error") == set()
    for part in tmp_path.glob("video1/*.*.m4s"):
        part.unlink()
    data = joined(tmp_path / "video1")
    assert boxes(data, "msrc") and boxes(data, "ilst")
    assert [len(sample.subsamples) for sample in samples(data)] == [1] * 36


def test_items_at_one_time_are_all_kept_and_late_ones_reported(tmp_path):
    report = with_metadata(
        tmp_path / "o.mp4", items=[(1, None, "a"), (1, None, "b"), (9, None, "c")]
    )
    assert [data for _, data in demuxed(tmp_path / "o.mp4")] == [b"a", b"b"]
    assert "first at 9.000 s" in report.warnings[0]


def test_a_track_with_no_samples_is_left_out(tmp_path):
    report = with_metadata(tmp_path / "o.mp4", items=[])
    assert [track.kind for track in report.tracks] == ["video"]
    assert report.warnings == ("metadata1 is left out: it has no samples",)


@pytest.mark.parametrize(
    "form",
    [{"label": "x"}, {"uri": "a:b", "namespace": "c"}, {"mime_type": "json"}, {"uri": "a\0"}],
)
def test_the_form_must_be_named_once(tmp_path, form):
    with pytest.raises(packager.UsageError):
        with_metadata(tmp_path / "out", form)
