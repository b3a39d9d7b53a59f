"""A tab of Chromium or Firefox, with the same few calls, for the tests of our own pages.

Playwright cannot drive an ordinary Firefox, so that one is driven by WebDriver BiDi.
"""

import asyncio
import json
import re
import tempfile
from base64 import b64decode, b64encode
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path

import aiohttp
from aiohttp import web

from packager.origin.listen import listening
from tests.support import viewing
from tests.support.browser import chromium
from tests.support.live import eventually

PATIENCE = 90
SCRIPT = {"Content-Type": "text/javascript", "Access-Control-Allow-Origin": "*"}
SCRIPT |= {"Cache-Control": "no-store"}
#: WebDriver's codes for keys that are no characters.
KEY_CODES = {
    "Tab": "\ue004",
    "Enter": "\ue006",
    "PageUp": "\ue00e",
    "End": "\ue010",
    "ArrowLeft": "\ue012",
}


class Tab:
    """`requests` has each URL asked for. An HTTPS URL gets its script in `answers`, or 404."""

    def __init__(self):
        self.requests, self.errors, self.answers = [], [], {}

    async def until(self, expression):
        """Return the first true value. The page may be loading itself again meanwhile."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + PATIENCE
        while True:
            try:
                if (value := await self.evaluate(expression)) or value == {}:  # or an element
                    return value
            except RuntimeError as error:
                value = error
            assert clock() < deadline, f"never {expression}: {value}\n{await self.text('body')}"
            await asyncio.sleep(0.1)

    async def text(self, selector):
        return await self.evaluate(f"document.querySelector({selector!r}).innerText")

    async def says(self, selector, words):
        found = f"document.querySelector({selector!r})"
        return await self.until(f"{found}.innerText.includes({words!r}) && {found}.innerText")

    async def choose(self, selector, words):
        """Take the option of a menu that has these words, once it is there."""
        await self.until(
            f"""(menu => {{
              const n = [...menu.options].findIndex(option => option.text.includes({words!r}));
              if (n < 0 || !menu.checkVisibility()) return false;
              menu.selectedIndex = n;
              return menu.dispatchEvent(new Event("change"));
            }})(document.querySelector({selector!r}))"""
        )

    async def click(self, selector):
        found = f"document.querySelector({selector!r})"
        await self.until(f"{found}.checkVisibility() && !{found}.click()")

    async def touch(self, selector, *parts):
        """Move a finger through points at these parts of an element's width. One is a tap."""
        box = await self.evaluate(
            f"""(each => {{
              each.scrollIntoView({{ block: "center" }});
              return each.getBoundingClientRect().toJSON();
            }})(document.querySelector({selector!r}))"""
        )
        y = round(box["y"] + box["height"] / 2)
        await self.stroke([{"x": round(box["x"] + part * box["width"]), "y": y} for part in parts])


class ChromiumTab(Tab):
    def __init__(self, page):
        super().__init__()
        self.page = page
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.errors.append(error.stack))

    async def answer(self, route):
        body = self.answers.get(route.request.url)
        await route.fulfill(status=200 if body else 404, headers=SCRIPT, body=body or b"")

    async def goto(self, url):
        await self.page.goto(url)

    async def evaluate(self, expression):
        from playwright.async_api import Error

        try:
            return await self.page.evaluate(expression)
        except Error as error:
            raise RuntimeError(error) from None

    async def press(self, *keys):
        for key in keys:
            await self.page.keyboard.press(key)

    async def stroke(self, points):
        session = await self.page.context.new_cdp_session(self.page)
        moves = [("touchMove" if n else "touchStart", [point]) for n, point in enumerate(points)]
        for kind, fingers in [*moves, ("touchEnd", [])]:
            await session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})

    async def resize(self, width, height):
        await self.page.set_viewport_size({"width": width, "height": height})

    async def screenshot(self):
        return await self.page.screenshot(full_page=True)


class FirefoxTab(Tab):
    def __init__(self, send, context):
        super().__init__()
        self.send, self.context = send, context

    async def hear(self, method, event):
        if method == "log.entryAdded" and event["type"] == "javascript":
            self.errors += [event["text"]] * (event["level"] == "error" and "stackTrace" in event)
        elif method == "network.beforeRequestSent":
            self.requests.append(url := event["request"]["url"])
            if event["isBlocked"]:
                body = self.answers.get(url, b"")
                fields = {k: {"type": "string", "value": v} for k, v in SCRIPT.items()}
                await self.send(
                    "network.provideResponse",
                    request=event["request"]["request"],
                    statusCode=200 if body else 404,
                    headers=[{"name": name, "value": value} for name, value in fields.items()],
                    body={"type": "base64", "value": b64encode(body).decode()},
                )

    async def goto(self, url):
        await self.send("browsingContext.navigate", context=self.context, url=url, wait="complete")

    async def evaluate(self, expression):
        reply = await self.send(
            "script.evaluate",
            expression=f"Promise.resolve(({expression})).then(v => JSON.stringify(v ?? null))",
            target={"context": self.context},
            awaitPromise=True,
        )
        if reply["type"] != "success":
            raise RuntimeError(reply["exceptionDetails"]["text"])
        return json.loads(reply["result"]["value"])

    async def act(self, actions, **source):
        sources = [{"id": source["type"], "actions": actions, **source}]
        await self.send("input.performActions", context=self.context, actions=sources)

    async def press(self, *keys):
        codes = [KEY_CODES.get(key, key) for key in keys]
        strokes = [{"type": way, "value": code} for code in codes for way in ("keyDown", "keyUp")]
        await self.act(strokes, type="key")

    async def stroke(self, points):
        first, *rest = [{"type": "pointerMove", **point} for point in points]
        down, up = [{"type": way, "button": 0} for way in ("pointerDown", "pointerUp")]
        await self.act(
            [first, down, *rest, up], type="pointer", parameters={"pointerType": "touch"}
        )

    async def resize(self, width, height):
        viewport = {"width": width, "height": height}
        await self.send("browsingContext.setViewport", context=self.context, viewport=viewport)

    async def screenshot(self):
        method = "browsingContext.captureScreenshot"
        return b64decode((await self.send(method, context=self.context, origin="document"))["data"])


@asynccontextmanager
async def chromium_tabs():
    """Give a function whose result is a new tab, for `async with`."""

    @asynccontextmanager
    async def new_tab():
        async with await browser.new_page() as page:
            tab = ChromiumTab(page)
            await page.route(re.compile("^https:"), tab.answer)
            yield tab

    async with chromium() as browser:
        yield new_tab


@asynccontextmanager
async def firefox_tabs():
    """The same in Firefox, which is told not to take HEVC from the system's FFmpeg."""
    replies, numbers, tabs, tasks = {}, count(), {}, []

    async def send(method, **params):
        reply = replies[number := next(numbers)] = asyncio.get_running_loop().create_future()
        await socket.send_json({"id": number, "method": method, "params": params})
        message = await asyncio.wait_for(asyncio.shield(reply), PATIENCE)
        if "error" in message:
            raise RuntimeError(f"{message['error']}: {message['message']}")
        return message["result"]

    async def receive():
        async for frame in socket:
            if "id" in (message := frame.json()):
                replies.pop(message["id"]).set_result(message)
                continue
            event = message["params"]
            if tab := tabs.get(event.get("source", event).get("context")):
                tasks.append(asyncio.create_task(tab.hear(message["method"], event)))

    @asynccontextmanager
    async def new_tab():
        context = (await send("browsingContext.create", type="tab"))["context"]
        tab = tabs[context] = FirefoxTab(send, context)
        patterns = [{"type": "pattern", "protocol": "https"}]
        where = {"phases": ["beforeRequestSent"], "urlPatterns": patterns, "contexts": [context]}
        await send("network.addIntercept", **where)
        try:
            yield tab
        finally:
            await send("browsingContext.close", context=context)

    def port():
        try:
            return json.loads(Path(home, "WebDriverBiDiServer.json").read_text())["ws_port"]
        except (OSError, ValueError):
            return None

    async with listening(web.Application(), "0") as proxy, aiohttp.ClientSession() as client:
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home,
            viewing.firefox(
                home, proxy, "--remote-debugging-port=0", preferences={"media.hevc.enabled": False}
            ),
        ):
            url = f"ws://127.0.0.1:{await eventually(port, PATIENCE)}/session"
            async with client.ws_connect(url, max_msg_size=0) as socket:
                tasks.append(asyncio.create_task(receive()))
                try:
                    await send("session.new", capabilities={})
                    events = ["log.entryAdded", "network.beforeRequestSent"]
                    await send("session.subscribe", events=events)
                    yield new_tab
                finally:
                    for task in tasks:
                        task.cancel()
                    await asyncio.gather(*tasks, return_exceptions=True)
