"""Chromium, kept to loopback, and one way to drive dash.js, Shaka Player and hls.js in it.

async with served(folder) as url, open_player("hls.js") as player:
    await player.load(url + player.manifest)
    await player.play(rate=4)
    state = await player.until(lambda state: state.ended)

A busy machine can keep a test from looking for a second or more. So a test waits only for what
lasts, or for what the page has recorded.
"""

import asyncio
import os
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

from aiohttp import web

from packager.origin.listen import listening
from packager.origin.preview.routes import folder_application
from tests.support.shared import ROOT, missing, tool

#: Each player's script in node_modules. The player "native" is a bare video element.
PLAYERS = {
    "dash.js": "dashjs/dist/modern/umd/dash.all.min.js",
    "shaka": "shaka-player/dist/shaka-player.compiled.js",
    "hls.js": "hls.js/dist/hls.min.js",
}
FLAGS = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE ::1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--no-pings",
    "--disable-gpu",
    "--autoplay-policy=no-user-gesture-required",
]
SLOWEST = 1 / 16  # of the rates that Chromium plays at
PAGE = "<!doctype html><link rel=icon href=data:,><video width=320 crossorigin></video><div></div>"


def player_script(name):
    path = Path(os.environ.get("CMAFPACK_PLAYERS") or ROOT / "node_modules") / PLAYERS[name]
    if not path.exists():
        missing(f"needs {name}: run `npm install`, or name node_modules in CMAFPACK_PLAYERS")
    return path


def served(folder):
    """Serve a folder as `cmafpack serve` does, on a free port. The context gives its URL."""
    return listening(folder_application(Path(folder)), "0")


@asynccontextmanager
async def chromium():
    """Give a Playwright browser."""
    program = tool("chromium")
    try:
        from playwright.async_api import async_playwright
    except ImportError:
        missing("needs the playwright package")
    async with (
        async_playwright() as playwright,
        await playwright.chromium.launch(executable_path=program, args=FLAGS) as browser,
    ):
        yield browser


@asynccontextmanager
async def open_player(name, browser=None):
    """Give a Player, on a page of another origin than any media. It can start its own browser."""
    scripts = [player_script(name)] if name != "native" else []

    async def blank(request):
        return web.Response(text=PAGE, content_type="text/html")

    application = web.Application()
    application.router.add_get("/", blank)
    async with AsyncExitStack() as stack:
        url = await stack.enter_async_context(listening(application, "0"))
        browser = browser or await stack.enter_async_context(chromium())
        player = Player(name, await stack.enter_async_context(await browser.new_page()))
        await player.page.goto(url)
        for script in [*scripts, Path(__file__).with_name("players.js")]:
            await player.page.add_script_tag(path=script)
        yield player


class Player:
    """A player on a page. In scripts for `page.evaluate` it is `player`, beside `video`."""

    def __init__(self, name, page):
        self.name, self.page = name, page
        self.manifest = "master.m3u8" if name in ("hls.js", "native") else "manifest.mpd"
        self.requests = []  # every URL that was asked for
        self.console = []
        self.interval = 0.04  # seconds between looks at its state
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("console", lambda message: self.console.append(message.text))
        page.on("pageerror", lambda error: self.console.append(str(error)))

    async def load(self, url, options=None, keys=None, seconds=30):
        """Wait for the first frame. `options` are the player's own; `keys` is {KID: key} in hex."""
        script = "([name, ...rest]) => (window.driver = drivers[name]).load(...rest)"
        await asyncio.wait_for(
            self.page.evaluate(script, [self.name, url, options or {}, keys]), seconds
        )
        return await self.until(lambda state: state.ready >= 2, seconds)

    async def play(self, rate=1):
        script = "rate => { video.playbackRate = video.defaultPlaybackRate = rate; video.play() }"
        await self.page.evaluate(script, rate)

    async def pause(self):
        await self.page.evaluate("video.pause()")

    async def seek(self, seconds):
        await self.page.evaluate("seconds => { video.currentTime = seconds }", seconds)
        return await self.until(lambda state: not state.seeking and state.ready >= 2)

    async def select_rendition(self, height):
        """Choose by the height in the manifest. In HLS that is a rendition's greatest."""
        await self.page.evaluate("height => driver.rendition(height)", height)

    async def select_language(self, tag):
        await self.page.evaluate("tag => driver.language(tag)", tag)

    async def select_subtitles(self, tag):
        await self.page.evaluate("tag => driver.subtitles(tag)", tag)

    async def listen(self):
        """From now on, each state has the `pitches` that have been heard since this call."""
        await self.page.evaluate("listen()")

    async def shows(self, text, time):
        """Seek, and play so slowly that no cue is missed. Paused, dash.js shows no new ones."""
        await self.page.evaluate("rate => { video.playbackRate = rate }", SLOWEST)
        await self.seek(time)
        await self.play(SLOWEST)  # at the end, this would start again from 0
        return await self.until(lambda state: state.cue == text)

    async def state(self):
        """Return the fields of `state` in players.js, such as time, height, cue and latency."""
        return SimpleNamespace(**await self.page.evaluate("state()"))

    async def until(self, condition, seconds=30):
        """Return the first state that meets a condition. An error in the player fails the test."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + seconds
        while True:
            state = await self.state()
            assert not state.errors, f"{self.name} failed: {state}\n{self.console[-10:]}"
            if condition(state):
                return state
            assert clock() < deadline, f"{self.name} is stuck: {state}\n{self.console[-10:]}"
            await asyncio.sleep(self.interval)
