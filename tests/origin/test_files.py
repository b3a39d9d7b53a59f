"""Serving a folder: ranges, headers, and staying inside it."""

import os
import random

import aiohttp
import pytest
from yarl import URL

from packager.sinks.content import cache_control, media_type
from tests.support.browser import served

DATA = bytes(range(256))


@pytest.fixture
async def ask(tmp_path):
    """Give a function that sends a path as it is spelt, and returns the response and its body."""
    root = tmp_path / "out"
    (root / "video1").mkdir(parents=True)
    for name in ("video1/1.m4s", "a b%é.m4s", ".state", "video1/.2.m4s.part", "../secret"):
        (root / name).write_bytes(DATA)
    links = {"out": "../secret", "up": "..", "state": ".state", "loop": "loop", "in": "video1"}
    for name, target in links.items():
        (root / name).symlink_to(target)
    os.mkfifo(root / "pipe")
    async with served(root) as url, aiohttp.ClientSession() as client:

        async def send(path, method="GET", **headers):
            target = URL(url + path, encoded=True)
            async with client.request(method, target, headers=headers) as response:
                return response, await response.read()

        yield send


@pytest.mark.parametrize("path", ["video1/1.m4s", "in/1.m4s", "a%20b%25%C3%A9.m4s?session=1"])
async def test_a_file_is_served_to_any_site(ask, path):
    response, body = await ask(path)
    assert (response.status, body, response.content_type) == (200, DATA, "video/iso.segment")
    assert response.headers["Access-Control-Allow-Origin"] == "*"
    assert "Content-Range" in response.headers["Access-Control-Expose-Headers"]


@pytest.mark.parametrize(
    ("asked", "first", "last"),
    [("0-0", 0, 0), ("10-19", 10, 19), ("250-", 250, 255), ("-6", 250, 255), ("9-999", 9, 255)],
)
async def test_ranges_follow_rfc_9110_14_1_2(ask, asked, first, last):
    response, body = await ask("video1/1.m4s", Range=f"bytes={asked}")
    assert (response.status, body) == (206, DATA[first : last + 1])
    assert response.headers["Content-Range"] == f"bytes {first}-{last}/256"


async def test_a_range_past_the_end_is_refused(ask):
    response, _ = await ask("video1/1.m4s", Range="bytes=256-")
    assert (response.status, response.headers["Content-Range"]) == (416, "bytes */256")


async def test_head_gives_the_size(ask):
    response, body = await ask("video1/1.m4s", "HEAD")
    assert (response.status, response.content_length, body) == (200, 256, b"")


async def test_a_cache_learns_that_a_file_was_packaged_anew(ask, tmp_path):
    response, _ = await ask("video1/1.m4s")
    assert response.headers["Cache-Control"] == "no-cache"
    condition = {"If-None-Match": response.headers["ETag"]}
    assert (await ask("video1/1.m4s", **condition))[0].status == 304
    (tmp_path / "out/video1/1.m4s").write_bytes(b"new")
    assert (await ask("video1/1.m4s", **condition))[1] == b"new"


async def test_conditions_follow_rfc_9110_13(ask):
    headers = (await ask("video1/1.m4s"))[0].headers
    tag, date, long_ago = headers["ETag"], headers["Last-Modified"], "Sat, 01 Jan 2000 00:00:00 GMT"
    for condition, status in (
        ({"If-None-Match": f'"other", W/{tag}'}, 304),
        ({"If-None-Match": '"other"', "If-Modified-Since": date}, 200),
        ({"If-Modified-Since": date}, 304),
        ({"If-Modified-Since": long_ago}, 200),
        ({"If-Modified-Since": "yesterday"}, 200),
        ({"If-Match": tag}, 200),
        ({"If-Match": f"W/{tag}"}, 412),
        ({"If-Unmodified-Since": date}, 200),
        ({"If-Unmodified-Since": long_ago}, 412),
        ({"Range": "bytes=1-2", "If-Range": tag}, 206),
        ({"Range": "bytes=1-2", "If-Range": date}, 206),
        ({"Range": "bytes=1-2", "If-Range": '"other"'}, 200),
        ({"Range": "bytes=2-1"}, 200),
        ({"Range": "bytes=-0"}, 416),
    ):
        assert (await ask("video1/1.m4s", **condition))[0].status == status, condition


async def test_a_large_file_and_an_empty_one_arrive_whole(ask, tmp_path):
    data = random.Random(1).randbytes(1_000_003)
    (tmp_path / "out/large.mp4").write_bytes(data)
    (tmp_path / "out/empty.vtt").touch()
    assert (await ask("large.mp4"))[1] == data
    assert (await ask("large.mp4", Range="bytes=7-600000"))[1] == data[7:600001]
    assert (await ask("large.mp4", "HEAD"))[0].content_length == len(data)
    response, body = await ask("empty.vtt")
    assert (response.status, body) == (200, b"")


async def test_two_versions_of_a_file_are_never_joined(tmp_path):
    with (tmp_path / "large.mp4").open("wb") as large:
        large.truncate(1 << 28)
    async with served(tmp_path) as url, aiohttp.request("GET", f"{url}large.mp4") as response:
        os.utime(tmp_path / "large.mp4", (1, 1))
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()


async def test_preflight_allows_any_header_but_no_writing(ask):
    response, _ = await ask("video1/1.m4s", "OPTIONS")
    assert (response.status, response.headers["Access-Control-Allow-Headers"]) == (204, "*")
    for method in ("PUT", "DELETE"):
        assert (await ask("video1/1.m4s", method))[0].status == 405


async def test_nothing_else_is_served(ask, tmp_path):
    outside = ["../secret", "%2e%2e/secret", "..%2fsecret", "..%5csecret", "out", "up/secret"]
    absolute = [f"{tmp_path}/secret", f"%2f{str(tmp_path)[1:]}/secret"]
    hidden = [".state", "%2estate", "video1/.2.m4s.part", "state"]
    no_files = ["video1", "video1/", "video1/1.m4s/", "pipe", "loop", "a%00", "%ff", "x" * 5000]
    for path in (*outside, *absolute, *hidden, *no_files):
        response, body = await ask(path)
        assert (response.status, body) == (404, b"not found\n"), path
        assert response.headers["Access-Control-Allow-Origin"] == "*"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("manifest.mpd", "application/dash+xml"),
        ("video1/media.m3u8", "application/vnd.apple.mpegurl"),
        ("MOVIE.MP4", "video/mp4"),
        ("audio12/init.mp4", "audio/mp4"),
        ("text1/media.mp4", "application/mp4"),
        ("text1/1.vtt", "text/vtt; charset=utf-8"),
        ("notes", "application/octet-stream"),
    ],
)
def test_media_types(name, expected):
    assert media_type(name) == expected


def test_cache_control():
    assert cache_control(0) == "no-cache"
    assert cache_control(2) == "public, max-age=2"
