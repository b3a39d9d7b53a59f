"""What `cmafpack serve` answers: a folder's files, with a page for each title and MP4 file."""

from pathlib import Path
from stat import S_ISDIR

from aiohttp import web

from packager.manifests.listing import without_base
from packager.origin.application import aiohttp_application
from packager.origin.cors import with_cors
from packager.origin.files import file_response, is_public, locate, version_of
from packager.origin.headers import headers_for
from packager.origin.messages import Request, Response, redirect_to_folder, refusal
from packager.origin.preview.catalogue import MOVIES, titles_in
from packager.origin.preview.movie import TRACKS, tracks_of
from packager.origin.preview.page import LOCAL, file_page_response, list_response, page_response
from packager.origin.preview.players import PLAYER, player_response
from packager.origin.turns import in_thread
from packager.sinks.folder import naming_of_folder


def folder_application(root: Path) -> web.Application:
    """Return an application that serves a folder, or one MP4 file and nothing beside it."""
    alone = ""
    if root.is_file():
        root, alone = root.resolve().parent, root.resolve().name

    async def respond(request: Request) -> Response:
        path = request.path
        if alone and path not in ("", alone):
            return refusal(404, "not found")
        if not path or path.endswith("/"):
            if PLAYER in request.query:
                return await player_response(request)
            return await in_thread(_page, request, root, alone or path[:-1], bool(alone))
        if LOCAL in request.query and (response := await in_thread(_local_manifest, root, path)):
            return response
        response = await file_response(request, root, path)
        folder = await in_thread(_folder, root, path) if response.status == 404 else None
        if folder and await in_thread(titles_in, folder) != []:
            return redirect_to_folder(request)
        return response

    return aiohttp_application(with_cors(respond))


def _folder(root: Path, name: str) -> Path | None:
    found = locate(root, name, S_ISDIR) if is_public(name) else None
    return found[0] if found else None


def _page(request: Request, root: Path, name: str, alone: bool) -> Response:
    if found := (alone or name.lower().endswith(MOVIES)) and is_public(name) and locate(root, name):
        path, version = found[0], version_of(found[1])
        if TRACKS in request.query:
            return Response(200, headers_for("tracks.json"), tracks_of(path, version))
        return file_page_response(name if alone else f"../{Path(name).name}", version)
    if folder := _folder(root, name) if request.path or alone else root:
        if titles := titles_in(folder):
            return list_response([each for each in titles if _is_served(root, name, each)])
        if titles is None or not name:  # the root waits for what is to come
            return page_response(naming_of_folder(folder))
    return refusal(404, "not found")


def _is_served(root: Path, folder: str, title: str) -> bool:
    """A file may be a link that leads outside."""
    return bool(locate(root, f"./{folder}/{title}", bool))


def _local_manifest(root: Path, name: str) -> Response | None:
    if not (found := is_public(name) and locate(root, name)):
        return None
    path, status = found
    naming = naming_of_folder(path.parent)
    if path.name not in naming.at_the_top:
        return None
    headers = headers_for(name) | {"ETag": f'"{version_of(status)}"'}
    return Response(200, headers, without_base(path.read_bytes(), naming))
