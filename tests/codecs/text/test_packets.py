"""Tracks that FFmpeg muxed, as PyAV delivers them."""

import subprocess

import av
import pytest

from packager.codecs.text import PacketReader
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from tests.support.shared import shared, tool
from tests.support.subtitles import CUES, FILES, shown, ttml


def demux(path, codec=None):
    with av.open(str(path)) as container:
        [stream] = [stream for stream in container.streams if stream.type in ("subtitle", "data")]
        context = stream.codec_context
        extradata = (context and context.extradata) or b""
        reader = PacketReader(codec or context.name, extradata, Diagnostics(strict=True))
        for packet in container.demux(stream):
            if packet.size:
                times = (packet.pts, packet.pts + (packet.duration or 0))
                start, end = (round(time * packet.time_base * 1000) for time in times)
                notes = (packet.get_sidedata(f"webvtt_{n}") for n in ("settings", "identifier"))
                settings, identifier = (bytes(n).decode() if n.data_size else "" for n in notes)
                reader.add(bytes(packet), start, end, settings, identifier)
    return reader.subtitles


def mux(folder, text, source, codec, container):
    (folder / f"in.{source}").write_text(text, "utf-8")
    command = [tool("ffmpeg"), "-v", "error", "-i", f"in.{source}", "-c:s", codec]
    subprocess.run([*command, f"out.{container}"], cwd=folder, check=True, timeout=60)
    return folder / f"out.{container}"


@pytest.mark.parametrize(("source", "container"), [("srt", "mkv"), ("ass", "mkv"), ("vtt", "webm")])
def test_matroska(source, container, tmp_path):
    subtitles = demux(mux(tmp_path, FILES[source], source, "copy", container))
    assert shown(subtitles) == CUES
    assert [cue.settings for cue in subtitles.cues] == ["", "line:0", ""]


def test_mov_text_styles_count_characters(tmp_path):
    """TS 26.245 5.17.1.1."""
    text = "1\n00:00:01,000 --> 00:00:02,000\né😀 <i>b</i> <b>ç</b> & d\n"
    subtitles = demux(mux(tmp_path, text, "srt", "mov_text", "mp4"))
    assert shown(subtitles) == [(1000, 2000, "é😀 <i>b</i> <b>ç</b> &amp; d")]
    assert subtitles.cues[0].settings == ""


@pytest.mark.parametrize("container", ["mp4", "ismv"])
def test_ttml_in_mp4(container, tmp_path):
    text = "1\n00:00:00,000 --> 00:00:02,000\né & a\nb\n\n2\n00:00:03,000 --> 00:00:04,000\nc\n"
    subtitles = demux(mux(tmp_path, text, "srt", "ttml", container), "ttml")
    assert [cue[:2] for cue in subtitles.cues] == [(0, 2000), (3000, 4000)]
    assert "é &amp; a\nb" in subtitles.cues[0].text
    assert subtitles.native_entry == "stpp"


@pytest.mark.parametrize("times", ['begin="11s" end="13s"', 'begin="1s" end="2s"'])
def test_ttml_samples_count_from_the_track_or_from_the_sample(times):
    reader = PacketReader("ttml", b"", Diagnostics(strict=True))
    reader.add(ttml(f"<p {times}>a</p>").encode(), 10_000, 12_000)
    assert shown(reader.subtitles) == [(11_000, 12_000, "a")]


@pytest.mark.parametrize("codec", ["ass", "mov_text", "ttml"])
def test_a_damaged_packet_is_named_by_its_time(codec):
    diagnostics = Diagnostics()
    reader = PacketReader(codec, b"", diagnostics)
    reader.add(b"<damaged", 1000, 2000)
    assert not reader.subtitles.cues
    assert diagnostics.messages[0].startswith("the subtitle at 00:00:01.000: ")


def test_bitmap_subtitles_are_refused():
    with pytest.raises(UnsupportedError, match="dvdsub"):
        PacketReader("dvdsub", b"", Diagnostics())


def test_the_shared_matroska_track_reads_as_in_ffmpeg():
    path = shared("media/containers/sample_with_srt.mkv")
    with av.open(str(path)) as container:
        packets = [packet for packet in container.demux(subtitles=0) if packet.size]
        expected = [(p.pts, p.pts + p.duration, p.decode()[0].dialogue.decode()) for p in packets]
    assert expected
    assert shown(demux(path)) == expected


@pytest.mark.parametrize(
    ("codec", "data"),
    [
        ("subrip", b"caf\xc3\xa9\0\xde\xad"),
        ("subrip", "café\0left over".encode("utf-16")),
        ("text", b"caf\xc3\xa9\0l\0e\0f\0t\0 \0o\0v\0e\0r\0"),
        ("webvtt", b"caf\xc3\xa9\0\xde\xad"),
        ("ass", b"0,0,Default,,0,0,0,,caf\xc3\xa9\0\xde\xad"),
        ("mov_text", b"\0\x08caf\xc3\xa9\0\xde\xad"),
        ("mov_text", b"\0\x08caf\xc3\xa9\0ab"),
        ("ttml", ttml('<p begin="0s" end="1s">café</p>').encode() + b"\0\xde\xad"),
    ],
)
def test_text_ends_at_a_nul(codec, data):
    diagnostics = Diagnostics(strict=True)
    reader = PacketReader(codec, b"", diagnostics)
    reader.add(data, 0, 1000)
    assert [cue.text for cue in reader.subtitles.cues] == ["café"] and not diagnostics.messages


def test_a_cue_that_is_left_out_is_damage():
    diagnostics = Diagnostics()
    PacketReader("mov_text", b"", diagnostics).add(b"\0\x09cut", 0, 1000)
    assert diagnostics.damaged
