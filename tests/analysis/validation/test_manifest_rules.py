"""Manifests, by themselves and against their media."""

import re

import pytest

from packager.isobmff.box import Opaque
from packager.isobmff.protection import Frma, Sinf
from tests.support.validation import Mp4, cases, found, output

MPD, MASTER = "avc/segments/manifest.mpd", "avc/segments/master.m3u8"
MEDIA, INDEXED = "avc/segments/video1/media.m3u8", "avc/on-demand/manifest.mpd"
VARIANT = '#EXT-X-STREAM-INF:BANDWIDTH=9999999,CODECS="avc1.64000a"\nvideo1/b.m3u8\n'
I_FRAMES = '#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9999999,CODECS="avc1.64000a",URI="video1/b.m3u8"\n'
PARTS = "#EXT-X-PART-INF:PART-TARGET={}\n#EXT-X-SERVER-CONTROL:PART-HOLD-BACK=9\n"


def text(pattern, replacement, name=None):
    def change(path):
        target = path.parent / name if name else path
        new, count = re.subn(pattern, replacement, target.read_text(), count=1, flags=re.DOTALL)
        assert count
        target.write_text(new)

    return change


def boxes(name, change):
    def apply(path):
        file = Mp4(path.parent / "video1" / name)
        change(file)
        file.save()

    return apply


def both(*changes):
    return lambda path: [change(path) for change in changes]


def part(target, duration):
    lines = PARTS.format(target) + f'#EXT-X-PART:DURATION={duration},URI="1.m4s"\n'
    return text("#EXTINF", lines + "#EXTINF")


def second_fragment(m):
    m.add("", *Mp4(m.path.with_name("2.m4s")).boxes[2:])


def protected(m):
    m.add("avc1", Sinf(children=[Frma(data_format="avc1")])).set("avc1", kind="encv")


def misaligned(path):
    other = (
        '<Representation id="b" bandwidth="9999999" codecs="avc1.64000a">'
        '<SegmentList timescale="25" duration="12"><Initialization sourceURL="video1/init.mp4"/>'
        '<SegmentURL media="video1/2.m4s"/><SegmentURL media="video1/3.m4s"/>'
        "</SegmentList></Representation>"
    )
    text("</AdaptationSet>", other + "</AdaptationSet>")(path)


def other_target(name, entry, live=False):
    """List a copy of a playlist with a longer target duration."""

    def change(path):
        media = (path.parent / "video1" / name).read_text()
        if live:
            media = re.sub("#EXT-X-(PLAYLIST-TYPE:VOD|ENDLIST)\n", "", media)
        (path.parent / "video1/b.m3u8").write_text(media.replace("DURATION:1", "DURATION:2"))
        text(r"\Z", entry)(path)

    return change


def old_playlist(version, key):
    def change(path):
        keys = f'#EXT-X-KEY:METHOD=NONE\n#EXT-X-KEY:METHOD=AES-128,URI="k"{key}\n'
        head = f"#EXTM3U\n#EXT-X-VERSION:{version}\n#EXT-X-TARGETDURATION:1\n"
        path.write_text(f"{head}{keys}#EXTINF:1,\n1.m4s\n#EXT-X-ENDLIST\n")

    return change


CASES = cases(
    ("manifest-unreadable", MPD, text("</MPD>", "")),
    ("manifest-unreadable", MASTER, lambda path: (path.parent / "video1/media.m3u8").unlink()),
    ("segment-missing", MPD, lambda path: (path.parent / "video1/2.m4s").unlink()),
    ("segment-missing", "avc/on-demand/video1/media.m3u8", text(r"RANGE:\d+", "RANGE:9999999")),
    ("init-missing", MEDIA, text("#EXT-X-MAP[^\n]*", "")),
    ("codecs-wrong", MPD, text("avc1.64", "avc1.42")),
    ("codecs-wrong", "hevc/segments/master.m3u8", text("hvc1", "hev1")),
    ("codecs-wrong", "av1/segments/manifest.mpd", text(r"M\.08", "M.10")),
    ("codecs-wrong", "aac/segments/manifest.mpd", text(r"40\.2", "40.42")),
    ("codecs-inexact", MPD, text(r"avc1\.6400..", "avc1.640033")),
    ("listed-size", MPD, text(' width="96"', ' width="960"')),
    ("listed-sample-rate", "aac/segments/manifest.mpd", text('Rate="44100', 'Rate="48000')),
    ("styp-first", MPD, boxes("1.m4s", lambda m: m.boxes.insert(0, Opaque(kind="free")))),
    ("tfdt-missing", MPD, boxes("1.m4s", lambda m: m.drop("tfdt"))),
    ("base-offset", MPD, boxes("1.m4s", lambda m: m.set("tfhd", base_data_offset=0))),
    ("sidx-coverage", MPD, boxes("1.m4s", second_fragment)),
    ("protection-unlisted", MPD, boxes("init.mp4", protected)),
    ("mpd-attributes", MPD, text("minBufferTime", "other")),
    ("period-order", MPD, text('start="PT0S"', 'start="PT9S"')),
    ("representation-attributes", MPD, text("bandwidth=", "other=")),
    ("timeline-overlap", MPD, text("</SegmentTimeline>", '<S t="9" d="9"/></SegmentTimeline>')),
    ("timeline-time", MPD, text('t="0"', 't="1"')),
    ("timeline-end", MPD, text('r="2"/>', 'r="1"/><S d="90000"/>')),
    ("period-unfilled", MPD, text('Duration="PT1', 'Duration="PT9')),
    ("max-segment-duration", MPD, text("type=", 'maxSegmentDuration="PT0.2S" type=')),
    ("index-range", INDEXED, text(r'indexRange="(\d+)-\d+', r'indexRange="\1-\1')),
    ("bandwidth-low", MPD, text(r'bandwidth="\d+', 'bandwidth="9000')),
    ("bandwidth-low", INDEXED, text(r'bandwidth="\d+', 'bandwidth="9000')),
    ("start-with-sap", "open/segments/manifest.mpd", text('SAP="3"', 'SAP="1"')),
    ("segment-alignment", MPD, misaligned),
    ("playlist-tags", MEDIA, text("#EXT-X-TARGET", "#")),
    ("playlist-version", MEDIA, text("VERSION:6", "VERSION:5")),
    ("playlist-version", MEDIA, old_playlist(1, ",IV=0x1")),
    ("playlist-version", MEDIA, old_playlist(4, ',KEYFORMAT="identity"')),
    ("playlist-text", MASTER, text(r"\Z", "# Franc\u0327ais\n")),
    ("playlist-text", MASTER, text(",", ",\t", "video1/media.m3u8")),
    ("target-duration", MEDIA, text("EXTINF:0", "EXTINF:2")),
    ("extinf", MEDIA, text(r"EXTINF:0\.4", "EXTINF:0.9")),
    ("variant-attributes", MASTER, text("CODECS", 'AUDIO="none",CODECS')),
    ("variant-codecs", MASTER, text("CODECS", "X-CODECS")),
    ("variant-bandwidth", MASTER, text(r":BANDWIDTH=\d+", ":BANDWIDTH=9000")),
    ("variant-average", MASTER, text(r"-BANDWIDTH=\d+", "-BANDWIDTH=9000")),
    ("variant-targets", MASTER, other_target("media.m3u8", VARIANT)),
    ("variant-targets", MASTER, other_target("media.m3u8", VARIANT, live=True)),
    ("variant-targets", MASTER, other_target("iframes.m3u8", I_FRAMES, live=True)),
    (
        "independent-segments",
        "open/segments/master.m3u8",
        text("\n", "\n#EXT-X-INDEPENDENT-SEGMENTS\n"),
    ),
    (
        "live-window",
        MEDIA,
        both(text("SEQUENCE:1", "SEQUENCE:7"), text("#EXT-X-PLAYLIST-TYPE:VOD(.*)#.*", r"\1")),
    ),
    ("hold-back", MEDIA, part(5, 0.48)),
    ("part-duration", MEDIA, part(0.4, 0.48)),
    ("part-media", MEDIA, part(1, 0.9)),
)


@pytest.mark.parametrize(("rule", "name", "change"), CASES)
def test_rule(tmp_path_factory, rule, name, change):
    path = output(tmp_path_factory, name)
    assert not found(path)
    change(path)
    assert rule in found(path)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        (MEDIA, part(0.5, 0.48)),
        (MEDIA, old_playlist(2, ",IV=0x1")),
        (MEDIA, old_playlist(5, ',KEYFORMAT="identity"')),
        (MASTER, text(r"\Z", "# Français\r\n")),
        (MASTER, other_target("iframes.m3u8", I_FRAMES)),
        (MEDIA, text("2.m4s", "#EXT-X-GAP\nabsent.m4s")),
        (MPD, text('1"?>\\s*<SegmentTimeline>.*</SegmentTimeline>', '1" duration="43200">')),
        ("hevc/segments/manifest.mpd", text(r'(codecs="[^"]*)', r"\1.00")),
        ("aac/segments/manifest.mpd", text(r"40\.2", "40.5")),
    ],
)
def test_other_right_answers_pass(tmp_path_factory, name, change):
    path = output(tmp_path_factory, name)
    change(path)
    assert not found(path)
