"""Small subtitle files, and an MP4 around text samples for other programs to read."""

from packager.codecs.text import read_subtitles
from packager.diagnostics import Diagnostics
from packager.isobmff import fragments, movie, tables
from packager.isobmff.box import header

SRT = """1
00:00:01,000 --> 00:00:02,500
Ça va, <i>garçon</i> ?
Très bien

2
00:00:02,000 --> 00:00:05,000
{\\an8}1 < 2 & été

3
00:00:09,000 --> 00:00:10,000
1984
"""
WEBVTT = """WEBVTT

00:01.000 --> 00:02.500
Ça va, <i>garçon</i> ?
Très bien

00:02.000 --> 00:05.000 line:0
1 &lt; 2 &amp; été

00:09.000 --> 00:10.000
1984
"""
ASS_HEADER = """[Script Info]
ScriptType: v4.00+
PlayResX: 640
PlayResY: 360

[V4+ Styles]
Format: Name, Fontname, Fontsize, PrimaryColour, Bold, Italic, Alignment
Style: Default,Arial,20,&H00FFFFFF,0,0,2
Style: Top,Arial,20,&H00FFFFFF,0,0,8
Style: Sign,Arial,30,&H0000FFFF,-1,0,2

[Events]
Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text
"""
ASS = f"""{ASS_HEADER}\
Dialogue: 0,0:00:01.00,0:00:02.50,Default,,0,0,0,,Ça va, {{\\i1}}garçon{{\\i0}} ?\\NTrès bien
Dialogue: 0,0:00:02.00,0:00:05.00,Top,,0,0,0,,1 < 2 & été
Dialogue: 0,0:00:09.00,0:00:10.00,Default,,0,0,0,,1984
"""


def ttml(body, head="", root=""):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<tt xmlns="http://www.w3.org/ns/ttml" xmlns:tts="http://www.w3.org/ns/ttml#styling"
    xmlns:ttp="http://www.w3.org/ns/ttml#parameter" xml:lang="fr" {root}>
<head>{head}</head><body><div>{body}</div></body></tt>
"""


TTML = ttml(
    """<p begin="1s" end="2.5s">Ça va, <span style="i">garçon</span> ?<br/>
    Très bien</p><p begin="00:00:02.000" dur="3s">1 &lt; 2 &amp; été</p>
    <p begin="9000ms" end="00:00:10">1984</p>""",
    '<styling><style xml:id="i" tts:fontStyle="italic"/></styling>',
)
FILES = {"srt": SRT, "vtt": WEBVTT, "ass": ASS, "ttml": TTML}
#: What each of those files shows.
CUES = [
    (1000, 2500, "Ça va, <i>garçon</i> ?\nTrès bien"),
    (2000, 5000, "1 &lt; 2 &amp; été"),
    (9000, 10000, "1984"),
]


def read(data, diagnostics=None, encoding=None, language=""):
    """Read a file. Unless `diagnostics` is given, a fault is an error."""
    data = data.encode() if isinstance(data, str) else data
    return read_subtitles(data, encoding, diagnostics or Diagnostics(strict=True), language)


def shown(subtitles):
    return [cue[:3] for cue in subtitles.cues]


def payload(sample):
    return b"".join(sample.parts)


def track(writer, end, step):
    """Return a fragmented MP4 of the writer's cues, with a fragment every `step` ms."""
    entry = writer.description.entry
    handler, kind = ("text", "nmhd") if entry.kind == "wvtt" else ("subt", "sthd")
    empty = [tables.Stts(), tables.Stsc(), tables.Stsz(), tables.Stco()]
    stbl = tables.Stbl(children=[tables.Stsd(children=[entry]), *empty])
    dinf = movie.Dinf(children=[movie.Dref(children=[movie.Url()])])
    minf = movie.Minf(children=[movie.Nmhd(kind=kind), dinf, stbl])
    mdia = movie.Mdia(children=[movie.Mdhd(timescale=1000), movie.Hdlr(handler_type=handler), minf])
    trak = movie.Trak(children=[movie.Tkhd(track_id=1, flags=3), mdia])
    mvex = fragments.Mvex(children=[fragments.Trex(track_id=1)])
    out = bytes(movie.Ftyp(major_brand="iso6", compatible_brands=["iso6"]))
    out += bytes(movie.Moov(children=[movie.Mvhd(timescale=1000), trak, mvex]))
    for start in range(0, end, step):
        samples = writer.samples(writer.subtitles.cues, start, start + step)
        trun = fragments.Trun(
            sample_count=len(samples),
            data_offset=0,
            sample_duration=[sample.duration for sample in samples],
            sample_size=[sample.size for sample in samples],
        )
        tfhd = fragments.Tfhd(track_id=1, flags=fragments.Tfhd.DEFAULT_BASE_IS_MOOF)
        traf = fragments.Traf(children=[tfhd, fragments.Tfdt(base_media_decode_time=start), trun])
        moof = fragments.Moof(children=[fragments.Mfhd(sequence_number=start // step + 1), traf])
        trun.data_offset = len(bytes(moof)) + 8
        data = b"".join(map(payload, samples))
        out += bytes(moof) + header("mdat", len(data)) + data
    return out
