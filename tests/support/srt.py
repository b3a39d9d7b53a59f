"""srt-live-transmit behind a relay that can lose packets, and a film for it to send."""

import asyncio
import io
import re
import socket
import subprocess
from contextlib import asynccontextmanager
from functools import cache
from hashlib import md5

import av

from tests.support.live import eventually
from tests.support.shared import tool

PASSPHRASE = "s3cret-passphrase"
PACKET = 1316
NULL = b"\x47\x1f\xff\x10" + bytes(184)
LOOPBACK = "127.0.0.1"


@cache
def film():
    """Return 50 frames in MPEG-TS. Null packets fill up the last of SRT's."""
    words = "-v error -f lavfi -i testsrc2=160x90:25:d=2 -c:v libx264 -crf 35 -g 25"
    command = [tool("ffmpeg"), *words.split(), "-f", "mpegts", "-"]
    data = subprocess.run(command, check=True, capture_output=True, timeout=120).stdout
    return data + NULL * (-len(data) % PACKET // 188)


def pictures(data):
    with av.open(io.BytesIO(data)) as container:
        return [md5(frame.to_ndarray().tobytes()).digest() for frame in container.decode(video=0)]


def pictures_in(out):
    playlist = out / "video1/media.m3u8"
    names = re.findall(r'(?m)^(?:#EXT-X-MAP:URI=")?([^#"\n]+)', playlist.read_text())
    return pictures(b"".join(playlist.with_name(name).read_bytes() for name in names))


async def logged(caplog, pattern):
    return await eventually(lambda: re.search(pattern, caplog.text))


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


class Relay(asyncio.DatagramProtocol):
    """Stands before a listener. It loses some data packets for good, and counts those ACKed."""

    def lead_to(self, port, lose):
        self.listener, self.lose = (LOOPBACK, port), lose
        self.caller = self.first = None
        self.acknowledged = 0

    def connection_made(self, transport):
        self.transport, self.port = transport, transport.get_extra_info("sockname")[1]

    def datagram_received(self, data, sender):
        if data[0] < 0x80:
            self.first = int.from_bytes(data[:4]) if self.first is None else self.first
            if self.place(data[:4]) in self.lose:
                return
        elif data[:2] == b"\x80\x02" and self.first is not None:
            self.acknowledged = self.place(data[16:20])
        if sender != self.listener:
            self.caller = sender
        self.transport.sendto(data, self.caller if sender == self.listener else self.listener)

    def place(self, number):
        return (int.from_bytes(number) - self.first) % (1 << 31)


class Transmitter:
    def __init__(self, process, relay):
        self.process, self.relay = process, relay
        self.url = f"srt://{LOOPBACK}:{relay.port}"

    async def says(self, pattern):
        while not re.search(pattern, line := await self.process.stdout.readline()):
            assert line, "srt-live-transmit has ended"

    async def send(self, data):
        """Return once libsrt on our side has it all. Null packets push it through stdio."""
        await self.says(rb"target connect")
        self.process.stdin.write(data + NULL * 7 * 8)
        await eventually(lambda: self.relay.acknowledged >= len(data) // PACKET)
        self.process.stdin.close()
        self.process.terminate()
        await self.process.wait()


@asynccontextmanager
async def transmitting(query="", *, to=None, after=None, lose=()):
    """Call `to`, or else listen at `url`, which is that of any sender it is `after`."""
    port = int(to.rpartition(":")[2]) if to else free_udp_port()
    relay = after.relay if after else Relay()
    relay.lead_to(port, lose)
    if not after:
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: relay, (LOOPBACK, 0))
    where = f"{relay.port}?mode=caller" if to else f"{port}?mode=listener"
    url = f"srt://{LOOPBACK}:{where}&conntimeo=30000&snddropdelay=-1&{query}".rstrip("&")
    words = f"-v -a:no -buffering:1 -chunk:{PACKET} file://con".split()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = await asyncio.create_subprocess_exec(tool("srt-live-transmit"), *words, url, **pipes)
    try:
        async with asyncio.timeout(120):
            yield Transmitter(process, relay)
    finally:
        if process.returncode is None:
            process.kill()
        process.stdin.close()
        await process.communicate()
        relay.transport.close()
        await asyncio.sleep(0)
