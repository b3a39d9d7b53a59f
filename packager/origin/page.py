"""The preview page. It learns all that it shows from the playlists that lie beside it."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from packager.origin.headers import headers_for
from packager.origin.messages import Response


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


def page_response() -> Response:
    """Return the page. Serve it at the URL of a presentation's folder, which ends in a slash."""
    page, policy = _page()
    headers = {**headers_for("page.html"), "Content-Security-Policy": policy}
    return Response(200, headers, page)
