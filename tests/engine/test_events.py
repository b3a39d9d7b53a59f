"""SCTE-35 and ID3."""

import re
import xml.etree.ElementTree as ET
from base64 import b64decode
from datetime import datetime
from fractions import Fraction

import m3u8
import pytest

import packager
from packager.codecs.scte35 import Splice, read_splices
from packager.events import Cue
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.segments import Emsg
from packager.manifests.hls import media_playlist
from tests.support import scte35
from tests.support.live import Auditor, Rig, dash_segments
from tests.support.output import cmafpack, tree
from tests.support.scte35 import insert, segment, signal
from tests.support.shared import checker, shared

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])


def rows(files, track="video1"):
    listed = dash_segments(files["manifest.mpd"])
    return [row for (_, name), own in listed.items() if name == track for row in own]


def starts(files, track="video1"):
    return [row[1] / row[3] for row in rows(files, track)]


def messages(files):
    names = [row[0] for row in rows(files)]
    return [(name, box) for name in names for box in find_all(read_boxes(files[name]), Emsg)]


def ranges(files):
    playlist = m3u8.loads(files["video1/media.m3u8"].decode())
    listed = [each for segment in playlist.segments for each in segment.dateranges]
    return playlist.segments[0].program_date_time, listed


def marks(files, track="video1"):
    """Return the tags of each segment that has any, in short, by its number."""
    found = {}
    for each in m3u8.loads(files[f"{track}/media.m3u8"].decode()).segments:
        words = []
        for r in (r for holder in (each, *each.parts) for r in holder.dateranges):
            kinds = {"OUT": r.scte35_out, "IN": r.scte35_in, "CMD": r.scte35_cmd, "END": True}
            length = "" if r.duration is None else f" {r.duration:g}"
            words.append(f"{next(kind for kind in kinds if kinds[kind])} {r.id}{length}")
        words += ["CUE-IN"] * each.cue_in
        if each.cue_out_start:
            words.append(f"CUE-OUT {each.scte35_duration}")
        elif each.cue_out:
            words.append(f"CONT {round(float(each.scte35_elapsedtime), 1):g}")
        if words:
            found[int(each.uri.partition(".")[0])] = words
    return found


def periods(files):
    """Return the start of each Period, and the times of its events."""
    return [
        (period.get("start"), [e.get("presentationTime") for e in period.findall(".//{*}Event")])
        for period in ET.fromstring(files["manifest.mpd"]).findall("{*}Period")
    ]


class Steady(Auditor):
    """Also checks that no marker changes, and that the two ends of a range agree."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._tags, self._ranges = {}, {}

    async def put(self, name, parts):
        before = self.files.get(name, b"")
        await super().put(name, parts)
        for period in ET.fromstring(self.files[name]) if name.endswith(".mpd") else ():
            for event in period.findall(".//{*}Event"):
                place = (period.get("start"), event.attrib)
                if event.get("presentationTime") == "0":  # the marker of a break's Period
                    self.expect(self._tags.get(event.get("id"), place) == place, f"{place} moved")
                self._tags[event.get("id")] = place
        if not name.endswith("media.m3u8"):
            return
        text = self.files[name].decode()
        if "TYPE:EVENT" in text and "PART-INF" not in text:
            self.expect(text.startswith(before.decode()), f"{name} was not just appended to")
        for line in re.findall("#EXT-X-DATERANGE:(.*)", text):
            attributes = dict(pair.split("=") for pair in line.split(","))
            known = self._ranges.setdefault(attributes["ID"], {})
            self.expect(attributes | known == known | attributes, f"{line} has changed")
            known |= attributes
        for index, (block, uri) in enumerate(re.findall(r"(?s)(.*?)\n(\d+\.m4s)\n", text)):
            # The first segment also has the ranges that reach into the window.
            tags = re.findall(r"#EXT-(?:X-CUE|OATCLS|X-DATERANGE).*", block)
            known = self._tags.setdefault((name, uri), tags)
            earlier = tags[: len(tags) - len(known)] if not index else []
            same = tags == earlier + known and all("DATERANGE" in tag for tag in earlier)
            self.expect(same, f"the tags of {uri} in {name} were {known}, and are {tags}")


async def aired(script, seconds, **options):
    """Send each section at its second, and return the files of the channel, still open."""
    async with Rig(Steady(), leave_open=True, **options) as rig:
        for at, section in script:
            await rig.play(at - rig.frame / rig.rate)
            rig.session.add_scte35(section)
            if at == 3.5:  # it comes after its time, too late for a cut
                rig.sink.allow.add("splice-cut")
        await rig.play(seconds - rig.frame / rig.rate)
    assert rig.sink.faults == []
    assert marks(rig.sink.files, "audio1") == marks(rig.sink.files)
    return rig.sink.files


@PROFILES
async def test_a_break_cuts_segments_and_shows_in_all_three_places(profile):
    out, back = scte35.insert(7, 1005, duration=4), scte35.insert(7, 1009, out=False)
    async with Rig(Steady(checker().schema()), profile=profile) as rig:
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
    assert scte35.read(second.scte35_in).command.out_of_network_indicator is False
    assert marks(files) == marks(files, "audio1") == {4: ["OUT 7-5000"], 7: ["IN 7-5000 4"]}


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        pytest.param(
            [(1, insert(1, 3, duration=4))],
            {3: ["OUT 1-3000"], 6: ["END 1-3000 4"]},
            id="returns by itself",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=2, returns=False)), (6, insert(1, 7, out=False))],
            {3: ["OUT 1-3000"], 6: ["IN 1-3000 4"]},
            id="runs over",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=4)), (4, insert(2, 5, out=False))],
            {3: ["OUT 1-3000"], 5: ["IN 1-3000 2"]},
            id="ends early, under another id",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=1)), (6.5, insert(1, 4, out=False))],
            {3: ["OUT 1-3000"], 4: ["END 1-3000 1"], 5: ["IN 1-3000 1"]},
            id="its end comes late",
        ),
        pytest.param(
            [(1, insert(1, 3)), (5, insert(2, 7))],
            {3: ["OUT 1-3000"], 6: ["END 1-3000 4", "OUT 2-7000"]},
            id="its end is lost",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=4)), (2, insert(1, 5, duration=2))],
            {4: ["OUT 1-5000"], 6: ["END 1-5000 2"]},
            id="is moved",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=4)), (2, insert(1, 3, duration=2))],
            {3: ["OUT 1-3000-2"], 5: ["END 1-3000-2 2"]},
            id="is shortened",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=4)), (4, insert(1, 5, out=False)), (4.5, scte35.cancel(1))],
            {3: ["OUT 1-3000"], 6: ["END 1-3000 4"]},
            id="only its early end can be cancelled",
        ),
        pytest.param(
            [(1, insert(1, 3, duration=4)), (5, insert(1, 2, duration=4, adjustment=1))],
            {3: ["OUT 1-3000"], 6: ["END 1-3000 4"]},
            id="is repeated in other bytes",
        ),
        pytest.param(
            [(3.5, insert(1, 3, duration=4))],
            {3: ["OUT 1-3000"], 5: ["END 1-3000 4"]},
            id="comes after its time",
        ),
        pytest.param(
            [
                (1, signal(3, segment(1, 0x30))),
                (4, signal(5, segment(2, 0x30, 2), segment(1, 0x31))),
            ],
            {3: ["OUT 1-3000"], 5: ["IN 1-3000 2", "OUT 2-5000"], 7: ["END 2-5000 2"]},
            id="end ad 1, start ad 2",
        ),
        pytest.param(
            [
                (1, signal(3, segment(1, 0x30), segment(2, 0x22, 4))),
                (2, scte35.cancel(2)),
                (2, signal(None, segment(1, None))),
            ],
            {3: ["OUT 2-3000"], 6: ["END 2-3000 4"]},
            id="one descriptor is cancelled",
        ),
    ],
)
async def test_a_break_has_its_tags_beside_its_segments(script, expected):
    files = await aired(script, 10, rate=10, frames=10)
    assert marks(files) == expected
    sections = [message.message_data for _, message in messages(files)]
    assert len(sections) == len(set(sections)) == len(periods(files)[0][1])


POD = [
    (1, signal(3, segment(1, 0x30, 2), segment(9, 0x34, 4))),
    (4, signal(5, segment(1, 0x31), segment(2, 0x30, 2))),
    (5, insert(3, 7, duration=2)),
]


@PROFILES
async def test_cue_out_marks_each_segment_of_the_outermost_break(profile):
    files = await aired(POD, 12, profile=profile, ad_markers="cue-out", rate=10, frames=10)
    assert starts(files) == [0, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    assert marks(files) == {
        3: ["CUE-OUT 4.000"],
        4: ["CONT 1"],
        5: ["CONT 2"],
        6: ["CONT 3"],
        7: ["CUE-IN", "CUE-OUT 2.000"],
        8: ["CONT 1"],
        9: ["CUE-IN"],
    }
    carried = m3u8.loads(files["video1/media.m3u8"].decode()).segments[3].scte35
    assert [each.segmentation_type_id for each in scte35.read(carried).descriptors] == [0x30, 0x34]


@PROFILES
async def test_each_break_gets_a_period_that_begins_with_its_event(profile):
    options = {"profile": profile, "ad_markers": "periods", "window": 0}
    files = await aired(POD, 12, rate=10, frames=10, **options)
    assert periods(files) == [
        ("PT0S", []),
        ("PT3S", ["0", "180000"]),
        ("PT7S", ["0"]),
        ("PT9S", []),
    ]
    assert list(checker().schema().iter_errors(files["manifest.mpd"].decode())) == []
    for track in ("video1", "audio1"):
        listed = m3u8.loads(files[f"{track}/media.m3u8"].decode()).segments
        assert [each.uri for each in listed if each.discontinuity] == ["3.m4s", "7.m4s", "9.m4s"]


@pytest.mark.parametrize("style", ["daterange", "cue-out", "periods"])
async def test_an_open_break_outlasts_the_window_and_then_leaves(style):
    async with Rig(Steady(), window=10, ad_markers=style, rate=5, frames=5) as rig:
        rig.session.add_scte35(insert(1, 3))
        await rig.play(29)
        files = rig.sink.files
        first = min(marks(files))
        assert first > 5
        assert marks(files)[first] == [
            f"CONT {2 * first - 7}" if style == "cue-out" else "OUT 1-3000"
        ]
        assert b"<Event " in files["manifest.mpd"]
        rig.session.add_scte35(insert(1, 31, out=False))
        await rig.play(6)
        assert marks(files)[18] == ["CUE-IN" if style == "cue-out" else "IN 1-3000 28"]
        await rig.play(16)
    assert rig.sink.faults == []
    assert marks(rig.sink.files) == {}
    assert b"<Event " not in rig.sink.files["manifest.mpd"]


async def test_a_break_that_ends_early_is_listed_for_as_long_as_it_was_planned():
    script = [(1, insert(1, 3, duration=20)), (2, insert(1, 5, out=False))]
    files = await aired(script, 22, window=10, rate=5, frames=5)
    assert list(marks(files).values()) == [["OUT 1-3000", "IN 1-3000 2"]]


async def test_a_break_that_outlives_its_period_is_listed_in_the_next():
    async with Rig(Steady(), window=10, leave_open=True, rate=5, frames=5) as rig:
        rig.session.add_scte35(insert(1, 3))
        rig.session.add_scte35(insert(1, 40, out=False))
        await rig.play(6)
        rig.size = (48, 32)
        await rig.play(16)
    assert periods(rig.sink.files) == [("PT6S", ["270000", "3060000"])]
    streams = ET.fromstring(rig.sink.files["manifest.mpd"]).findall(".//{*}EventStream")
    assert [each.get("presentationTimeOffset") for each in streams] == ["540000", None]


async def test_a_delta_update_keeps_every_date_range():
    async with Rig(Steady(), profile="low-latency", window=40, rate=10, frames=10) as rig:
        for event, time in enumerate((3, 9, 23, 99)):
            rig.session.add_scte35(insert(event, time, duration=2))
        for _ in range(8):
            await rig.play(4)
            presentation = rig.run.engine.layout.presentation
            playlist = media_playlist(presentation, presentation.renditions[0])
            full, delta = b"".join(playlist.full), b"".join(playlist.delta)
            assert re.findall(b".*DATERANGE.*", delta) == re.findall(b".*DATERANGE.*", full)
            stored = rig.sink.files["video1/media.m3u8"]
            assert full.partition(b"RENDITION")[0] == stored.partition(b"RENDITION")[0]
    assert b"EXT-X-SKIP" in delta
    assert full.count(b"DATERANGE") == 7
    assert full.rindex(b'ID="3-99000"') > full.rindex(b"#EXT-X-PART:")
    assert rig.sink.faults == []


@PROFILES
@pytest.mark.parametrize("early", [0, 0.3])
async def test_a_splice_that_is_pending_at_a_restart_gets_its_cut_and_its_emsg(profile, early):
    """The source's pictures may come back at times a little other than those that were expected."""
    section, options = insert(1, 11, duration=2), {"profile": profile, "leave_open": True}
    async with Rig(Steady(), rate=10, frames=10, **options) as rig:
        rig.session.add_scte35(section)
        await rig.play(5)
    async with Rig(rig.sink, now=rig.now + 3 - early, rate=10, frames=10, **options) as rig:
        rig.offset = Fraction(8)
        await rig.play(1)
        if early:
            rig.sink.allow.add("splice-cut")  # there is no key frame at its time
            rig.session.add_scte35(section)
        await rig.play(8)
    files = rig.sink.files
    assert rig.sink.faults == []
    numbered = {int(row[0][7:-4]): row[1] / row[3] for row in rows(files)}
    assert [numbered[n] for n in marks(files)] == pytest.approx([11 - early, 13 - early], abs=0.11)
    assert [words[0][:11] for words in marks(files).values()] == ["OUT 1-11000", "END 1-11000"]
    assert [message.message_data for _, message in messages(files)] == [section]


async def test_a_break_of_one_segment_has_its_period_in_every_track():
    async with Rig(
        Steady(), profile="low-latency", ad_markers="periods", rate=10, frames=10
    ) as rig:
        rig.bframes = 2
        rig.session.add_scte35(insert(1, 2, duration=2))
        await rig.play(7)
    assert rig.sink.faults == []
    for track in ("video1", "audio1"):
        listed = m3u8.loads(rig.sink.files[f"{track}/media.m3u8"].decode()).segments
        assert [each.uri for each in listed if each.discontinuity] == ["2.m4s", "3.m4s"]


async def test_only_the_end_that_a_break_really_has_is_reported():
    async with Rig(Auditor(), rate=5, frames=5) as rig:
        told = rig.session.events()
        for section in (
            insert(1, 1, duration=9),
            insert(1, 2, out=False),
            insert(2, 3, duration=1),
        ):
            rig.session.add_scte35(section)
        await rig.play(6)
    cues = [(e.action, e.time, bool(e.data)) async for e in told if isinstance(e, Cue)]
    assert cues == [("out", 1, True), ("in", 2, True), ("out", 3, True), ("in", 4, False)]


async def test_a_channel_that_begins_inside_a_break_ends_it_on_time():
    async with Rig(Steady(), rate=10, frames=10) as rig:
        rig.offset = 100
        rig.session.add_scte35(insert(1, 50, duration=10))
        rig.session.add_scte35(insert(2, 90, duration=13))
        await rig.play(6)
    assert marks(rig.sink.files) == {1: ["OUT 2-0"], 3: ["END 2-0 3"]}


async def test_a_cancelled_splice_leaves_no_trace_and_an_immediate_one_takes_the_next_key_frame():
    async with Rig(Auditor(allow={"splice-cut"})) as rig:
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
    ("section", "splices"),
    [
        (insert(3, 1, adjustment=((1 << 33) - 9000) / 90000), [Splice("out", 3, 81000)]),
        (scte35.time_signal(4, 2, 0x34, 30), [Splice("out", 4, 180000, 2700000, True, 0x34)]),
        (scte35.time_signal(4, 2, 0x35, 30), [Splice("in", 4, 180000, kind=0x34)]),
        (scte35.time_signal(4, 2, 0x10, 30), [Splice("signal", 4, 180000, 2700000, kind=0x10)]),
        (
            insert(3, 1, segment(4, 0x34), segment(5, 0x21)),
            [Splice("out", 3, 90000), Splice("signal", 5, 90000, kind=0x21)],
        ),
        (signal(None), [Splice("signal")]),
        (scte35.null(segment(4, 0x01)), []),
        (scte35.null(segment(4, 0x23)), [Splice("in", 4, kind=0x22)]),
    ],
)
def test_sections_are_read(section, splices):
    assert read_splices(section) == splices


def test_any_cut_or_changed_section_is_refused():
    section = scte35.time_signal(4, 2, 0x34, 30)
    for at in range(len(section)):
        for damaged in (section[:at], section[:at] + bytes([section[at] ^ 4]) + section[at + 1 :]):
            with pytest.raises(packager.InputError, match="damaged"):
                read_splices(damaged)
