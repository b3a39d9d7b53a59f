"""`cmafpack serve`, and the address that it listens on."""

import asyncio
import logging
import signal
import socket
import sys
from asyncio.subprocess import PIPE

import aiohttp
import pytest

from packager.cli import main
from packager.errors import UsageError
from packager.origin.listen import parse_address
from tests.support.browser import served


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("8080", "127.0.0.1", 8080),
        (":0", "127.0.0.1", 0),
        ("localhost:65535", "localhost", 65535),
        ("[::1]:80", "::1", 80),
    ],
)
def test_addresses(text, host, port):
    assert parse_address(text) == (host, port)
    assert parse_address(str(parse_address(text))) == (host, port)


@pytest.mark.parametrize("text", ["", "localhost", "::1:80", "[]:80", "65536", "-1", "http://a:1"])
def test_wrong_addresses(text):
    with pytest.raises(UsageError, match="HOST:PORT"):
        parse_address(text)


async def test_the_url_is_logged(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "packager"):
        async with served(tmp_path) as url:
            assert caplog.messages == [f"listening on {url}"]


def test_a_taken_port_is_explained(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", str(tmp_path), "--listen", str(taken.getsockname()[1])]) == 1
    assert "the port is in use" in capsys.readouterr().err


def test_a_missing_folder_is_explained(tmp_path, capsys):
    assert main(["serve", str(tmp_path / "gone"), "--listen", "0"]) == 1
    assert "gone: No such file or directory" in capsys.readouterr().err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_signal_ends_it_though_a_client_has_stopped_reading(tmp_path, number):
    (tmp_path / "master.m3u8").touch()
    with (tmp_path / "large.mp4").open("wb") as large:
        large.truncate(1 << 28)
    command = [sys.executable, "-m", "packager", "serve", tmp_path, "--listen", "0"]
    server = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE)
    try:
        async with asyncio.timeout(30), aiohttp.ClientSession() as client:
            url = (await server.stdout.readline()).decode().strip()
            assert url.startswith("http://127.0.0.1:")
            async with client.get(url + "large.mp4") as response:
                assert response.status == 200
                server.send_signal(number)
                assert await server.communicate() == (b"", b"")
        assert server.returncode == 0
    finally:
        if server.returncode is None:
            server.kill()
            await server.wait()
