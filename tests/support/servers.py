"""Places to upload to, all on loopback: moto, nginx, and a server whose faults a test sets."""

import asyncio
import logging
import os
import socket
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager
from functools import cache
from types import SimpleNamespace

from aiohttp import web

from packager.origin.listen import listening
from tests.support.live import free_port
from tests.support.shared import tool


def aim_s3_at(endpoint, monkeypatch):
    """Leave a client no other endpoint, no real credentials, and no metadata service to ask."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "AZURE_", "GOOGLE_")):
            monkeypatch.delenv(name)
    for name, value in {
        "ENDPOINT_URL": endpoint,
        "METADATA_ENDPOINT": endpoint,
        "EC2_METADATA_DISABLED": "true",
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy-secret",
        "REGION": "us-east-1",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)


@cache
def _moto():
    """One server lasts as long as the tests, on a daemon thread."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    return f"http://127.0.0.1:{server.get_host_and_port()[1]}"


class Bucket:
    """A new bucket of moto, as boto3 sees it."""

    def __init__(self, monkeypatch):
        import boto3

        aim_s3_at(_moto(), monkeypatch)
        self.client = boto3.Session().client("s3", endpoint_url=_moto())
        self.name = f"media-{os.urandom(4).hex()}"
        self.url = f"s3://{self.name}"
        self.client.create_bucket(Bucket=self.name)

    def put(self, key, data):
        self.client.put_object(Bucket=self.name, Key=key, Body=data)
        return f"{self.url}/{key}"

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)

    def tree(self, prefix=""):
        listed = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix).get("Contents", [])
        return {o["Key"][len(prefix) :]: self.get(o["Key"])["Body"].read() for o in listed}


def wait_until(condition, seconds=60):
    """Return the first true value of a function."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, directives="", tls=False):
    """Give the `url` of a WebDAV server, its `root`, and its `log` of requests."""
    port, root, log = free_port(), folder / "www", folder / "access.log"
    root.mkdir()
    temporary = "".join(
        f"{kind}_temp_path {folder}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {folder}/nginx.pid; error_log {folder}/error.log;
        user root; events {{}}
        http {{
            {temporary}
            log_format short '$request_method $uri $status $http_transfer_encoding';
            server {{
                listen 127.0.0.1:{port} {"ssl" * tls}; root {root}; access_log {log} short;
                dav_methods PUT DELETE; create_full_put_path on; client_max_body_size 0;
                {directives}
            }}
        }}""")
    command = [tool("nginx"), "-p", folder, "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_listening(port))
            assert process.poll() is None
            yield SimpleNamespace(url=f"http{'s' * tls}://127.0.0.1:{port}", root=root, log=log)
        finally:
            process.kill()


class Receiver:
    """Passes PUT, GET and DELETE on to a sink, and keeps what is posted.

    `fault` is given each request, and returns a status, a response, "hang", or None for no fault.
    """

    def __init__(self, sink):
        self.sink = sink
        self.fault = lambda request: None
        self.requests = []
        self.posted = []
        self.busy = self.most_busy = 0
        self.receiving = {}  # the bytes so far of each body that is not yet whole
        self.released = asyncio.Event()

    async def respond(self, request):
        self.requests.append(request)
        name, fault = request.match_info["name"], self.fault(request)
        if fault == "hang":
            await self.released.wait()
            fault = 503
        if fault is not None:
            text = f"<Code>Refused</Code> {request.url} {dict(request.headers)}"
            return web.Response(status=fault, text=text) if isinstance(fault, int) else fault
        if request.method in ("GET", "HEAD"):
            data = await self.sink.get(name)
            return web.Response(status=404) if data is None else web.Response(body=data)
        if request.method == "DELETE":
            await self.sink.delete(name)
            return web.Response(status=204)
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        try:
            body = self.receiving[name] = bytearray()
            async for block in request.content.iter_any():
                body += block
            await asyncio.sleep(0.002)
        except ConnectionError:
            return web.Response(status=400)
        finally:
            self.busy -= 1
            self.receiving.pop(name, None)
        if request.method == "POST":
            self.posted.append((name, bytes(body)))
        else:
            await self.sink.put(name, [body])
        return web.Response(status=200, headers={"ETag": '"1"'})

    def asked(self, method, ending=""):
        return [r for r in self.requests if r.method == method and r.path.endswith(ending)]


@asynccontextmanager
async def receiver(sink):
    """Give a Receiver with its `url`."""
    server, application = Receiver(sink), web.Application()
    application.router.add_route("*", "/in/{name:.*}", server.respond)
    async with listening(application, "0") as url:
        server.endpoint, server.url = url.rstrip("/"), f"{url}in"
        try:
            yield server
        finally:
            server.released.set()
