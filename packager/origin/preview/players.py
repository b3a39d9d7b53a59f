"""Where the page gets the players, whose code is no part of this project."""

import os
from functools import cache
from pathlib import Path
from typing import Final, NamedTuple

from packager.origin.files import file_response
from packager.origin.messages import Request, Response, refusal

#: The page asks for a player's script at its own URL, with this in the query.
PLAYER: Final = "cmafpack-player"


class Player(NamedTuple):
    """A script in an npm package, with the version that the tests drive."""

    package: str
    version: str
    script: str
    integrity: str

    @property
    def url(self) -> str:
        """Where a public CDN has it."""
        return f"https://cdn.jsdelivr.net/npm/{self.package}@{self.version}/{self.script}"


PLAYERS: Final = {
    "hls.js": Player(
        "hls.js",
        "1.7.5",
        "dist/hls.min.js",
        "sha384-OYXwUsBNRex9vwWB4Qxhv5BJQXmysScivKT6Q/AC3xiCOcczxtUcVMrTZ4DbM7M2",
    ),
    "dash.js": Player(
        "dashjs",
        "5.3.0",
        "dist/modern/umd/dash.all.min.js",
        "sha384-zJdwI0qToBQJPUcEHqnveWGDxsPJoRq2tZW+SlOnDIWJHSaTxGGWj511YXK2U1li",
    ),
    "shaka": Player(
        "shaka-player",
        "5.2.12",
        "dist/shaka-player.compiled.js",
        "sha384-dC+HTy8lAr0Y9PZngIX8OfKQQ3JnR04Xs2ut3jQ1jxUXT1TZ23BTbPbTjM2cj4H0",
    ),
}


def local_scripts() -> dict[str, Path]:
    """Return the scripts in the node_modules that CMAFPACK_PLAYERS names, or else in this one."""
    return _scripts_in(os.environ.get("CMAFPACK_PLAYERS") or "node_modules")


@cache
def _scripts_in(folder: str) -> dict[str, Path]:
    paths = {name: Path(folder, p.package, p.script) for name, p in PLAYERS.items()}
    return {name: path.resolve() for name, path in paths.items() if os.path.isfile(path)}


async def player_response(request: Request) -> Response:
    """Return the script that a page asks for."""
    if not (path := local_scripts().get(request.query[PLAYER])):
        return refusal(404, "that player is not installed")
    response = await file_response(request, path.parent, path.name)
    if response.status == 200:
        response.headers["Content-Type"] = "text/javascript; charset=utf-8"
    return response
