"""Damaged input gives a PackagerError or well-formed output, and nothing else."""

import random
from contextlib import suppress
from xml.etree import ElementTree

import pytest

from packager.codecs.text import TextWriter, is_subtitles
from packager.codecs.text.packets import PacketReader
from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from tests.support.subtitles import ASS, ASS_HEADER, SRT, WEBVTT, payload, read, ttml

ROUNDS = 500
RICH_TTML = ttml(
    """<div timeContainer="seq" region="r"><p dur="20f" style="s">a<br/><span begin="5t">b</span>
    <set begin="00:00:00:03" tts:color="rgba(1,2,3,4)"/></p><p end="2s">c</p></div>""",
    """<styling><style xml:id="s" tts:fontFamily="'A b', serif" tts:fontSize="2c"/></styling>
    <layout><region xml:id="r" tts:position="left 5% top" tts:extent="9px 20%"/></layout>""",
    'ttp:frameRate="25" ttp:frameRateMultiplier="1000 1001" tts:extent="64px 48px"',
)
EVENT = r"{\pos(1,2)\k20\fs30\fnA b\c&HFF&}a{\k9\rSign}b"
SEEDS = {
    "srt": SRT + '<font color="red" face="A b">x</font>',
    "vtt": WEBVTT.replace(
        "\n\n",
        "\n\nREGION\nid:r viewportanchor:1%,2%\n\nSTYLE\n::cue(.a) { font-family: 'A', b }\n\n"
        "i\n00:00.000 --> 00:04.000 region:r position:10.5%\n<v.a Al>x<00:01.000><lang en>y\n\n",
        1,
    ),
    "ass": f"{ASS}Dialogue: 0,0:00:01.00,0:00:03.00,Top,,0,0,0,,{EVENT}",
    "ttml": RICH_TTML,
}
PACKETS = {
    "subrip": (b"", b"<i>a</i>{\\an8}b"),
    "webvtt": (b"WEBVTT\n\nSTYLE\n::cue { color: red }", b"<b>a<00:01.500>b"),
    "ass": (ASS_HEADER.encode(), f"0,0,Top,,0,0,0,,{EVENT}".encode()),
    "mov_text": (bytes(range(30)), b"\0\3abc\0\0\0\x16styl\0\1\0\1\0\2\0\1\3\x10\xff\0\0\xff"),
    "ttml": (b"", RICH_TTML.encode()),
}
PIECES = [
    *(bytes([byte]) for byte in b"<>&{}\\\"',.:-0 \n\0\xff"),
    *(text.encode() for text in ("-->", "\n\n", "9" * 30, "&#0;", "]]>", "²", "\u0663", "\uffff")),
]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randint(0, len(data)), rng.randint(0, len(data))
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(1), data[other : other + 20], b""])
        data[at : at + rng.choice([0, 1, 1, 5])] = piece
    return bytes(data)


def check_outputs(subtitles):
    cues = sorted(subtitles.cues, key=lambda cue: cue.start)
    wvtt = TextWriter(subtitles, "wvtt", "")
    assert sum(sample.duration for sample in wvtt.samples(cues, 0, 9500)) == 9500
    segment = wvtt.webvtt(cues)
    assert segment.count(b"-->") == len(cues)
    assert [cue[:2] for cue in read(segment, Diagnostics()).cues] == [cue[:2] for cue in cues]
    [sample] = TextWriter(subtitles, "stpp", "").samples(cues, 0, 9500)
    paragraphs = ElementTree.fromstring(payload(sample)).findall(".//{*}p")
    assert len(paragraphs) == sum(cue.start < 9500 for cue in cues)


@pytest.mark.parametrize("name", SEEDS)
def test_mutated_files(name):
    rng = random.Random(name)
    checked = 0
    for _ in range(ROUNDS):
        data = mutate(SEEDS[name].encode(rng.choice(["utf-8"] * 5 + ["utf-16", "cp1252"])), rng)
        is_subtitles(data)
        subtitles = None
        with suppress(PackagerError):
            subtitles = read(data, Diagnostics())
        if subtitles and subtitles.cues:
            check_outputs(subtitles)
            checked += 1
    assert checked > ROUNDS // 20


@pytest.mark.parametrize("codec", PACKETS)
def test_mutated_packets(codec):
    rng = random.Random(codec)
    extradata, packet = PACKETS[codec]
    checked = 0
    for _ in range(ROUNDS):
        reader = PacketReader(codec, mutate(extradata, rng), Diagnostics())
        settings = mutate(b"line:-1 position:5%", rng).decode(errors="replace")
        reader.add(mutate(packet, rng), 0, 2000, settings, settings)
        check_outputs(reader.subtitles)
        checked += bool(reader.subtitles.cues)
    assert checked > ROUNDS // 20
