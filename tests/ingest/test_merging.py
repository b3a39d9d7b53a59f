"""The parts of CMAF ingest that do no I/O, on a clock of the test's."""

import random
from contextlib import suppress
from fractions import Fraction

import pytest

from packager.ingest.http import fragments, merging
from packager.ingest.http.answers import Rejected
from packager.ingest.http.fragments import Body, Header
from packager.ingest.http.merging import Fit, Merger
from packager.ingest.http.paths import track_of_header, track_of_segment
from packager.isobmff.fragments import Tfdt, Trun
from packager.isobmff.reader import read_boxes
from tests.support.presentation import clip, ffmpeg, heard, opened, seen
from tests.support.pushes import cmaf_track


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("merging") / "a.mp4", 4)


@pytest.fixture(scope="module")
def tracks(source):
    return {kind: cmaf_track(source, kind) for kind in "va"}


def parse(data, step=1 << 30):
    body = Body()
    units = [unit for at in range(0, len(data), step) for unit in body.feed(data[at : at + step])]
    header = Header(units[0]) if units and isinstance(units[0], bytes) else None
    files = [unit for unit in units if header and not isinstance(unit, bytes)]
    return header, [fragment for file in files for fragment in header.fragments(file)]


def changed(fragment, kind, **fields):
    moof, mdat = read_boxes(fragment)
    for name, value in fields.items():
        setattr(moof.find(kind), name, value)
    return bytes(moof) + bytes(mdat)


class Bench:
    def __init__(self, tracks):
        self.warnings, self.data, self.fragments = [], b"", {}
        self.merger = Merger(self.warnings.append)
        for name, parts in tracks.items():
            header, self.fragments[name] = parse(b"".join(parts))
            self.merger.announce(name, header)

    def add(self, *names):
        for name in names:
            fragment = self.fragments[name[0]][int(name[1])]
            assert self.merger.fit(name[0], fragment) is Fit.NEW
            self.merger.add(name[0], fragment)

    def after(self, seconds):
        """Return how many pictures have been passed on."""
        self.merger.pass_time(seconds)
        self.data += b"".join(iter(self.merger.take, b""))
        return len(seen(self.data)) if self.data else 0


def test_tracks_are_interleaved_finely_in_whatever_order_they_come(source, tracks):
    bench = Bench(dict(reversed(tracks.items())))
    bench.add("a1", "a0", "v3", "v0", "v2", "v1", "a3", "a4", "a2")
    assert bench.after(merging.GATHER / 2) == 0
    bench.merger.finish()
    bench.after(0)
    assert seen(bench.data) == seen(b"".join(tracks["v"]))
    assert heard(bench.data) == heard(b"".join(tracks["a"]))
    with opened(bench.data) as container:
        assert [stream.type for stream in container.streams] == ["video", "audio"]
        places = sorted((p.pos, p.dts * p.time_base) for p in container.demux() if p.size)
    times = [time for _, time in places]
    assert max(max(times[: at + 1]) - time for at, time in enumerate(times)) < 0.3
    assert not bench.warnings


def test_a_late_track_is_waited_for_and_then_passed_over(tracks):
    bench = Bench(tracks)
    bench.add("v0", "a0", "v1", "v2")
    assert 25 <= bench.after(1) <= 32 and bench.after(2.9) <= 32 and not bench.warnings
    assert bench.after(0.2) == 75 and "late" in bench.warnings[0]


def test_a_track_that_has_ended_is_not_waited_for(tracks):
    bench = Bench(tracks)
    bench.add("v0", "a0", "v1", "v2")
    bench.merger.end("a")
    assert bench.after(1) == 75 and not bench.warnings and not bench.merger.has_ended


@pytest.mark.parametrize("comes", [True, False])
def test_a_missing_fragment_is_waited_for_and_then_reported(tracks, comes):
    bench = Bench({"v": tracks["v"]})
    bench.add("v0", "v2")
    assert bench.after(3.9) == 25
    bench.add(*["v1"] * comes)
    assert bench.after(0.2) == 50 + 25 * comes
    assert ["gap" in warning for warning in bench.warnings] == [True] * (not comes)


def test_samples_that_come_again_in_other_fragments_count_once(source, tracks):
    bench = Bench({"v": tracks["v"]})
    bench.add("v0", "v1", "v2")
    bench.after(1)
    first, second = parse(b"".join(cmaf_track(source, "v", 2)))[1]
    assert (bench.merger.fit("v", first), bench.merger.fit("v", second)) == (Fit.REPEATED, Fit.NEW)
    bench.merger.add(
        "v",
        second._replace(
            runs=[run._replace(track=bench.fragments["v"][0].runs[0].track) for run in second.runs]
        ),
    )
    bench.after(0)
    assert seen(bench.data) == seen(b"".join(tracks["v"]))


def test_a_fragment_from_long_ago_or_another_start_is_foreign(tracks):
    header, first, second, *_ = tracks["v"]
    later = changed(second, Tfdt, base_media_decode_time=40 * 12800)
    bench = Bench({"v": [header, first, second, later]})
    bench.add("v0", "v1")
    bench.after(1)
    fit, (start, old, _) = bench.merger.fit, bench.fragments["v"]
    assert (fit("v", start), fit("v", old)) == (Fit.REPEATED, Fit.REPEATED)
    assert fit("v", start._replace(checksum=0)) is Fit.FOREIGN
    bench.add("v2")
    bench.after(5)
    assert fit("v", old) is Fit.FOREIGN


def test_a_track_that_is_ahead_is_held_back_but_not_what_it_waits_for(tracks, monkeypatch):
    monkeypatch.setattr(merging, "AHEAD", 1000)
    bench = Bench(tracks)
    bench.add("v1")
    assert bench.merger.fit("v", bench.fragments["v"][2]) is Fit.EARLY
    bench.add("v0", "a0")
    bench.merger.finish()
    assert bench.after(0) == 50 and bench.merger.size == 0


def test_tracks_are_bounded(tracks):
    header, merger = parse(tracks["v"][0])[0], Merger(print)
    for number in range(merging.MOST_TRACKS):
        merger.announce(str(number), header)
    with pytest.raises(Rejected, match="32 tracks"):
        merger.announce("more", header)
    with pytest.raises(Rejected, match="its kind"):
        merger.announce("0", parse(tracks["a"][0])[0])


@pytest.mark.parametrize("flags", ["frag_keyframe+delay_moov", "frag_keyframe+delay_moov+dash"])
def test_one_request_may_hold_several_tracks_with_an_empty_edit(source, tmp_path, flags):
    inputs = ("-i", source, "-itsoffset 0.5 -i", source, "-map 0:v -map 1:a -c copy")
    data = ffmpeg(*inputs, "-movflags", flags, tmp_path / "both.mp4").read_bytes()
    merger = Merger(print)
    for fragment in parse(data, 7)[1]:
        merger.add("both", fragment)
    merger.finish()
    merged = b"".join(iter(merger.take, b""))
    assert seen(merged) == seen(source)
    assert heard(merged).data == heard(data).data
    assert abs(heard(merged).start - Fraction(1, 2) + Fraction(1024, 48000)) < 0.002


def test_what_is_wrong_or_too_large_is_rejected(source, tracks, tmp_path):
    header, first, *_ = tracks["v"]
    secret = (
        f"-encryption_scheme cenc-aes-ctr -encryption_key {'1' * 32} -encryption_kid {'2' * 32}"
    )
    locked = ffmpeg("-i", source, "-an -c copy -movflags cmaf", secret, tmp_path / "locked.mp4")
    plain = ffmpeg("-i", source, "-c copy -movflags faststart", tmp_path / "plain.mp4").read_bytes()
    many = {"sample_count": fragments.MOST_SAMPLES + 1, "flags": 1, "first_sample_flags": None}
    columns = ("sample_duration", "sample_size", "sample_flags", "sample_composition_time_offset")
    for data, status in [
        ((fragments.LARGEST_HEADER + 1).to_bytes(4) + b"moov", 413),
        ((fragments.LARGEST_MOOF + 1).to_bytes(4) + b"moof", 413),
        (b"\0\0\0\x08moof" + fragments.LARGEST_FRAGMENT.to_bytes(4) + b"mdat", 413),
        (header + changed(first, Trun, **many, **dict.fromkeys(columns)), 413),
        (header + b"\0\0\0\0mdat", 400),
        (b"\0\0\0\x08moov", 400),
        (header + changed(first, Trun, data_offset=1 << 30), 400),
        (header + first.replace(b"tfdt", b"free"), 415),
        (header + first.replace(b"tfhd\0\2\0\x3a\0\0\0\1", b"tfhd\0\2\0\x3a\0\0\0\2"), 412),
        (plain[: plain.index(b"mdat") - 4], 415),
        (locked.read_bytes(), 415),
    ]:
        with pytest.raises(Rejected) as caught:
            parse(data)
        assert caught.value.status == status, caught.value


def merge(data):
    """Raises nothing, whatever the bytes."""
    merger = Merger(lambda _: None)
    with suppress(Rejected):
        for fragment in parse(data, 509)[1]:
            if merger.fit("track", fragment) is Fit.NEW:
                merger.add("track", fragment)
    merger.finish()
    return b"".join(iter(merger.take, b""))


def test_damaged_requests_are_rejected_or_merged(tracks):
    generator, whole, merged = random.Random(1), b"".join(tracks["v"][:2]), 0
    for _ in range(300):
        data = bytearray(whole)
        for _ in range(generator.randint(1, 3)):
            data[generator.randrange(whole.index(b"mdat"))] = generator.choice([0, 1, 128, 255])
        merged += bool(merge(bytes(data)))
    assert 0 < merged < 300


@pytest.mark.parametrize(
    ("headers", "segment", "expected"),
    [
        ("a/Streams(v1) a/Streams(v2)", "a/Streams(v2)/7.m4s", "a/Streams(v2)"),
        ("Streams(v1)", "Streams(v2)", None),
        ("video1 video2", "video2", "video2"),
        ("init-stream1.m4s init-stream10.m4s", "chunk-stream10-00001.m4s", "init-stream10.m4s"),
        ("init-stream1.m4s", "chunk-stream0-00001.m4s", None),
        ("x/init_0.mp4 x/init_1.mp4", "x/stream_0_1.m4s", "x/init_0.mp4"),
        ("init.mp4", "live7.m4s", "init.mp4"),
        ("hd_init.mp4 hd_en_init.mp4", "hd_en_90000.m4s", "hd_en_init.mp4"),
        ("init.cmfv init.cmfa", "5.cmfa", "init.cmfa"),
        ("hd/init-6645a9fd.mp4 hd2/init-00000012.mp4", "hd/2.0.m4s", "hd/init.mp4"),
        ("hd/init.mp4 hd/init-2.mp4", "hd/2.m4s", "hd/init.mp4"),
    ],
)
def test_a_segment_finds_its_header_by_name(headers, segment, expected):
    known = set()
    for path in headers.split():
        known.add(track_of_header(path, known))
    assert track_of_segment(segment, known) == expected
    assert len(known) == len(headers.split()) - ("init-2" in headers)
