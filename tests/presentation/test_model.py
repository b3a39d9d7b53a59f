"""The invariants at the head of presentation/model.py, over random operations."""

import json
import pickle
from fractions import Fraction
from itertools import pairwise
from random import Random
from zlib import crc32

import m3u8
import pytest

import packager
from packager.cmaf.header import Labels, Protection
from packager.manifests.hls import PlaylistCache, media_playlist
from packager.manifests.render import render
from packager.presentation.events import SCTE35, Event
from packager.presentation.format import Format
from packager.presentation.live_state import read_state, write_state
from packager.presentation.model import Presentation
from packager.presentation.timing import LiveTiming
from packager.presentation.title import read_title, title_files, write_title
from tests.support.live import dash_segments

SCALES = {"video1": 90000, "video2": 25000, "audio1": 48000, "text1": 1000}
KEYS = [
    Protection("cbcs", f"{n:032x}", "00" * 16, (("fairplay", f"skd://{n}", ""),)) for n in (1, 2)
]


def format_of(name, chance):
    size = 16 * chance.randint(1, 3) * ("video" in name)
    return Format("h264", "avc1.64000c", SCALES[name], width=size, height=size)


def assert_in_order(presentation):
    """Invariants 1 and 2."""
    for earlier, later in pairwise(presentation.periods):
        assert earlier.id < later.id and earlier.start < later.start
    for rendition in presentation.renditions:
        segments = list(rendition.segments())
        assert len(segments) == rendition.count > 0
        assert segments[3:] == list(rendition.segments(3))
        for one, other in pairwise(segments):
            assert one.number < other.number and one.period <= other.period
            if one.span is other.span:
                assert one.start + one.duration <= other.start
            elif presentation.periods and not presentation.timing:
                assert one.period < other.period


class RandomChannel:
    """Does what an engine might, and keeps its own record of the sink and of all that was said."""

    def __init__(self, seed):
        chance = self.chance = Random(seed)
        part, window = (Fraction(chance.choice(values)) for values in ((0, "1/2"), (0, 5, 20, 40)))
        self.timing = LiveTiming(window=window, part=part, epoch=chance.random() < 0.2)
        self.presentation = Presentation(self.timing)
        self.presentation.anchor(Fraction(1_800_000_000))
        self.time, self.fed, self.files, self.said = Fraction(0), list(SCALES), set(), {}
        self.caches, self.written, self.promised, self.counts = {}, set(), None, {}

    def add_segments(self):
        chance, presentation = self.chance, self.presentation
        gap = chance.choice([0] * 12 + [Fraction(1, 20), 3, 60])
        start, self.time = self.time + gap, self.time + gap + chance.choice([1, 2, 2, 2])
        for name in chance.sample(self.fed, len(self.fed) - (chance.random() < 0.1)):
            rendition, scale = presentation.declare(name, name[:-1], Labels()), SCALES[name]
            first, new = int(start * scale), name not in self.written or chance.random() < 0.05
            breaks = new or first != rendition.next_start
            if new:
                init = f"init-{chance.randrange(3)}.mp4"
                presentation.begin_span(rendition, format_of(name, chance), init)
                self.files.add(f"{name}/{init}")
                self.written.add(name)
            key = None if name == "text1" else KEYS[int(start) // 16 % 2]
            presentation.begin_segment(rendition, first, key, breaks)
            for index in range(int((self.time - start) * 2) if self.timing.part else 0):
                self.files.add(f"{name}/{rendition.next_part_name}")
                presentation.add_part(rendition, first + (index + 1) * scale // 2, True)
            self.files.update(rendition.files_of(rendition.next_number, first))
            presentation.end_segment(rendition, int(self.time * scale), 1)
            presentation.measure(rendition, chance.randrange(1, 9999), 2.0, 5000)

    def publish(self):
        presentation = self.presentation
        if not presentation.target:
            presentation.fix_targets(Fraction(3), [])
        presentation.feed_only(self.fed)
        before = presentation.published
        for cut in presentation.advance(1.8e9 + self.chance.uniform(-9, 9) + float(self.time)):
            seconds = (Fraction(s.duration, SCALES[cut.name]) for s in cut.segments())
            assert sum(seconds) >= 3 * presentation.target  # invariant 5
        promises = (presentation.start_time, presentation.target, presentation.part_target)
        assert presentation.published > before and self.promised in (None, promises)  # invariant 4
        self.promised = promises
        if self.chance.random() < 0.7:
            due = presentation.due_deletes()
            self.files.difference_update(due)
            presentation.deleted(due)

    def restart(self):
        state = write_state(self.presentation)
        self.presentation = read_state(state, "out", self.timing)
        assert write_state(self.presentation) == state
        self.presentation.resume()
        self.caches, self.written = {}, set()
        self.fed = [name for name in self.fed if name == "video1" or self.chance.random() < 0.8]

    def check(self):
        presentation, listed = self.presentation, set()
        assert_in_order(presentation)
        untouched, manifests = pickle.dumps(presentation), dict(render(presentation))
        assert pickle.dumps(presentation) == untouched
        for rendition in presentation.renditions:
            name = rendition.name
            assert rendition.sequence + rendition.count >= self.counts.get(name, 0)
            self.counts[name] = rendition.sequence + rendition.count
            for place, each in enumerate(rendition.segments(), rendition.sequence):  # invariant 3
                facts = (*each[1:], each.span.init, rendition.key_of(each.number))
                assert self.said.setdefault((name, place), facts) == facts
                listed.update(rendition.files_of(each.number, each.start))
                listed.add(f"{name}/{each.span.init}")
            cached = media_playlist(
                presentation, rendition, self.caches.setdefault(name, PlaylistCache())
            )
            fresh = media_playlist(presentation, rendition)
            assert [b"".join(text) for text in cached[:2]] == [b"".join(t) for t in fresh[:2]]
            playlist = m3u8.loads(manifests[f"{name}/media.m3u8"].decode())
            assert len(playlist.segments) == rendition.count
            listed.update(f"{name}/{p.uri}" for each in playlist.segments for p in each.parts)
        rows = [row for rows in dash_segments(manifests["manifest.mpd"]).values() for row in rows]
        assert {name for row in rows for name in (row[0], row[4])} <= listed <= self.files
        assert self.files - listed <= presentation.pending_deletes.keys()  # invariant 6
        assert listed.isdisjoint(presentation.due_deletes())


@pytest.mark.parametrize("seed", range(16))
def test_a_channel_keeps_its_invariants(seed):
    channel = RandomChannel(seed)
    for step in range(45):
        dice = channel.chance.random()
        if step and dice < 0.08:
            channel.restart()
        elif dice < 0.2:
            channel.presentation.add_event(Event(SCTE35, channel.time + 3, b"x", splice_id=1))
        elif dice < 0.25:
            channel.presentation.withdraw_events(channel.presentation.events)
        channel.add_segments()
        channel.publish()
        channel.check()
    channel.presentation.finish()
    channel.check()


@pytest.mark.parametrize("seed", range(30))
def test_a_title_keeps_its_invariants_and_is_stored_whole(seed):
    chance, title, files = Random(seed), Presentation(), set()
    for name in chance.sample(list(SCALES), chance.randint(1, 4)):
        rendition = title.declare(name, name[:-1], Labels(language=chance.choice(["", "de"])))
        time, scale = chance.choice([0, 0, 3]) * SCALES[name], SCALES[name]
        for index in range(chance.randint(1, 30)):
            if not index or (name != "text1" and chance.random() < 0.1):
                title.begin_span(rendition, format_of(name, chance), f"init-{index}.mp4")
                files.add(f"{name}/init-{index}.mp4")
            elif chance.random() < 0.2:
                time += chance.choice([-scale // 10, scale])  # reordering, or a gap
            files.update(rendition.files_of(rendition.next_number, time))
            title.begin_segment(rendition, time, chance.choice([None, *KEYS]))
            time += chance.choice([1, 2, 2]) * scale
            title.end_segment(rendition, time, 1, chance.randint(100, 999), 50 * ("video" in name))
            assert_in_order(title)
    title.finish()
    assert_in_order(title)
    untouched, manifests = pickle.dumps(title), dict(render(title))
    assert pickle.dumps(title) == untouched
    stored = write_title(title, manifests["manifest.mpd"])
    assert dict(render(read_title(stored, "out", manifests["manifest.mpd"]))) == manifests
    assert read_title(stored, "out", b"another MPD") is None
    assert title_files(title) == {*files, *manifests, "cmafpack-title.json"}


def test_a_state_may_have_fields_that_a_later_release_added():
    def with_more(value):
        if isinstance(value, list):
            return list(map(with_more, value))
        if not isinstance(value, dict):
            return value
        return {k: v if k == "delete" else with_more(v) for k, v in value.items()} | {"later": 1}

    channel = RandomChannel(0)
    channel.add_segments()
    channel.presentation.add_event(Event(SCTE35, Fraction(3), b"x"))
    state = write_state(channel.presentation)
    body = json.dumps(with_more(json.loads(state)["channel"]), separators=(",", ":")).encode()
    later = b'{"version":1,"crc32":%d,"channel":%b}' % (crc32(body), body)
    assert write_state(read_state(later, "out", channel.timing)) == state
    with pytest.raises(packager.InputError, match="damaged"):
        read_state(later.replace(b"later", b"other"), "out", channel.timing)
