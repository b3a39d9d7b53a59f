"""The preview page. It learns what it shows from the manifests that lie beside it."""

import json
from base64 import b64encode
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from html import escape
from importlib.resources import files
from typing import Final
from urllib.parse import quote

from packager.origin.headers import headers_for
from packager.origin.messages import Response
from packager.origin.preview.players import PLAYERS, local_scripts
from packager.presentation.names import Naming

#: With this in its query, a manifest comes without its base URLs. The page so plays the files that
#: are here.
LOCAL: Final = "cmafpack-local"
#: An origin carries this on to segments. The page so passes the cache after a fresh start.
RUN: Final = "cmafpack-run"
_SCRIPTS: Final = {
    "page": ("common", "playlists", "mpd", "files", "plot", "players", "keys", "screen", "page"),
    "list": ("common", "list"),
}


def _read(name: str) -> str:
    return files("packager.origin.preview").joinpath(name).read_text(encoding="utf-8")


def _hash(data: bytes) -> str:
    return b64encode(sha256(data).digest()).decode()


@cache
def _template(name: str) -> tuple[str, str]:
    """Return a page in one piece, and a policy under which only players come from elsewhere."""
    script = "".join(_read(f"{each}.js") for each in _SCRIPTS[name])
    page = _read(f"{name}.html").replace("<style>", f"<style>{_read('page.css')}")
    pinned = " ".join(player.url for player in PLAYERS.values())
    # Players style their subtitles inline, and take a ClearKey licence from a data URL.
    policy = (
        "default-src 'none'; connect-src 'self' data:; media-src 'self' blob:; worker-src blob:; "
        "img-src 'self' data: blob:; style-src 'unsafe-inline'; form-action 'none'; "
        f"script-src 'sha256-{_hash(script.encode())}' 'self' {pinned}"
    )
    return page.replace("<script>", f"<script>{script}"), policy


def _response(name: str, links: Sequence[tuple[str, str]], facts: dict[str, object]) -> Response:
    """A page that is open loads itself again when its ETag changes."""
    page, policy = _template(name)
    tag = f'"{_hash(json.dumps([policy, links, facts]).encode())}"'
    anchors = "".join(
        f'<a href="{quote(path, errors="surrogateescape")}">{escape(text)}</a>'
        for path, text in links
    )
    nav = f'<nav data-facts="{escape(json.dumps(facts | {"tag": tag}))}">{anchors}'
    headers = {"Content-Security-Policy": policy, "Referrer-Policy": "no-referrer", "ETag": tag}
    body = page.replace("<nav>", nav, 1).encode(errors="replace")
    return Response(200, headers_for("page.html") | headers, body)


def page_response(naming: Naming) -> Response:
    """Return the page. Serve it at the URL of a presentation's folder, which ends in a slash."""
    here = local_scripts()
    players = {
        name: {"url": player.url, "integrity": player.integrity, "here": name in here}
        for name, player in PLAYERS.items()
    }
    facts = {"hls": naming.master, "dash": naming.mpd, "local": LOCAL * bool(naming.base_url)}
    links = [(name, name) for name in naming.at_the_top]
    return _response("page", links, {**facts, "players": players})


def file_page_response(path: str, version: str) -> Response:
    """Return the page for an MP4 file, whose `path` is relative to the page."""
    facts: dict[str, object] = {"file": quote(path, errors="surrogateescape"), "version": version}
    return _response("page", [(path, path.removeprefix("../"))], facts)


def list_response(names: Sequence[str]) -> Response:
    """Return a list of titles and MP4 files, each with a link to its page."""
    return _response("list", [(f"{name}/", name) for name in names], {})
