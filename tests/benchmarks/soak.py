"""Twenty publishers join, drop and return at random, on one `cmafpack channels`.

    python -m tests.benchmarks.soak 600 [--workers N] [--seed N] [--keep FOLDER]

It needs Linux, FFmpeg, srt-live-transmit, Chromium and hls.js. All is on loopback. The exit status
is 1 if a check fails. Memory is judged only from 300 s on, as it first has to settle.
"""

import argparse
import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from random import Random
from statistics import median
from time import monotonic

from packager.sources.streams import readable
from tests.support.browser import open_player
from tests.support.channel_server import running
from tests.support.presentation import ffmpeg
from tests.support.shared import tool

NAMES = [f"c{number:02}" for number in range(20)]
PROTOCOLS = ("rtmp", "srt", "http")
#: FFmpeg ends its stream at SIGINT. A frozen one keeps its connection while the next comes.
DROPS = {"cleanly": signal.SIGINT, "killed": signal.SIGKILL, "frozen": signal.SIGSTOP}
SECRET = "not-for-logs"
#: Seconds at the start and the end in which all publishers stay.
CALM = 30
#: The channel that hls.js plays, and the one that only ever gets wrong keys.
WATCHED, LOCKED = NAMES[0], "locked"
MEDIA = (
    "-f lavfi -i testsrc2=s=160x90:r=10:d=64 -f lavfi -i sine=r=16000:d=64 "
    "-c:v libx264 -preset veryfast -pix_fmt yuv420p -g 20 -sc_threshold 0 -c:a aac"
)
#: What `validate --follow` runs, for many URLs. A process for each would crowd a small machine.
FOLLOW = """
import asyncio, json, sys, packager
async def main(seconds, *urls):
    reports = await asyncio.gather(*(packager.validate(url, follow=int(seconds)) for url in urls))
    print(json.dumps(reports))
asyncio.run(main(*sys.argv[1:]))
"""


def channels_file(workers):
    """The channels are stored or in memory, and of ordinary or low latency, in all four ways."""
    text = f"listen = 0\nrtmp = 0\nsrt = 0\nworkers = {workers}\nwindow = 30\n"
    text += f'passphrase = "{SECRET}-phrase"\n'
    for number, name in enumerate([*NAMES, LOCKED]):
        text += f'[channels.{name}]\nstream_key = "{SECRET}-{name}"\n'
        text += 'output = "out/{name}"\n' * (number % 2 == 0)
        text += 'profile = "low-latency"\n' * (number % 4 > 1)
    return text


def start(*command, **pipes):
    return subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes)


@asynccontextmanager
async def encoder(addresses, source, protocol, name, key):
    """Send a file for ever, in real time and with no encoding. Give the processes that do so."""
    path = f"{name}/{key}"
    form, url = {
        "rtmp": ("flv", f"rtmp://{addresses['rtmp']}/{path}"),
        "http": ("mpegts", f"{addresses['listen']}{name}/ingest/{key}"),
        "srt": ("mpegts", "-"),
    }[protocol]
    words = f"-v quiet -nostdin -re -stream_loop -1 -i {source} -c copy -flush_packets 1 -f {form}"
    processes = [start(tool("ffmpeg"), *words.split(), url, stdout=subprocess.PIPE)]
    try:
        with processes[0].stdout as media:
            if protocol == "srt":  # on a busy machine, FFmpeg can take `input_timeout` to start
                await readable(media.fileno())
                query = f"streamid={path}&passphrase={SECRET}-phrase&latency=1000&conntimeo=30000"
                words = f"-q -a:no -chunk:1316 file://con srt://{addresses['srt']}?{query}"
                processes.append(start(tool("srt-live-transmit"), *words.split(), stdin=media))
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def usage(pids):
    """Return the resident MiB, the threads and the open files of some processes together."""
    total = Counter()
    for pid in pids:
        status = Path(f"/proc/{pid}/status").read_text()
        total["MiB"] += int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024
        total["threads"] += int(re.search(r"Threads:\s+(\d+)", status)[1])
        total["open files"] += len(os.listdir(f"/proc/{pid}/fd"))
    return total


def arguments_of(pid):
    return Path(f"/proc/{pid}/cmdline").read_text()


class Soak:
    def __init__(self, server, addresses, seconds, seed):
        self.server, self.addresses, self.seconds, self.seed = server, addresses, seconds, seed
        self.folder = server.path.parent
        self.source = self.folder / "clip.flv"
        self.began = monotonic()
        self.sessions = Counter()  # by protocol and kind of drop
        self.samples = []  # seconds and usage
        self.lags = []  # of the channels that have a publisher
        self.reports = ""  # all that the server has said of itself
        self.passed = True

    @property
    def left(self):
        return self.began + self.seconds - monotonic()

    def check(self, holds, text):
        self.passed &= bool(holds)
        print("ok    " if holds else "FAILED", text, flush=True)

    def encoder(self, protocol, name, key):
        return encoder(self.addresses, self.source, protocol, name, key)

    async def segments(self, name):
        tracks = (await self.server.status())["channels"][name]["tracks"]
        return min((track["segments"] for track in tracks), default=0)

    async def publish(self, name):
        """Come and go, and at last stay until cancelled."""
        random, stay = Random(f"{self.seed} {name}"), CALM
        await asyncio.sleep(random.uniform(0, 20))
        async with asyncio.TaskGroup() as tasks:
            while True:
                protocol, drop = random.choice(PROTOCOLS), random.choice(list(DROPS))
                stay += random.uniform(0, 40)
                gone = asyncio.Event()
                tasks.create_task(self.session(name, protocol, stay, drop, gone))
                await gone.wait()
                await asyncio.sleep(random.choice([0, random.uniform(0, 3), random.uniform(3, 15)]))
                stay = 0

    async def session(self, name, protocol, stay, drop, gone):
        async with self.encoder(protocol, name, f"{SECRET}-{name}") as processes:
            before = await self.segments(name)
            await asyncio.sleep(stay if self.left - stay > CALM + 15 else 1e9)
            if stay > 20 and await self.segments(name) < before + 2:
                self.check(False, f"{name} made no segments of {stay:.0f} s of {protocol}")
            for process in processes:
                process.send_signal(DROPS[drop])
            self.sessions[protocol] += 1
            self.sessions[drop] += 1
            gone.set()
            await asyncio.sleep(20)

    async def intrude(self):
        """Push with wrong keys, to a channel that has no publisher and to those that have."""
        random = Random(self.seed)
        while True:
            for protocol in PROTOCOLS:
                for name in (LOCKED, random.choice(NAMES)):
                    async with self.encoder(protocol, name, f"{SECRET}-wrong"):
                        await asyncio.sleep(5)

    async def measure(self):
        while True:
            status = await self.server.status()
            pids = [self.server.process.pid, *(worker["pid"] for worker in status["workers"])]
            self.lags += (each["lag"] for each in status["channels"].values() if each["publisher"])
            self.samples.append((monotonic() - self.began, usage(pids)))
            self.reports += json.dumps(status) + (await self.server.get("metrics"))[1]
            self.reports += "".join(map(arguments_of, pids))
            await asyncio.sleep(5)

    async def validate(self, names):
        """Return the report on each manifest of some channels."""
        paths = [f"{name}/{each}" for name in names for each in ("master.m3u8", "manifest.mpd")]
        urls = [self.server.url + path for path in paths]
        command = (sys.executable, "-c", FOLLOW, str(self.seconds), *urls)
        process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
        try:
            output = (await process.communicate())[0]
        finally:
            with suppress(ProcessLookupError):
                process.kill()
        (self.folder / f"{names[0]}.json").write_bytes(output)
        return dict(zip(paths, json.loads(output), strict=True))

    async def watch(self):
        """Play with hls.js's own settings. Return its last state, and its progress at the end."""
        async with open_player("hls.js") as player:
            await player.load(f"{self.server.url}{WATCHED}/master.m3u8", seconds=120)
            await player.play()
            await asyncio.sleep(self.left - 15)
            before = await player.state()
            await asyncio.sleep(15)
            return before, await player.state()

    async def run(self):
        ffmpeg(MEDIA, self.source)
        async with asyncio.TaskGroup() as tasks:
            endless = [*map(self.publish, NAMES), self.intrude(), self.measure()]
            endless = [tasks.create_task(each) for each in endless]
            while not all([await self.segments(name) > 1 for name in NAMES]):
                assert self.left > 0, "some channels never started"
                await asyncio.sleep(1)
            self.began, self.samples = monotonic(), []
            watching = tasks.create_task(self.watch())
            shares = await asyncio.gather(*(self.validate(NAMES[at::4]) for at in range(4)))
            reports = {path: report for share in shares for path, report in share.items()}
            states, status = await watching, await self.server.status()
            for task in endless:
                task.cancel()
        print("Publishers that left:", dict(self.sessions))
        lag = median(filter(None, self.lags))
        print(f"Median lag: {lag:.1f} s. Load of the machine: {os.getloadavg()[1]:.0f}")
        self.judge_reports(reports)
        self.judge_player(*states, status["channels"][WATCHED]["reconnects"])
        self.judge_usage()
        self.judge_server(status, await self.server.stop())

    def judge_reports(self, reports):
        failed = [path for path, report in reports.items() if not report["valid"]]
        files = sum(report["checked"]["files"] for report in reports.values())
        self.check(not failed, f"{len(reports)} validators read {files} files {' '.join(failed)}")
        findings = [finding for report in reports.values() for finding in report["findings"]]
        for (severity, rule), count in Counter((f["severity"], f["id"]) for f in findings).items():
            print(f"       {severity} {rule} in {count} reports")

    def judge_player(self, before, last, reconnects):
        plays = last.frames - before.frames > 50 and not last.errors
        text = f"hls.js showed {last.frames} frames through {reconnects} reconnects {last.errors}"
        self.check(plays and reconnects, text)

    def judge_usage(self):
        """Compare the medians of the third and the last fifth of the run."""
        fifths = [
            [used for at, used in self.samples if 5 * at // self.seconds == number]
            for number in range(5)
        ]
        for what, room in (("MiB", 1.03), ("threads", 1.2), ("open files", 1.2)):
            figures = [median(used[what] for used in fifth) for fifth in fifths]
            flat = figures[4] <= room * figures[2] or self.seconds < 300
            self.check(flat, f"{what} in each fifth: " + ", ".join(f"{n:.0f}" for n in figures))

    def judge_server(self, status, code):
        channels, refused = status["channels"], status["refused_publishers"]
        stored = [path for path in (self.folder / "out" / LOCKED).rglob("*") if path.is_file()]
        untouched = not stored and not channels[LOCKED]["tracks"]
        self.check(refused and untouched, f"{refused} wrong keys were refused, and wrote nothing")
        restarts = sum(each["restarts"] for each in (*channels.values(), *status["workers"]))
        unwell = [name for name in NAMES if channels[name]["health"] != "ok"]
        self.check(not (restarts or unwell or code), f"{restarts} restarts, status {code} {unwell}")
        said = self.reports + self.server.log
        self.check(SECRET not in said, "no secret is in the log, status, metrics or arguments")


async def main(seconds, workers, seed, keep):
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        folder.mkdir(exist_ok=not keep)
        async with running(folder, channels_file(workers)) as server:
            soak = Soak(server, (await server.status())["addresses"], seconds, seed)
            await soak.run()
    return not soak.passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("seconds", type=int, help="at least 120")
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder for the log, reports and outputs")
    sys.exit(asyncio.run(main(**vars(parser.parse_args()))))
