"""The origin over TLS."""

import asyncio
import signal
import ssl
from asyncio.subprocess import PIPE
from contextlib import suppress

import aiohttp
import pytest
from cryptography.hazmat.primitives import serialization
from yarl import URL

from packager.cli import main
from packager.errors import UsageError
from packager.origin.listen import listening
from packager.origin.preview.routes import folder_application
from packager.origin.tls import Certificate
from tests.support.live import eventually
from tests.support.output import COMMAND
from tests.support.tls import certificate


async def fetch(url, trusted):
    """Return the body, or None if the server has another certificate."""
    context = ssl.create_default_context(cafile=trusted)
    with suppress(aiohttp.ClientConnectorCertificateError):
        async with aiohttp.ClientSession() as client, client.get(url, ssl=context) as response:
            return await response.read()


async def test_a_signal_renews_the_certificate_and_a_wrong_one_is_refused(tmp_path):
    old, new, used = certificate(tmp_path / "old"), certificate(tmp_path / "new"), tmp_path / "used"
    used.write_bytes(old.read_bytes())
    (tmp_path / "master.m3u8").touch()
    (tmp_path / "1.m4s").write_bytes(body := bytes(range(256)) * 9000)
    words = [*COMMAND, "serve", tmp_path, "--listen", "0", "--certificate", used]
    server = await asyncio.create_subprocess_exec(*words, stdout=PIPE, stderr=PIPE)
    try:
        async with asyncio.timeout(120):
            url = (await server.stdout.readline()).decode().strip() + "1.m4s"
            assert url.startswith("https://") and await fetch(url, new) is None
            used.write_bytes(b"")
            server.send_signal(signal.SIGHUP)
            assert b"the old certificate stays in use" in await server.stderr.readline()
            assert await fetch(url, old) == body
            used.write_bytes(new.read_bytes())
            server.send_signal(signal.SIGHUP)
            assert await eventually(lambda: fetch(url, new), 60) == body
            server.terminate()
            assert await server.communicate() == (b"", b"")
    finally:
        if server.returncode is None:
            server.kill()
            await server.wait()


@pytest.mark.parametrize("sent", [b"", b"\x16\3\1\2\0", b"GET / HTTP/1.1\r\n\r\n"])
async def test_a_failed_handshake_gives_up_its_place(sent, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("packager.origin.connections.connection_limit", lambda: 1)
    monkeypatch.setattr("packager.origin.connections.HALF_SENT", 0.1)
    tls = Certificate(certificate(tmp_path / "own")).context
    async with asyncio.timeout(30), listening(folder_application(tmp_path), "0", tls) as url:
        for _ in range(2):
            reader, writer = await asyncio.open_connection("127.0.0.1", URL(url).port)
            writer.write(sent)
            with suppress(ConnectionError):
                assert b"HTTP" not in await reader.read()
            writer.close()
    assert all("take turns" in message for message in caplog.messages)


@pytest.mark.parametrize(
    ("chain", "key", "message"),
    [
        ("absent", "own", "cannot read the certificate .*absent: No such file"),
        ("own", "absent", "cannot read the private key"),
        ("key", "own", "key has no certificate in PEM form"),
        ("chain", None, "chain has no private key in PEM form"),
        ("chain", "other", "the key is not that of the first certificate"),
        ("chain", "locked", "has a passphrase"),
        ("damaged", "key", "one of them is damaged"),
    ],
)
def test_wrong_files_are_explained(chain, key, message, tmp_path):
    own = certificate(tmp_path / "own").read_bytes()
    certificate(tmp_path / "other")
    at = own.index(b"-----BEGIN PRIVATE")
    locked = serialization.load_pem_private_key(own[at:], None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"word"),
    )
    files = {"chain": own[:at], "key": own[at:], "locked": locked, "damaged": own[:99]}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    assert Certificate(tmp_path / "chain", tmp_path / "key").context
    with pytest.raises(UsageError, match=message):
        Certificate(tmp_path / chain, key and tmp_path / key)


def test_a_flag_that_would_do_nothing_is_refused(tmp_path, capsys):
    assert main(["serve", str(tmp_path), "--private-key", "key"]) == 2
    assert main(["live", "-", "-o", str(tmp_path), "--certificate", "chain"]) == 2
    errors = capsys.readouterr().err
    assert "needs --certificate" in errors and "needs --listen" in errors
