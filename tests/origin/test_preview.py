"""What the server gives the preview page."""

import json
import shutil
from base64 import b64encode
from hashlib import sha384
from html import unescape
from urllib.parse import quote

import aiohttp
import pytest
from yarl import URL

import packager
from packager.origin.preview.players import PLAYERS
from tests.support.browser import player_script, served
from tests.support.shared import ROOT

CLIP = ROOT / "examples" / "clip.h264"


async def get(url, **options):
    async with aiohttp.ClientSession() as client:
        response = await client.get(URL(url, encoded=True), **options)
        return response.status, await response.read(), response.headers


def facts(page):
    return json.loads(unescape(page.decode().split('data-facts="')[1].split('"')[0]))


@pytest.mark.parametrize("name", PLAYERS)
def test_the_pinned_players_are_those_that_the_tests_drive(name):
    player, wanted = PLAYERS[name], json.loads((ROOT / "package.json").read_text())
    assert wanted["devDependencies"][player.package] == player.version
    digest = sha384(player_script(name).read_bytes()).digest()
    assert player.integrity == f"sha384-{b64encode(digest).decode()}"


async def test_a_local_player_is_served_and_no_other_file_beside_it(tmp_path, monkeypatch):
    script = tmp_path / "modules/hls.js/dist/hls.min.js"
    script.parent.mkdir(parents=True)
    script.write_text("// a player")
    monkeypatch.setenv("CMAFPACK_PLAYERS", str(tmp_path / "modules"))
    async with served(script.parent) as url:
        players = facts((await get(url))[1])["players"]
        assert [name for name, each in players.items() if each["here"]] == ["hls.js"]
        status, body, headers = await get(url + "?cmafpack-player=hls.js")
        assert (status, body) == (200, b"// a player") and "javascript" in headers["Content-Type"]
        for name in ("dash.js", "../hls.js", ""):
            assert (await get(f"{url}?cmafpack-player={name}"))[0] == 404


async def test_the_list_has_titles_and_films_and_nothing_hidden_or_outside(tmp_path):
    root = tmp_path / "all"
    await packager.package(CLIP, root / "b/one", profile="on-demand", mpd_name="one.mpd")
    await packager.package(CLIP, tmp_path / "outside.mp4")
    for name in ("A film.MP4", ".hidden.mp4", ".trash/old.mp4", "new/video1/init.mp4"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(tmp_path / "outside.mp4", root / name)
    (root / "link.mp4").symlink_to(tmp_path / "outside.mp4")
    (root / "up").symlink_to(tmp_path)
    async with served(root) as url:
        page = (await get(url))[1].decode()
        links = page.split("<nav")[1].split(">", 1)[1].split("</nav>")[0]
        assert links == '<a href="A%20film.MP4/">A film.MP4</a><a href="b/one/">b/one</a>'
        assert facts((await get(url + "b/one/"))[1])["dash"] == "one.mpd"
        status, _, headers = await get(url + "b/one?x=1", allow_redirects=False)
        assert (status, headers["Location"]) == (302, "./one/?x=1")
        for path in ("link.mp4/", "up/", "up", ".trash/", ".hidden.mp4/", "new/", "b/one/video1"):
            assert (await get(url + path))[0] == 404, path


async def test_a_file_is_served_without_its_neighbours(tmp_path):
    await packager.package(CLIP, film := tmp_path / "a#1.mp4")
    (tmp_path / "notes.txt").write_text("private")
    async with served(film) as url:
        assert facts((await get(url))[1])["file"] == quote(film.name)
        assert (await get(url + quote(film.name)))[1] == film.read_bytes()
        assert (await get(url + "notes.txt"))[0] == 404
        (track,) = json.loads((await get(url + "?cmafpack-tracks"))[1])
        (rows,) = (await packager.inspect(film, samples=True))["tracks"]
        assert [(each["start"], each["seconds"]) for each in track["segments"]] == [
            (start, 2) for start in (0, 2, 4)
        ]
        sizes = [[each["size"] for each in part] for part in (track["segments"], rows["samples"])]
        assert sum(sizes[0]) == sum(sizes[1])
        film.write_bytes(b"not a film")
        assert (await get(url + "?cmafpack-tracks"))[1] == b"[]"
