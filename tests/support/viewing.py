"""Play whole titles in players with their default settings, and judge what they show.

async with viewers(folder, pages=3) as view:
    assert not faults(await view("hls.js", "out"), recording.truth)

Pages ask this server for work and report to it, so a browser needs no remote control. All times
are on the media clock: a busy machine makes a viewing slower, and lets it sample fewer pictures.
"""

import asyncio
import json
import os
import subprocess
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from itertools import count, pairwise
from pathlib import Path
from time import sleep
from types import SimpleNamespace
from urllib.parse import urlsplit

from aiohttp import web

from packager.origin.listen import listening
from tests.support.browser import FLAGS, PLAYERS, player_script, served
from tests.support.shared import tool

SYNC = 0.045  # seconds between a flash and its beep
#: How far the timeline may be from the plan's. Priming and padding of audio move it, at each join.
REORDERED = 3  # the most B-frames in a row
SLACK = 0.15
#: An AAC encoder's delay may come before the first picture. A player that passes it loses nothing.
PRIMING = 0.025


#: Firefox sends all but loopback to a proxy, which is this server, and that serves nobody else.
FIREFOX = {
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.failover_direct": False,
    "network.proxy.allow_bypass": False,
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "app.normandy.enabled": False,
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.aboutwelcome.enabled": False,
    "browser.preonboarding.enabled": False,
    "browser.startup.homepage_override.mstone": "ignore",
    "dom.push.connection.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "media.autoplay.default": 0,
}


@contextmanager
def chromium(home, url):
    options = "--headless --no-sandbox --no-first-run --disable-audio-output --disable-extensions"
    options += " --disable-background-timer-throttling --disable-breakpad --password-store=basic"
    options += " --disable-renderer-backgrounding --disable-backgrounding-occluded-windows"
    options += " --disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI"  # costly
    with _running(home, "chromium", *FLAGS, *options.split(), f"--user-data-dir={home}", url):
        yield


@contextmanager
def firefox(home, url, *arguments, preferences=None):
    """Its Web Audio needs a sound device, so it gets a PulseAudio of its own, with a null sink."""
    ports = dict.fromkeys(["network.proxy.http_port", "network.proxy.ssl_port"], urlsplit(url).port)
    preferences = FIREFOX | ports | (preferences or {})
    lines = [f'user_pref("{k}", {json.dumps(v)});\n' for k, v in preferences.items()]
    Path(home, "user.js").write_text("".join(lines))
    modules = [
        "-Lmodule-null-sink rate=48000",
        f"-Lmodule-native-protocol-unix socket={home}/sound",
    ]
    options = ["-n", "--exit-idle-time=-1", "--realtime=no", "--high-priority=no"]
    with _running(home, "pulseaudio", *options, *modules) as sound:
        while not Path(home, "sound").exists():
            assert sound.poll() is None, "PulseAudio did not start"
            sleep(0.05)
        arguments += ("--headless", "--no-remote", "--profile", home, url)
        with _running(home, "firefox-esr", *arguments):
            yield


@contextmanager
def _running(home, name, *arguments):
    own = dict.fromkeys(["HOME", "TMPDIR", "XDG_RUNTIME_DIR"], home)
    own |= {"PULSE_SERVER": f"unix:{home}/sound", "MOZ_CRASHREPORTER_DISABLE": "1"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([tool(name), *arguments], env=os.environ | own, **quiet) as process:
        try:
            yield process
        finally:
            process.terminate()


@asynccontextmanager
async def viewers(folder, pages=1, browser=chromium):
    """Give `view(player, title)`, which plays a title below a folder on the next free page."""
    scripts = [player_script(name) for name in PLAYERS]
    scripts += [Path(__file__).with_name(name) for name in ("players.js", "viewing.js")]
    tags = "".join(f"<script src=/script/{n}></script>" for n in range(len(scripts)))
    html = "<!doctype html><meta charset=utf-8><link rel=icon href=data:,>"
    html += f"<video hidden crossorigin></video><div></div>{tags}"
    jobs, results, numbers, free = asyncio.Queue(), {}, count(), asyncio.Semaphore(pages)

    async def page(request):
        headers = {"Origin-Agent-Cluster": "?1"}  # asks for a process of its own
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def frames(request):
        if request.host not in urls[0]:  # a request to the proxy
            raise web.HTTPForbidden
        text = "".join(
            f"<iframe src={url}page allow=autoplay width=9 height=9></iframe>" for url in urls
        )
        return web.Response(text=text, content_type="text/html")

    async def script(request):
        path = scripts[int(request.match_info["n"])]
        return web.FileResponse(path, headers={"Cache-Control": "max-age=3600"})

    async def next_job(request):
        return web.json_response(await jobs.get())

    async def seen(request):
        results.pop(int(request.match_info["n"])).set_result(await request.json())
        return web.Response()

    async def view(name, title, frames=None, interval=60, seconds=180):
        """`frames` are waited for at the end. `interval` is the milliseconds between looks."""
        url = f"{media}{title}/{'master.m3u8' if name == 'hls.js' else 'manifest.mpd'}"
        async with free:
            number = next(numbers)
            result = results[number] = asyncio.get_running_loop().create_future()
            job = {"name": name, "url": url, "interval": interval, "frames": frames or 0}
            jobs.put_nowait(job | {"number": number, "sync": SYNC})
            return SimpleNamespace(**await asyncio.wait_for(asyncio.shield(result), seconds))

    async with AsyncExitStack() as stack:
        media, urls = await stack.enter_async_context(served(folder)), []
        for _ in range(pages):  # a port for each, as a browser makes few connections to one
            application = web.Application()
            application.add_routes([web.get("/", frames), web.get("/page", page)])
            application.add_routes([web.get("/script/{n}", script), web.post("/next", next_job)])
            application.add_routes([web.post("/seen/{n}", seen)])
            urls.append(await stack.enter_async_context(listening(application, "0")))
        home = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with browser(home, urls[0]):
            yield view


def faults(seen, truth):
    """Return what is wrong with a viewing, as {check: description}."""
    found = {}
    if seen.stage != "done" or seen.errors:
        cause = "; ".join(seen.errors)[:300] or f"stuck ({seen.status})"
        found[seen.stage] = f"{cause} at {seen.time:.3f} s, with {seen.buffered} buffered"
    if seen.stage == "load":
        return found
    truth = truth.nearest(getattr(seen, "end", 0))
    due = truth.pictures
    if seen.start > PRIMING:
        found["start"] = f"starts at {seen.start:.3f} s"
    elif due and due.get(seen.first[2]) != due[min(due)]:
        found["start"] = f"starts with picture {seen.first[2]}, not {min(due)}"
    if seen.stage == "play":
        return found
    skips = [f"{a:.3f} to {b:.3f}" for a, b in seen.jumps if PRIMING < b < seen.end - 0.001]
    if skips:
        found["jump"] = f"the player seeks by itself, from {', '.join(skips)} s"
    if truth.length and abs(seen.end - truth.length) > SLACK:
        found["end"] = f"ends at {seen.end:.3f} s, not {truth.length:.3f}"
    if truth.frames and seen.frames < truth.frames:
        found["frames"] = f"{seen.frames} frames, not {truth.frames}"
    for time, _, number in seen.pictures if truth.pictures else ():
        # After a hold, the last GOP passes once more within a few milliseconds of the end.
        if not _is_due(number, time, truth) and time < seen.end - 0.012:
            found.setdefault("pictures", f"shows picture {number} at {time:.3f} s")
    for target, time, (_, _, number) in seen.seeks:
        if abs(time - target) > 0.001 or (truth.pictures and not _is_due(number, time, truth)):
            found["seek"] = f"a seek to {target:.3f} s gives picture {number} at {time:.3f} s"
    if truth.flashes is not None and len(seen.beeps) != len(truth.flashes):
        found["beeps"] = f"beeps at {_listed(seen.beeps)}, not {_listed(truth.flashes)} s"
    elif due and hasattr(seen, "around"):  # the pictures at SYNC before and after each beep
        for flash, (before, after) in zip(truth.flashes, seen.around, strict=True):
            if not due.get(before[2], 1e9) < flash <= due.get(after[2], -1):
                found["sync"] = f"the flash at {flash:.3f} s is not between {before} and {after}"
    elif any(abs(lag) > SYNC for lag in lags(seen, truth)):
        found["sync"] = f"beeps follow their flashes by {_listed(lags(seen, truth))} s"
    return found


def _is_due(number, time, truth):
    """The first and the last picture may be held while there is only sound."""
    due = truth.pictures
    early = -1 if number == min(due) else due.get(number, 1e9) - SLACK
    # The hold is the duration of the last picture in decode order, which a seek may then find.
    late = due.get(number + 1, 1e9) if number + REORDERED < max(due) else 1e9
    return early <= time <= late + SLACK


def lags(seen, truth):
    """Return how long after its flash each beep starts."""
    if truth.pictures:  # a picture that was seen places the flash, even if that was not
        truth = truth.nearest(seen.end)
        due = truth.pictures
        first, last = min(due.values()), max(due.values())
        placed = [(due[n], time) for time, _, n in seen.pictures if first < due.get(n, 0) < last]
        near = [min(placed, key=lambda p: abs(p[0] - f), default=(0, 1e9)) for f in truth.flashes]
        flashes = [f + time - plan for f, (plan, time) in zip(truth.flashes, near, strict=True)]
        return [beep - flash for beep, flash in zip(seen.beeps, flashes, strict=True)]
    # Without numbers, a flash counts only if the picture just before it was seen too.
    pairs = list(pairwise(seen.pictures))
    step = sorted(b[0] - a[0] for a, b in pairs)[len(pairs) // 4] if pairs else 0
    flashes = [b[0] for a, b in pairs if b[1] and not a[1] and b[0] - a[0] < 1.5 * step]
    nearest = [min((beep - f for beep in seen.beeps), key=abs, default=1) for f in flashes]
    return [lag for lag in nearest if abs(lag) < 0.5]


def _listed(times):
    return " ".join(f"{time:.3f}" for time in times) or "none"
