"""The files of one folder, and nothing else."""

import asyncio
from pathlib import Path

from aiohttp import web

from packager.origin.headers import headers_for, preflight, refusal, wants_gzip
from packager.origin.page import page_response


def is_public(name: str) -> bool:
    """Whether a decoded name may be served. State and unfinished files have hidden names."""
    plain = all(part and not part.startswith(".") for part in name.split("/"))
    return plain and "\\" not in name and "\0" not in name


def _locate(root: Path, name: str) -> Path | None:
    try:
        root = root.resolve(strict=True)
        path = (root / name).resolve(strict=True)
        # A link is judged by where it leads, too.
        return path if is_public(path.relative_to(root).as_posix()) and path.is_file() else None
    except (OSError, ValueError, RuntimeError):  # the last is a loop of links, before Python 3.13
        return None


async def file_response(
    request: web.Request, root: Path, name: str, *, cache: str = "no-cache"
) -> web.StreamResponse:
    """Answer GET or HEAD for a file below `root`, with ranges and validators, or else with 404.

    By default caches must ask again each time, as packaging anew reuses the names.
    """
    path = await asyncio.to_thread(_locate, root, name) if is_public(name) else None
    if path is None:
        return refusal(404, "not found")
    response = web.FileResponse(path, headers=headers_for(name, cache))
    if wants_gzip(request, name) and request.method == "GET":
        response.enable_compression(web.ContentCoding.gzip)
    return response


def folder_application(root: Path) -> web.Application:
    """Return an application that serves a folder, with the preview page in front."""

    async def get(request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        return await file_response(request, root, name) if name else page_response()

    application = web.Application()
    application.add_routes([web.get("/{name:.*}", get), web.options("/{name:.*}", preflight)])
    return application
