"""Times whole processes, ours and the peers' in turn, and checks what they wrote."""

import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
from fractions import Fraction
from statistics import median
from typing import NamedTuple

import av

from tests.benchmarks.inputs import CLIP_SECONDS, RATE
from tests.support.live import dash_segments

KID, KEY = "11" * 16, "22" * 16
# A child's peak memory starts at its parent's, so a small process stands between.
LAUNCHER = """
import os, sys, time
quiet = [(os.POSIX_SPAWN_OPEN, n, os.devnull, os.O_RDWR, 0) for n in range(3)]
began = time.perf_counter()
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, used = os.wait4(child, 0)
print([status, time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024])
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    memory: float  # MB


def command(tool, source, out, scheme=None):
    """Return how a tool is asked for DASH with 2 s segments."""
    if tool == "cmafpack":
        keys = ["--encrypt", scheme, "--key", f"{KID}:{KEY}"] if scheme else []
        rate = ["--frame-rate", RATE] * (source.suffix == ".obu")
        return ["cmafpack", "package", source, "-o", out, *keys, *rate]
    if tool == "gpac":
        return ["gpac", "-i", source, "-o", f"{out}/m.mpd:segdur=2:profile=live"]
    if tool == "ffmpeg":
        dash = ["-f", "dash", "-seg_duration", 2, out / "m.mpd"]
        tags = ["-tag:v", "avc1", "-tag:a", "mp4a", "-bsf:a", "aac_adtstoasc"]
        copy = ["-c", "copy", *tags * (source.suffix == ".ts")]
        return ["ffmpeg", "-v", "error", "-i", source, *copy, *dash]
    if tool == "packager":
        keys = ["--enable_raw_key_encryption", "--keys", f"key_id={KID}:key={KEY}"]
        keys += ["--clear_lead", 0, "--protection_scheme", scheme]
        streams = [
            f"in={source},stream={kind},init_segment={out}/{kind}.mp4,"
            f"segment_template={out}/{kind}$Number$.m4s"
            for kind in ("video", "audio")
        ]
        mpd = ["--generate_static_live_mpd", "--mpd_output", out / "m.mpd"]
        return ["packager", *streams, "--segment_duration", 2, *mpd, *(keys if scheme else [])]
    if tool == "split":
        return ["split", "-b", 2_000_000, "-a", 4, source, out / "x"]
    return [sys.executable, "-c", "import asyncio"]


def measure(words, out):
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    os.sync()
    launch = [sys.executable, "-S", "-c", LAUNCHER, *map(str, words)]
    status, wall, cpu, memory = json.loads(subprocess.check_output(launch, cwd=out.parent))
    return None if status else Cost(wall, cpu, memory / 1e6)


def compare(source, clip, seconds, peers, rounds, scheme=None):
    """Return the median cost for cmafpack, and for each peer that is on PATH and does the job."""
    out = source.parent / "out"
    costs = {tool: [] for tool in ("cmafpack", *peers) if tool == "python" or shutil.which(tool)}
    for round_number in range(rounds + 1):  # the first warms the caches
        for tool in list(costs):
            cost = measure(command(tool, source, out, scheme), out)
            written = sum(path.stat().st_size for path in out.rglob("*"))
            if cost is None or (tool != "python" and written < 0.85 * source.stat().st_size):
                assert tool != "cmafpack", f"cmafpack failed on {source}"
                del costs[tool]
            elif round_number:
                costs[tool].append(cost)
            if tool == "cmafpack" and round_number == rounds:
                check(out, clip, seconds, scheme)
    shutil.rmtree(out)
    return {tool: Cost(*map(median, zip(*own, strict=True))) for tool, own in costs.items()}


def check(out, clip, seconds, scheme):
    """Every frame is there and on time, and the last ten seconds decode as the source does."""
    listed = dash_segments((out / "manifest.mpd").read_bytes())
    options = {"decryption_key": KEY} if scheme else {}
    for (_, track), rows in listed.items():
        init, times = (out / rows[0][4]).read_bytes(), []
        for name, *_ in rows:
            with av.open(io.BytesIO(init + (out / name).read_bytes()), options=QUICK) as segment:
                times += [p.dts * p.time_base for p in segment.demux() if p.size]
        if track.startswith("audio"):
            assert abs(len(times) - seconds * 48000 / 1024) < 3, f"{track} has {len(times)} frames"
            continue
        assert [time - times[0] for time in times] == [
            Fraction(number, RATE) for number in range(seconds * RATE)
        ], f"{track} is not {seconds} s at {RATE} frames a second"
        ours = []
        for name, *_ in rows[-CLIP_SECONDS // 2 :]:
            ours += _pictures(io.BytesIO(init + (out / name).read_bytes()), options)
        assert ours == _pictures(str(clip), {}), f"{track} does not decode as its source"


QUICK = {"probesize": "32", "fflags": "+noparse+nofillin", "codec_whitelist": "none"}


def _pictures(source, options):
    with av.open(source, options=options) as container:
        container.streams.video[0].thread_type = "AUTO"
        frames = [(f.pts, hashlib.md5(f.to_ndarray()).digest()) for f in container.decode(video=0)]
    times = [pts for pts, _ in frames]
    assert isinstance(source, str) or times == sorted(times), "pictures are out of order"
    return [digest for _, digest in frames]
