"""Samples and segments, and what other programs read from them."""

import re
import subprocess
from xml.etree import ElementTree

import av
import pysubs2
import pytest

from packager.codecs.text import TextWriter
from packager.diagnostics import Diagnostics
from tests.support.shared import media, shared, tool
from tests.support.subtitles import FILES, SRT, TTML, WEBVTT, payload, read, track

TT = "{http://www.w3.org/ns/ttml}"
TTS = "{http://www.w3.org/ns/ttml#styling}"


def box(kind, body=b""):
    return (8 + len(body)).to_bytes(4) + kind + body


def write(source, entry, start, end):
    subtitles = read(source)
    return TextWriter(subtitles, entry, "fr").samples(subtitles.cues, start, end)


def document(source, start, end):
    [sample] = write(source, "stpp", start, end)
    assert (sample.pts, sample.duration) == (start, end - start)
    return ElementTree.fromstring(payload(sample))


def test_wvtt_samples_are_cut_at_each_edge_and_leave_no_gap():
    """14496-30, on the sample format of WebVTT."""
    samples = write(WEBVTT, "wvtt", 0, 4000) + write(WEBVTT, "wvtt", 4000, 8000)
    assert [(s.pts, s.duration, payload(s).count(b"vttc")) for s in samples] == [
        (0, 1000, 0),
        (1000, 1000, 1),
        (2000, 500, 2),
        (2500, 1500, 1),
        (4000, 1000, 1),
        (5000, 3000, 0),
    ]
    assert payload(samples[0]) == box(b"vtte")
    cue = box(b"vsid", b"\0\0\0\2") + box(b"sttg", b"line:0")
    cue += box(b"payl", "1 &lt; 2 &amp; été".encode())
    assert payload(samples[3]) == payload(samples[4]) == box(b"vttc", cue)


def test_inner_timestamps_come_with_the_time_of_their_sample():
    [sample] = write("WEBVTT\n\n00:01.000 --> 00:05.000\na<00:03.000>b", "wvtt", 2000, 4000)
    assert box(b"ctim", b"00:00:02.000") + box(b"payl", b"a<00:00:03.000>b") in payload(sample)


def test_an_hls_segment_has_the_map_the_styles_and_whole_cues():
    """RFC 8216 3.5."""
    subtitles = read(SRT.replace("1984", '<font color="#123456">x</font>'))
    assert TextWriter(subtitles, "wvtt", "").webvtt(subtitles.cues[2:]).decode() == (
        "WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:90,LOCAL:00:00:00.001\n\n"
        "STYLE\n::cue(.color_123456) { color: #123456; }\n\n"
        "00:00:09.000 --> 00:00:10.000\n<c.color_123456>x</c>\n\n"
    )


@pytest.mark.parametrize("name", FILES)
def test_stpp_times_are_on_the_tracks_clock_and_inside_the_sample(name):
    [paragraph] = document(FILES[name], 4000, 8000).iter(f"{TT}p")
    assert (paragraph.get("begin"), paragraph.get("end")) == ("00:00:04.000", "00:00:05.000")
    assert "".join(paragraph.itertext()) == "1 < 2 & été"


def test_an_empty_stretch_is_an_empty_document():
    root = document(TTML, 6000, 8000)
    assert root.tag == f"{TT}tt"
    assert not list(root.iter(f"{TT}p"))


def test_stpp_keeps_settings_and_css():
    source = """WEBVTT\n\nSTYLE\n::cue { color: lime } ::cue(v[voice="Al"]) { font-weight: bold }
        \n\n00:00.000 --> 00:01.000 line:0 align:left\n<v Al><i>a</i></v><c.red>b</c>"""
    root = document(source, 0, 1000)
    [region], [paragraph] = root.iter(f"{TT}region"), root.iter(f"{TT}p")
    assert region.get(f"{TTS}origin") == "5% 5%"
    assert paragraph.get(f"{TTS}textAlign") == "left"
    styles = [[s.get(TTS + n) for n in ("color", "fontWeight", "fontStyle")] for s in paragraph]
    assert styles == [["#00ff00", "bold", "italic"], ["#ff0000", None, None]]


def wvtt_samples(path):
    """Return each sample's time and the texts of its cues, as FFmpeg demuxes them."""

    def texts(data):
        starts = [match.start() - 4 for match in re.finditer(b"payl", data)]
        return [data[at + 8 : at + int.from_bytes(data[at : at + 4])] for at in starts]

    with av.open(str(path)) as container:
        return [(p.pts * p.time_base, texts(bytes(p))) for p in container.demux() if p.size]


@pytest.mark.parametrize("name", FILES)
def test_wvtt_samples_equal_those_of_shaka_packager(name, tmp_path):
    (tmp_path / "ours.mp4").write_bytes(
        track(TextWriter(read(FILES[name]), "wvtt", ""), 12000, 4000)
    )
    (tmp_path / "in.vtt").write_text(WEBVTT, "utf-8")
    command = [tool("packager"), "in=in.vtt,stream=text,output=theirs.mp4", "--segment_duration=4"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=60, capture_output=True)
    expected = wvtt_samples(tmp_path / "theirs.mp4")
    assert len(expected) == 9
    assert wvtt_samples(tmp_path / "ours.mp4") == expected


@pytest.mark.parametrize("name", FILES)
def test_pysubs2_reads_the_stpp_samples_that_ffmpeg_demuxes(name, tmp_path):
    (tmp_path / "in.mp4").write_bytes(track(TextWriter(read(FILES[name]), "stpp", ""), 12000, 4000))
    with av.open(str(tmp_path / "in.mp4")) as container:
        documents = [bytes(packet).decode() for packet in container.demux() if packet.size]
    events = [event for text in documents for event in pysubs2.SSAFile.from_string(text, "ttml")]
    assert sorted((e.start, e.end, "".join(e.plaintext.split())) for e in events) == [
        (1000, 2500, "Çava,garçon?Trèsbien"),
        (2000, 4000, "1<2&été"),
        (4000, 5000, "1<2&été"),
        (9000, 10000, "1984"),
    ]


@pytest.mark.parametrize("name", media("text"))
def test_ffmpeg_reads_the_same_from_an_hls_segment_as_from_its_source(name, tmp_path):
    def decoded(path):
        with av.open(str(path)) as container:
            packets = [packet for packet in container.demux() if packet.size]
            return [(p.pts, p.duration, p.decode()[0].dialogue.split()) for p in packets]

    subtitles = read(shared(name).read_bytes(), Diagnostics())
    segment = TextWriter(subtitles, "wvtt", "").webvtt(subtitles.cues)
    # This is no tag, so it stays text. FFmpeg hides it in SRT, but would show it in WebVTT.
    (tmp_path / "out.vtt").write_bytes(segment.replace(rb"{ \an2}", b""))
    expected = decoded(shared(name))
    assert expected
    assert decoded(tmp_path / "out.vtt") == expected
