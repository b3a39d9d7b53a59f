"""The preview page. It learns all that it shows from the playlists that lie beside it."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Final

from packager.origin.headers import headers_for
from packager.origin.messages import Response
from packager.presentation.names import Naming

#: With this in its query, a multivariant playlist comes without its base URL. The page so plays the
#: files that are here.
LOCAL: Final = "cmafpack-local"


def _read(*names: str) -> str:
    folder = files("packager.origin")
    return "".join(folder.joinpath(name).read_text(encoding="utf-8") for name in names)


def _allowed(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


@cache
def _page() -> tuple[bytes, str]:
    """Return the page in one piece, and a policy that lets nothing else run or be fetched."""
    style, script = _read("page.css"), _read("playlists.js", "plot.js", "page.js")
    page = _read("page.html").replace("<style>", f"<style>{style}")
    page = page.replace("<script>", f"<script>{script}")
    policy = (
        "default-src 'none'; connect-src 'self'; media-src 'self' blob:; img-src data:; "
        f"style-src {_allowed(style)}; script-src {_allowed(script)}"
    )
    return page.encode(), policy


def page_response(naming: Naming) -> Response:
    """Return the page. Serve it at the URL of a presentation's folder, which ends in a slash."""
    page, policy = _page()
    headers = {**headers_for("page.html"), "Content-Security-Policy": policy}
    links = "".join(f'<a href="{name}">{name}</a>' for name in naming.at_the_top)
    local = LOCAL * bool(naming.base_url)
    nav = f'<nav data-master="{naming.master}" data-mpd="{naming.mpd}" data-local="{local}">'
    return Response(200, headers, page.replace(b"<nav>", (nav + links).encode(), 1))
