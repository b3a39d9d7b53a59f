"""Following a live manifest: each rule, and our channels, on a simulated clock."""

import asyncio
import json
import threading
from fractions import Fraction

import pytest
from aiohttp import web

import packager
from packager.analysis.validation import findings as findings_module
from packager.analysis.validation import follow
from packager.analysis.validation.findings import Findings
from packager.cli import main
from packager.origin.listen import listening
from tests.support.live import START, Rig, eventually
from tests.support.validation import cases, output


class Steps(follow.Clock):
    """Each wait takes no time, and calls a function with the number of the next reload."""

    def __init__(self, step, start=20, pause=1):
        self.step, self.start, self.pause, self.count = step, start, pause, 0

    def elapsed(self):
        return Fraction(self.count * self.pause)

    def wall(self):
        return Fraction(self.start) + self.elapsed()

    def wait(self, seconds, findings):
        self.count += 1
        self.step(self.count)


def followed(location, reloads, clock):
    findings = Findings()
    follow.follow_manifest(str(location), Fraction(reloads * clock.pause), findings, "", clock)
    return findings.report("")


def broken(report):
    return {finding["id"]: finding for finding in report["findings"]}


def watch(folder, versions, pause=1):
    """Follow the first file of each version. The segments that they name do not exist."""

    def step(number):
        for name, text in versions[number].items():
            (folder / name).unlink() if text is None else (folder / name).write_text(text)

    step(0)
    clock = Steps(step, pause=pause)
    found = broken(followed(folder / next(iter(versions[0])), len(versions) - 1, clock))
    return {rule: found[rule] for rule in found.keys() - {"segment-missing", "segment-withdrawn"}}


def edited(text, changes):
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


CLOCK = '<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="1970-01-01T00:00:20Z"/>'
EVENT = '<Event id="7" presentationTime="2" duration="30"/>'


def representation(name, offset, rows):
    return (
        f'<Representation id="{name}" bandwidth="9" codecs="avc1.64000a" mimeType="video/mp4">'
        f'<SegmentTemplate presentationTimeOffset="{offset}" startNumber="{offset // 2}" '
        f'media="{name}$Number$"><SegmentTimeline>{rows}</SegmentTimeline></SegmentTemplate>'
        "</Representation>"
    )


def mpd(version):
    """At 20 s, and a segment later."""
    rows = f'<S t="10" d="2" r="{3 + version}"/>'
    return f"""<MPD type="dynamic" profiles="p" minBufferTime="PT2S" minimumUpdatePeriod="PT2S"
        availabilityStartTime="1970-01-01T00:00:00Z" publishTime="1970-01-01T00:00:2{version}Z"
        timeShiftBufferDepth="PT30S" suggestedPresentationDelay="PT6S" maxSegmentDuration="PT2S">
    <ServiceDescription><Latency target="1000" max="3000"/></ServiceDescription>
    <Period id="a" start="PT0S" duration="PT10S"><AdaptationSet id="1">
        {representation("v", 0, '<S t="0" d="2" r="4" />')}</AdaptationSet></Period>
    <Period id="b" start="PT10S"><EventStream schemeIdUri="e">{EVENT}</EventStream>
        <AdaptationSet id="1"><ProducerReferenceTime>{CLOCK}</ProducerReferenceTime>
        {representation("v", 10, rows)}{representation("w", 10, rows)}</AdaptationSet></Period>
    {CLOCK} </MPD>"""


CLOSED = ('type="dynamic"', 'mediaPresentationDuration="PT20S"', 'minimumUpdatePeriod="PT2S"', "")
HOLE = ('duration="PT10S"', 'duration="PT8S"')
W = representation("w", 10, '<S t="10" d="2" r="4"/>')


@pytest.mark.parametrize(
    "changes",
    [
        (),
        CLOSED,
        ('minimumUpdatePeriod="PT2S"', "", 'start="PT10S"', 'start="PT10S" duration="PT10S"'),
        ('t="10" d="2" r="4"/>', 't="10" d="2"/><S d="2" r="3"/>'),
        ('bandwidth="9"', 'bandwidth="99"'),
    ],
)
def test_an_mpd_may_grow_and_end(tmp_path, changes):
    assert not watch(tmp_path, [{"m": mpd(0)}, {"m": edited(mpd(1), changes)}])


@pytest.mark.parametrize(
    ("rule", "before", "after"),
    cases(
        ("period-consecutive", (), HOLE),
        ("period-consecutive", (), ('duration="PT10S"', 'duration="PT11S"')),
        ("latency-max", (), HOLE),
        ("presentation-delay", (), ("PT6S", "PT30S")),
        ("utc-timing", (), (f"{CLOCK} ", "")),
        ("producer-reference-time", (), (CLOCK, "")),
        ("adaptation-set-id", (), ('Set id="1"', "Set")),
        ("timeline-expired", (), ("PT30S", "PT1S", 'd="2" r="4" />', 'd="2"/><S d="2" r="3"/>')),
        ("mpd-identity", (), ("00:00:00Z", "00:00:01Z")),
        ("publish-time", (), (":21Z", ":19Z")),
        ("publish-time", (":20Z", ":20.5Z"), (":21Z", ":20.5Z")),
        ("period-changed", (), ('start="PT10S"', 'start="PT11S"')),
        ("period-changed", (), ('id="b"', 'id="c"')),
        ("representation-removed", (), (W, "")),
        ("representation-added", (), (W, W + W.replace('"w', '"x'))),
        ("representation-changed", (), (*CLOSED, 'Offset="10"', 'Offset="12"')),
        ("timeline-changed", (), ('d="2" r="4"/>', 'd="2"/><S d="3"/><S d="1"/><S d="2" r="1"/>')),
        ("timeline-changed", (), ('startNumber="5"', 'startNumber="6"')),
        ("timeline-changed", (), ('r="4"/>', 'r="2"/>')),
        (
            "timeline-shortened",
            (),
            ('Number="0"', 'Number="1"', '"0" d="2" r="4"', '"2" d="2" r="3"'),
        ),
        ("period-extended", ('r="4" />', 'r="3" />'), ()),
        ("event-changed", (), (EVENT, "")),
        ("event-changed", (), ('Time="2"', 'Time="3"')),
        ("end-withdrawn", CLOSED, ()),
        ("manifest-unreadable", (), ("</MPD>", "")),
    ),
)
def test_mpd_rules(tmp_path, rule, before, after):
    assert rule in watch(tmp_path, [{"m": edited(mpd(0), before)}, {"m": edited(mpd(1), after)}])


def test_a_timeline_that_stays_off_the_clock(tmp_path):
    versions = [{"m": mpd(n)} for n in range(7)]
    assert not watch(tmp_path, versions, pause=2)
    assert watch(tmp_path, versions, pause=5).keys() == {"live-edge"}


MASTER = "#EXTM3U\n" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=9,CODECS=x\n{n}\n" for n in "ab")
#: A time_signal whose descriptors end a provider's advertisement and start another.
BOTH = "0xFC3000" + "00" * 10 + "06FE000000000022"
BOTH += "".join(f"020F43554549000000017FBF0000{kind}0000" for kind in ("31", "30"))
#: An immediate splice_insert with auto_return, and the same without.
RETURNS, WAITS = (f"0xFC3000{'00' * 10}05000000017FFF{flag}00000000" for flag in ("FE", "7E"))
END = "#EXT-X-ENDLIST\n"
SKIP = "#EXT-X-SKIP:SKIPPED-SEGMENTS={}\n"
BREAK = "#EXT-X-DISCONTINUITY\n"


def date(seconds):
    return f"1970-01-01T00:00:{seconds:02}Z"


def segment(number):
    return f"#EXT-X-PROGRAM-DATE-TIME:{date(2 * number)}\n#EXTINF:2,\n{number}.ts\n"


def splice(name, start, rest="SCTE35-OUT=0xFC"):
    return f'#EXT-X-DATERANGE:ID="{name}",START-DATE="{date(start)}",{rest}\n'


def parts(number, count=1):
    return "".join(f'#EXT-X-PART:DURATION=1,URI="{number}.{n}.ts"\n' for n in range(count))


def playlist(first, control=""):
    """Eight segments and a part, with a break that is open from segment 3 on."""
    head = "#EXTM3U\n#EXT-X-VERSION:9\n#EXT-X-TARGETDURATION:2\n#EXT-X-PART-INF:PART-TARGET=1\n"
    head += f"#EXT-X-SERVER-CONTROL:PART-HOLD-BACK=3{control}\n#EXT-X-MEDIA-SEQUENCE:{first}\n"
    last = first + 7
    body = (
        splice("x", 6) * (n == max(3, first)) + parts(n, 2) * (n == last) + segment(n)
        for n in range(first, last + 1)
    )
    return head + "".join(body) + parts(last + 1)


def ladder(tmp_path, before, after, both=False):
    old, new = edited(playlist(0), before), edited(playlist(1), after)
    others = (old, new) if both else (playlist(0), playlist(1))
    return watch(tmp_path, [{"m": MASTER, "a": old, "b": others[0]}, {"a": new, "b": others[1]}])


def before(number, tags):
    return segment(number), tags + segment(number)


ENDED = (parts(9), END)
LOST = (segment(4) + segment(5), "")
RETURN = splice("x", 6, "DURATION=6,SCTE35-IN=0xFC")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((), ()),
        ((), ENDED),
        (before(0, BREAK), ("SEQUENCE:1\n", "SEQUENCE:1\n#EXT-X-DISCONTINUITY-SEQUENCE:1\n")),
        ((), before(6, RETURN)),
        (("0xFC", f"{WAITS},PLANNED-DURATION=3"),) * 2,
        ((), ("2.ts", "2.ts?token=2")),
        (before(7, splice("cancelled", 30)), ()),
    ],
)
def test_playlists_may_slide_and_end(tmp_path, old, new):
    assert not ladder(tmp_path, old, new, both=True)


@pytest.mark.parametrize(
    ("rule", "old", "new"),
    cases(
        ("date-order", (), (f"TIME:{date(10)}", f"TIME:{date(4)}")),
        ("date-jump", (), LOST),
        ("rendition-hole", (), (LOST[0], BREAK)),
        ("rendition-hole", (), (playlist(1)[playlist(1).index(segment(5)) :], "")),
        ("discontinuity-match", (), before(8, BREAK)),
        ("playlists-differ", (), ("BACK=3", "BACK=4")),
        ("playlist-changed", (), ("DURATION:2", "DURATION:3")),
        ("playlist-changed", (), ("TARGET=1", "TARGET=1.1")),
        ("media-sequence", ("SEQUENCE:0", "SEQUENCE:2"), ()),
        ("media-sequence", (), (segment(7), "", segment(8), "")),
        ("segment-changed", (), ("SEQUENCE:1", "SEQUENCE:0")),
        ("segment-changed", (), before(4, "#EXT-X-GAP\n")),
        ("segment-changed", before(0, '#EXT-X-KEY:METHOD=AES-128,URI="k"\n'), ()),
        ("window-shortened", (), ("DURATION:2", "DURATION:6")),
        ("date-changed", (), (f"TIME:{date(8)}", f"TIME:{date(8)[:-1]}.1Z")),
        ("discontinuity-sequence", before(0, BREAK), ()),
        ("parts-changed", (), ("8.0.ts", "other.ts")),
        ("end-withdrawn", (parts(8), END), ()),
        ("daterange-attributes", (), before(6, splice("x", 8))),
        ("daterange-removed", (), (splice("x", 6), "")),
        ("daterange-changed", (), ("0xFC", "0xFD")),
        ("daterange-place", (), before(1, splice("y", 16))),
        ("daterange-match", (), before(5, splice("y", 10))),
        ("splice-pair", (), before(8, splice("y", 16, "SCTE35-IN=0xFC"))),
        ("splice-unended", (), ("0xFC", f"{RETURNS},PLANNED-DURATION=2")),
        ("splice-cut", (), ("0xFC", f"{RETURNS},PLANNED-DURATION=3")),
        ("splice-descriptors", (), before(5, splice("y", 10, f"SCTE35-OUT={BOTH}"))),
    ),
)
def test_playlist_rules(tmp_path, rule, old, new):
    assert rule in ladder(tmp_path, old, new)


def test_a_gap_stands_for_a_lost_rung(tmp_path):
    gaps = (*before(4, "#EXT-X-GAP\n"), *before(5, "#EXT-X-GAP\n"))
    assert not ladder(tmp_path, gaps, gaps)


def test_an_open_break_outlasts_its_first_segment(tmp_path):
    assert not watch(tmp_path, [{"a": playlist(n)} for n in range(8)])
    versions = [{"a": playlist(4)}, {"a": edited(playlist(5), (splice("x", 6), ""))}]
    assert watch(tmp_path, versions).keys() == {"daterange-removed"}


@pytest.mark.parametrize("text", [playlist, mpd])
def test_a_silence_is_an_error_only_if_it_lasts(tmp_path, text):
    stalled = [{"a": text(0)}] * 3
    assert watch(tmp_path, stalled).keys() == set()
    found = watch(tmp_path, stalled, pause=4)
    assert found.keys() == {"update-late", "channel-stopped"}
    assert found["update-late"]["count"] == 1
    found = watch(tmp_path, [*stalled, {"a": text(1)}], pause=2)
    assert found.keys() == {"update-late"}


def test_following_goes_on_after_an_outage(tmp_path):
    whole = [{"m": MASTER, "a": playlist(n), "b": playlist(n)} for n in (3, 1)]
    found = watch(tmp_path, [whole[0], dict.fromkeys("mab"), {}, whole[1]])
    assert found.keys() == {"reload-failed", "media-sequence"}
    ended = edited(playlist(1), ENDED)
    assert not watch(tmp_path, [{"a": playlist(0)}, {"a": ended}, {"a": None}], pause=9)


def test_a_case_counts_once_and_few_are_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr(findings_module, "MAX_REMEMBERED", 40)
    versions = [{"a": edited(playlist(n), ("BACK=3", "BACK=1"))} for n in range(20)]
    finding = watch(tmp_path, versions)["hold-back"]
    assert finding["count"] == 1 and finding["cases"][0]["time"] == date(20)


def skipping(first, count):
    skipped = (text for n in range(first + 1, first + count) for text in (segment(n), ""))
    whole = playlist(first, ",CAN-SKIP-UNTIL=12")
    return edited(whole, (segment(first), SKIP.format(count), *skipped))


@pytest.mark.parametrize(
    ("rule", "query", "answer"),
    cases(
        ("blocking-reload", "_HLS_msn", playlist),
        ("delta-update", "_HLS_skip", lambda n: edited(playlist(n), (segment(n), SKIP.format(2)))),
        ("delta-boundary", "_HLS_skip", lambda n: skipping(n, 6)),
        ("segment-withdrawn", "", None),
        ("reload-failed", "", None),
    ),
)
async def test_server_rules(rule, query, answer):
    async def respond(request):
        now, name = clock.count, request.match_info["name"]
        if name != "a":
            gone = faulty and rule == "segment-withdrawn" and int(name.split(".")[0]) < now
            down = faulty and rule == "reload-failed" and now == 0
            return web.Response(body=b"media", status=404 if gone else 503 if down else 200)
        text = playlist(now + 2 * ("_HLS_msn" in request.query), control)
        if "_HLS_skip" in request.query:
            text = edited(text, (segment(now), SKIP.format(1)))
        return web.Response(text=answer(now) if faulty and query in request.query else text)

    control, application = ",CAN-BLOCK-RELOAD=YES,CAN-SKIP-UNTIL=12", web.Application()
    application.router.add_get("/{name}", respond)
    async with listening(application, "0") as url:
        for faulty in (False, True):
            clock = Steps(lambda _: None)
            report = await asyncio.to_thread(followed, url + "a", 2, clock)
            assert broken(report).keys() == ({rule} if faulty else set())


@pytest.mark.parametrize(("hour", "scheme"), [(0, "http-iso"), (1, "direct")])
async def test_the_servers_date_or_the_mpds_own_stands_in_for_a_wrong_clock(hour, scheme):
    async def respond(_):
        date = f"Thu, 01 Jan 1970 0{hour}:00:{18 + 2 * clock.count} GMT"
        return web.Response(text=mpd(clock.count).replace("direct", scheme), headers={"Date": date})

    clock, application = Steps(lambda _: None, start=9999, pause=2), web.Application()
    application.router.add_get("/m", respond)
    async with listening(application, "0") as url:
        report = await asyncio.to_thread(followed, url + "m", 6, clock)
    assert broken(report).keys() == {"segment-missing"}  # and not live-edge


@pytest.mark.parametrize("slides", [False, True])
async def test_a_segment_is_not_missing_once_it_has_left_the_window(slides):
    async def respond(request):
        if request.path == "/a":
            return web.Response(text=playlist(8 * (slides and bool(asked))))
        asked.append(request.path)
        return web.Response(body=b"media", status=404 if request.path == "/5.ts" else 200)

    asked, application = [], web.Application()
    application.router.add_get("/{name}", respond)
    async with listening(application, "0") as url:
        report = await asyncio.to_thread(followed, url + "a", 0, Steps(None))
    assert "/5.ts" in asked and broken(report).keys() == (set() if slides else {"segment-missing"})


@pytest.mark.parametrize(
    ("name", "profile"), [("manifest.mpd", "live"), ("master.m3u8", "low-latency")]
)
async def test_our_channel_is_read_from_start_to_end(tmp_path, name, profile):
    loop = asyncio.get_running_loop()
    rig = Rig(tmp_path, profile=profile, window=10, frames=15, rate=15, audio_rate=8000)
    await rig.__aenter__()
    await rig.play(5)

    def step(number):
        work = rig.play(2) if number < 9 else rig.__aexit__(None, None, None)
        asyncio.run_coroutine_threadsafe(work, loop).result()

    report = await asyncio.to_thread(followed, tmp_path / name, 9, Steps(step, START + 5, 2))
    assert not report["findings"]
    assert report["checked"]["samples"] >= 21 * (15 + 7) and report["checked"]["reloads"] == 10


def test_ctrl_c_still_reports(tmp_path, monkeypatch, capsys):
    def wait(*_):
        if "ENDLIST" not in path.read_text():
            raise KeyboardInterrupt
        path.write_text(playlist(1))

    (path := tmp_path / "a").write_text(edited(playlist(0), (parts(8), END)))
    monkeypatch.setattr(follow.Clock, "wait", wait)
    assert main(["validate", str(path), "--follow", "3600", "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert "end-withdrawn" in broken(report) and "following was interrupted" in report["notes"]


async def test_the_call_can_be_cancelled_and_does_not_follow_a_title(tmp_path, tmp_path_factory):
    (tmp_path / "a").write_text(playlist(0))
    assert (await packager.validate(tmp_path / "a", follow=0.01))["checked"]["reloads"] >= 1
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(packager.validate(tmp_path / "a", follow=3600), 0.05)
    await eventually(lambda: all("cmafpack-follow" not in t.name for t in threading.enumerate()))
    title = await asyncio.to_thread(output, tmp_path_factory, "avc/segments/manifest.mpd")
    report = await packager.validate(title, follow=3600)
    assert report["valid"] and "it was not followed" in report["notes"][0]
    with pytest.raises(packager.UsageError, match="follow must be a number of seconds"):
        await packager.validate(title, follow=-1)
