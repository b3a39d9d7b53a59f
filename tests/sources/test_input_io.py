"""Containers on a pipe and from a server, and what they may refer to."""

import asyncio
import gc
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import packager
from packager.sources.input_io import InputIO
from packager.sources.opening import Request, open_source
from tests.support.presentation import COMMAND, assert_same, clip, ffmpeg, run, stored

FORMATS = {
    "in.ts": "",
    "in.m2ts": "",
    "in.flv": "",
    "in.mkv": "",
    "moov-last.mp4": "",
    "moov-first.mp4": "-movflags faststart",
    "cmaf.mp4": "-movflags cmaf+frag_keyframe",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    source = clip(folder / "whole.mkv", 3, "-qp 4")
    for name, options in FORMATS.items():
        ffmpeg("-i", source, "-c copy", options, folder / name)
    return folder


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.path.endswith(".mp4"):
            self.send_range()
        else:
            super().do_GET()

    def send_range(self):
        with open(self.translate_path(self.path), "rb") as file:
            data = file.read()
        start = int(self.headers.get("Range", "bytes=0-")[6:].partition("-")[0])
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{len(data) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(data) - start))
        self.end_headers()
        self.wfile.write(data[start:])

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.handle_error = lambda *_: None  # a client may hang up
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()


@pytest.mark.parametrize("name", FORMATS)
def test_a_pipe_and_a_url_give_what_the_file_gives(folder, name, tmp_path):
    run(folder / name, tmp_path / "file")
    assert_same(folder / name, tmp_path / "file")
    command = [*COMMAND, "-", "-o", tmp_path / "pipe"]
    subprocess.run(command, input=(folder / name).read_bytes(), check=True, timeout=60)
    with serving(folder) as url:
        run(f"{url}/{name}", tmp_path / "url")
    assert stored(tmp_path / "pipe") == stored(tmp_path / "url") == stored(tmp_path / "file")


@pytest.mark.parametrize("name", ["in.ts", "in.flv"])
def test_a_stream_from_a_url_skips_ffmpegs_parsers(folder, name):
    with serving(folder) as url:
        input_io = InputIO(Request(f"{url}/{name}", list), lambda: False)
        input_io.open(None)
        input_io.close()
    assert input_io.skips_parsers


def test_a_connection_that_falls_silent_is_an_error(folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server, ExitStack() as opened:

        def send():
            opened.enter_context(server.accept()[0]).sendall((folder / "in.ts").read_bytes()[:9400])

        server.settimeout(30)
        thread = threading.Thread(target=send)
        thread.start()
        with pytest.raises(packager.InputError, match="no data came in time"):
            run(f"tcp://127.0.0.1:{server.getsockname()[1]}", tmp_path, input_timeout=0.3)
        thread.join()


async def test_a_cancelled_open_leaves_nothing_to_log(caplog):
    """The demuxer fails after the cancellation, when the server hangs up."""
    connected = asyncio.Queue()
    server = await asyncio.start_server(lambda _, writer: connected.put_nowait(writer), "127.0.0.1")
    async with server, asyncio.timeout(30):
        url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        task = asyncio.create_task(open_source(Request(url, list)))
        writer = await connected.get()
        task.cancel()
        writer.close()
        await asyncio.wait([task])
    assert task.cancelled()
    del task
    gc.collect()
    assert not caplog.records


def media_playlist(uri):
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{uri}\n#EXT-X-ENDLIST\n"


def test_a_playlist_from_the_network_is_followed(folder, tmp_path):
    (folder / "fine.m3u8").write_text(media_playlist("in.ts"))
    with serving(folder) as url:
        run(f"{url}/fine.m3u8", tmp_path)
    assert_same(folder / "in.ts", tmp_path)


@pytest.mark.parametrize("prefix", ["file://", "file:", "crypto+file:", "concat:", "subfile:"])
def test_a_playlist_from_the_network_cannot_name_a_local_file(folder, prefix, tmp_path):
    (folder / "local.m3u8").write_text(media_playlist(f"{prefix}{folder / 'in.ts'}"))
    with serving(folder) as url, pytest.raises(packager.InputError):
        run(f"{url}/local.m3u8", tmp_path)
    assert not stored(tmp_path)


def test_a_missing_url_is_named_without_its_password(folder, tmp_path):
    with serving(folder) as url, pytest.raises(packager.InputError, match="404") as caught:
        run(url.replace("//", "//me:secret@") + "/none.ts", tmp_path)
    assert "secret" not in str(caught.value)
