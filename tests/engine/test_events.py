"""SCTE-35 and ID3."""

import xml.etree.ElementTree as ET
from base64 import b64decode
from datetime import datetime

import m3u8
import pytest

import packager
from packager.codecs.scte35 import Splice, read_splice
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.segments import Emsg
from tests.support import scte35
from tests.support.live import Auditor, Rig, dash_segments
from tests.support.output import cmafpack, tree
from tests.support.shared import checker, shared


def starts(files, track="video1"):
    return [row[1] / row[3] for row in dash_segments(files["manifest.mpd"])["0", track]]


def messages(files):
    segments = [row[0] for row in dash_segments(files["manifest.mpd"])["0", "video1"]]
    return [(name, box) for name in segments for box in find_all(read_boxes(files[name]), Emsg)]


def ranges(files):
    playlist = m3u8.loads(files["video1/media.m3u8"].decode())
    return playlist.segments[0].program_date_time, list(playlist.segments[0].dateranges)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_break_cuts_segments_and_shows_in_all_three_places(profile):
    out, back = scte35.insert(7, 1005, duration=4), scte35.insert(7, 1009, out=False)
    async with Rig(Auditor(checker().schema()), profile=profile) as rig:
        rig.offset = 1000
        rig.session.add_scte35(out)  # before the first picture
        await rig.play(3)
        for section in (out, back, back):  # encoders repeat them
            rig.session.add_scte35(section)
        await rig.play(9)
    files = rig.sink.files
    assert rig.sink.faults == []
    assert starts(files) == [0, 2, 4, 5, 6, 8, 9, 10]
    assert starts(files, "audio1") == pytest.approx(starts(files), abs=0.011)
    assert [(n, m.presentation_time / m.timescale, m.message_data) for n, m in messages(files)] == [
        ("video1/4.m4s", 5, out),
        ("video1/7.m4s", 9, back),
    ]
    root = ET.fromstring(files["manifest.mpd"])
    assert root.find(".//{*}InbandEventStream").get("schemeIdUri") == "urn:scte:scte35:2013:bin"
    events = root.findall(".//{*}Event")
    assert [(e.get("presentationTime"), e.get("duration")) for e in events] == [
        ("450000", "360000"),
        ("810000", None),
    ]
    assert b64decode(events[0].find(".//{*}Binary").text) == out
    begins, (first, second) = ranges(files)
    assert (first.id, first.start_date) == (second.id, second.start_date)
    assert (datetime.fromisoformat(first.start_date) - begins).total_seconds() == 5
    assert (first.planned_duration, second.duration) == (4, 4)
    assert bytes.fromhex(first.scte35_out[2:]) == out
    assert bytes.fromhex(second.scte35_in[2:]) == back


async def test_a_cancelled_splice_leaves_no_trace_and_an_immediate_one_takes_the_next_key_frame():
    async with Rig(Auditor()) as rig:
        await rig.play(1)
        rig.session.add_scte35(scte35.insert(1, 7))
        rig.session.add_scte35(scte35.cancel(1))
        await rig.play(1.5)
        rig.session.add_scte35(scte35.insert(2, None))
        await rig.play(7.5)
    assert starts(rig.sink.files) == [0, 2, 3, 4, 6, 8]
    assert len(messages(rig.sink.files)) == len(ranges(rig.sink.files)[1]) == 1


async def test_id3_goes_out_as_emsg_and_cuts_nothing():
    tag = b"ID3\4\0\0\0\0\0\0"
    async with Rig(Auditor()) as rig:
        await rig.play(1)
        rig.session.add_id3(tag, time=3.5)
        await rig.play(5)
    ((name, message),) = messages(rig.sink.files)
    assert (name, message.presentation_time, message.message_data) == ("video1/2.m4s", 315000, tag)
    assert message.scheme_v1.scheme_id_uri == "https://aomedia.org/emsg/ID3"
    assert starts(rig.sink.files) == [0, 2, 4]


def test_a_transport_stream_brings_its_cue(out):
    source = shared("media/containers/scte35_80s_with_ad.ts")
    assert (
        cmafpack("live", source, "-o", out, "--window", 0, "--segment-duration", 7).returncode == 0
    )
    files = tree(out)
    ((name, message),) = messages(files)
    time = message.presentation_time / message.timescale
    assert time == 10  # the stream's first picture is at 132000, and the splice at 1032000
    assert name == f"video1/{starts(files).index(time) + 1}.m4s"
    assert ranges(files)[1][0].planned_duration == 20


@pytest.mark.parametrize(
    ("section", "splice"),
    [
        (scte35.insert(3, 1, adjustment=(1 << 33) - 10), Splice("out", 3, 89990)),
        (scte35.time_signal(4, 2, 0x34, 30), Splice("out", 4, 180000, 2700000)),
        (scte35.time_signal(4, 2, 0x35, 30), Splice("in", 4, 180000, 2700000)),
        (scte35.time_signal(4, 2, 0x10, 30), Splice("signal", 4, 180000, 2700000)),
        (scte35.section(0, b""), None),
    ],
)
def test_sections_are_read(section, splice):
    assert read_splice(section) == splice


def test_any_cut_or_changed_section_is_refused():
    section = scte35.time_signal(4, 2, 0x34, 30)
    for at in range(len(section)):
        for damaged in (section[:at], section[:at] + bytes([section[at] ^ 4]) + section[at + 1 :]):
            with pytest.raises(packager.InputError, match="damaged"):
                read_splice(damaged)
