"""A live encoder, a simulated clock, and a sink that audits every manifest that it is given."""

import asyncio
import io
import re
import socket
import time
import xml.etree.ElementTree as ET
from contextlib import asynccontextmanager
from fractions import Fraction
from functools import cache, partial
from itertools import count

import av
import numpy as np
from aiohttp import web

import packager
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.history import History, newest
from packager.origin.listen import listening
from packager.pipeline.session import session_of
from packager.pipeline.starting import make_run
from packager.sources.manifests.dash import read_mpd
from packager.sources.manifests.hls import read_playlists
from packager.sources.manifests.model import Manifest
from packager.sources.manifests.values import moment
from tests.support.output import COMMAND

START = 1_800_000_000.0


@cache
def gop(frames=30, rate=30, size=(96, 64), bframes=0):
    """Return one closed GOP of H.264, as (bytes, frame number) in decode order."""
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height = size
    encoder.pix_fmt, encoder.time_base, encoder.framerate = "yuv420p", Fraction(1, rate), rate
    encoder.options = {"x264-params": f"keyint={frames}:scenecut=0:bframes={bframes}:b-adapt=0"}
    packets = []
    for number in range(frames):
        plane = np.full((size[1] * 3 // 2, size[0]), 128, np.uint8)
        plane[: size[1], number % size[0]] = 255
        frame = av.VideoFrame.from_ndarray(plane, format="yuv420p")
        frame.pts = number
        packets += encoder.encode(frame)
    return [(bytes(packet), packet.pts) for packet in packets + encoder.encode(None)]


@cache
def sound(rate=48000):
    """Return one ADTS frame of a tone."""
    written = io.BytesIO()
    with av.open(written, "w", format="adts") as container:
        stream = container.add_stream("aac", rate=rate, layout="mono")
        tone = np.sin(np.arange(8192) * np.pi / 32).astype(np.float32)[None] / 4
        frame = av.AudioFrame.from_ndarray(tone, format="fltp", layout="mono")
        frame.sample_rate = rate
        container.mux(stream.encode(frame) + stream.encode(None))
    written.seek(0)
    with av.open(written, format="aac") as container:
        return [bytes(packet) for packet in container.demux()][4]


class Rig:
    """A live Session on a simulated clock, and an encoder whose faults a test can set."""

    def __init__(self, sink, *, now=START, frames=30, rate=30, audio_rate=48000, **options):
        self.sink, self.now = sink, now
        self._frame_rate = options.pop("frame_rate", None)
        self.frames, self.rate, self.audio_rate = frames, rate, audio_rate
        self.run = make_run(sink, options.pop("profile", "live"), options, now=lambda: self.now)
        self.session = session_of(self.run)
        self.size, self.bframes = (96, 64), 0
        self.raw = False  # the video has no timestamps
        self.offset = Fraction(0)  # added to the timestamps
        self.speed = 1.0  # of the encoder's clock, against the wall
        self.audio_speed = Fraction(1)  # of the sound card, against the encoder's clock
        self.mute, self.blind, self.loses = False, False, lambda: False
        self.frame, self.audio_time = 0, Fraction(0)

    async def __aenter__(self):
        await self.session.__aenter__()
        self.video = self.session.add_track("h264", frame_rate=self._frame_rate)
        self.audio = self.audio_rate and self.session.add_track("aac", timescale=90000)
        return self

    async def __aexit__(self, *failure):
        await self.session.__aexit__(*failure)

    async def play(self, seconds, *, away=False):
        """Let time pass. What is encoded while `away` never arrives."""
        for _ in range(round(seconds * self.rate)):
            index = self.frame % self.frames
            if not index or not hasattr(self, "pictures"):
                self.pictures = gop(self.frames, self.rate, self.size, self.bframes)
            data, number = self.pictures[index]
            pts = Fraction(self.frame - index + number, self.rate) + self.offset
            self.frame += 1
            self.now += 1 / self.rate / self.speed
            if not (away or self.blind or self.loses()):
                stamped = partial(self.video.write_frame, pts=round(90000 * pts))
                await (self.video.write if self.raw else stamped)(data)
            while self.audio and self.audio_time < Fraction(self.frame, self.rate):
                if not (away or self.mute or self.loses()):
                    pts = round(90000 * (self.audio_time + self.offset))
                    await self.audio.write_frame(sound(self.audio_rate), pts=pts)
                self.audio_time += 1024 / (self.audio_rate * self.audio_speed)
            await self.settle()

    async def settle(self):
        while self.run.publisher.busy and not self.run.publisher.outage:  # noqa: ASYNC110
            await asyncio.sleep(0)


def dash_segments(mpd):
    """Return {(Period id, Representation id): [(name, start, duration, timescale, init)]}."""
    found = {}
    for period in ET.fromstring(mpd).findall("{*}Period"):
        for representation in period.findall(".//{*}Representation"):
            template = representation.find("{*}SegmentTemplate")
            rows = found[period.get("id"), representation.get("id")] = []
            numbers, start = count(int(template.get("startNumber", 1))), 0
            for entry in template.findall(".//{*}S"):
                start, duration = int(entry.get("t", start)), int(entry.get("d"))
                for _ in range(int(entry.get("r", 0)) + 1):
                    name = template.get("media").replace("$Number$", str(next(numbers)))
                    facts = (int(template.get("timescale")), template.get("initialization"))
                    rows.append((name.replace("$Time$", str(start)), start, duration, *facts))
                    start += duration
    return found


class Auditor(packager.MemorySink):
    """Has the validator follow every version of every manifest, and checks the files they name."""

    def __init__(self, schema=None, check_schema_every=1, allow=()):
        super().__init__()
        self.versions = 0
        self.down = False
        self.keeps = set()  # names that refuse to be deleted
        self.allow = set(allow)  # the ids of rules that the test means to break
        self._schema, self._every = schema, check_schema_every
        self._faults, self._named = [], {}
        self._findings = Findings()
        self._history = History(self._findings)
        self._now = Fraction(0)
        self._grown = False  # a playlist has, since the ladder was checked

    @property
    def findings(self):
        """The messages of each rule that was broken, whether that is allowed or not."""
        self._audit_ladder()
        found = self._findings.report("")["findings"]
        return {f["id"]: [f"{c['file']}: {c['message']}" for c in f["cases"]] for f in found}

    @property
    def faults(self):
        broken = [(rule, cases) for rule, cases in self.findings.items() if rule not in self.allow]
        return self._faults + [f"{rule}: {case}" for rule, cases in broken for case in cases]

    def expect(self, condition, fault):
        if not condition:
            self._faults.append(fault)

    async def put(self, name, parts):
        if self.down:
            raise ConnectionError("the store is down")
        data = b"".join(parts)
        if name.endswith((".m4s", ".mp4", ".vtt")):
            self.expect(self.files.get(name, data) == data, f"{name} was rewritten")
        self.files[name] = data
        try:
            if name.endswith(".mpd"):
                self._audit_mpd(name, data)
            elif name.endswith("media.m3u8"):
                self._audit_playlist(name, data)
            elif name.endswith(".m4s"):  # the playlists before it are all stored
                self._audit_ladder()
        except Exception as error:  # the publisher would take it for an outage
            self._faults.append(f"{name}: {error!r}")

    async def delete(self, name):
        if self.down or name in self.keeps:
            raise PermissionError(name)
        for manifest, named in self._named.items():
            self.expect(name not in named, f"{name} was deleted while {manifest} names it")
        self._named.pop(name, None)
        self._history.playlists.pop(name, None)
        await super().delete(name)

    def _names(self, manifest, names):
        self._named[manifest] = set(names)
        self.expect(self._named[manifest] <= self.files.keys(), f"{manifest} names a missing file")

    def _audit_mpd(self, name, data):
        self.versions += 1
        if self._schema and self.versions % self._every == 0:
            self._faults += [error.reason for error in self._schema.iter_errors(data.decode())]
        rows = [row for rows in dash_segments(data).values() for row in rows]
        self._names(name, [name for row in rows for name in (row[0], row[4])])
        # A channel's clock is the one that it publishes by.
        if stated := re.search(rb'publishTime="([^"]*)', data):
            self._now = moment(stated[1].decode(), "")
        manifest = read_mpd(data, name, self._now)
        self._faults += [track.fault for track in manifest.tracks if track.fault]
        self._history.add_mpd(manifest, self._now)

    def _audit_playlist(self, name, data):
        (track,) = read_playlists(data, name, None).tracks
        track.name, track.kind = name, re.match("video|audio|text|", name)[0]
        parts = [*(part for s in track.segments for part in s.parts), *track.playlist.open_parts]
        named = [each.resource for each in (*track.segments, *parts) if not each.gap]
        self._names(name, [r.location for r in named + [s.init for s in track.segments if s.init]])
        old = self._history.playlists.get(name)
        self._grown |= old is None or newest(old) != newest(track)
        self._history.add_playlist(name, track)

    def _audit_ladder(self):
        if self._grown:
            master = self.files.get("master.m3u8", b"").decode()
            tracks = [track for name, track in self._history.playlists.items() if name in master]
            self._findings.check(Manifest("hls", "master.m3u8", tracks=tracks), "master.m3u8")
        self._grown = False


def decoded(files, track):
    """Return the times of all frames that the MPD lists for a track, as FFmpeg decodes them."""
    times = []
    for (_, name), rows in dash_segments(files["manifest.mpd"]).items():
        if name == track:
            data = files[rows[0][4]] + b"".join(files[row[0]] for row in rows)
            with av.open(io.BytesIO(data)) as container:
                times += [frame.time for frame in container.decode()]
    return times


class Broadcast:
    """An encoder that sends MPEG-TS in real time to whoever is connected."""

    def __init__(self, frames, audio, epoch):
        self.began = time.time()  # when the frame of time 0 was sent
        self.clients = set()
        self.connections = 0
        self.frames, self._audio = frames, audio
        self._base = round(self.began) * 90000 if epoch else 0

    def write(self, data):
        for client in self.clients:
            client.put_nowait(bytes(data))

    def drop_clients(self):
        for client in self.clients:
            client.put_nowait(None)

    async def respond(self, request):
        response, queue = web.StreamResponse(), asyncio.Queue()
        await response.prepare(request)
        self.connections += 1
        self.clients.add(queue)
        try:
            while (data := await queue.get()) is not None:
                await response.write(data)
        except ConnectionError:
            pass
        finally:
            self.clients.discard(queue)
        return response

    async def send(self, seconds):
        options = {"flush_packets": "1", "pes_payload_size": "0", "max_interleave_delta": "1"}
        options |= {"mpegts_copyts": "1"}
        pictures = gop(self.frames, 30, (320, 180))
        sources = (b"".join(data for data, _ in pictures), sound() * 9)[: 1 + self._audio]
        with av.open(self, "w", format="mpegts", options=options) as muxer:
            streams = []
            for data, name in zip(sources, ("h264", "aac"), strict=False):
                with av.open(io.BytesIO(data), format=name) as model:
                    streams.append(muxer.add_stream_from_template(model.streams[0], opaque=True))
            self.began, audio_time = time.time(), 0
            for number in range(30 * seconds):
                await asyncio.sleep(self.began + number / 30 - time.time())
                self._mux(muxer, streams[0], pictures[number % self.frames][0], 3000 * number)
                while self._audio and audio_time <= 3000 * number:
                    self._mux(muxer, streams[1], sound(), audio_time)
                    audio_time += 1920

    def _mux(self, muxer, stream, data, ticks):
        packet = av.Packet(data)
        packet.stream, packet.time_base = stream, Fraction(1, 90000)
        packet.pts = packet.dts = self._base + ticks
        muxer.mux(packet)


@asynccontextmanager
async def broadcast(frames=30, *, audio=True, epoch=False, seconds=240):
    """Give a Broadcast with its `url` on loopback."""
    feed = Broadcast(frames, audio, epoch)
    application = web.Application()
    application.router.add_get("/feed.ts", feed.respond)
    async with listening(application, "0") as url:
        feed.url = url + "feed.ts"
        task = asyncio.create_task(feed.send(seconds))
        try:
            yield feed
        finally:
            task.cancel()
            await asyncio.wait([task])


@asynccontextmanager
async def channel(*arguments, **options):
    """Run `cmafpack live` while the block runs. It is killed if it has not ended by then."""
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE} | options
    process = await asyncio.create_subprocess_exec(*COMMAND, "live", *map(str, arguments), **pipes)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


async def url_of(process):
    """Return where a channel with --listen says that it listens."""
    async with asyncio.timeout(60):
        while b"listening on" not in (line := await process.stderr.readline()):
            assert line, "the channel ended before it listened"
    return line.split()[-1].decode()


async def eventually(condition, seconds=60):
    """Return the first true value of a function, which may be async."""
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if value := await value if asyncio.iscoroutine(value) else value:
                return value
            await asyncio.sleep(0.02)
