"""`--hint received`: datagrams from a capture file or from the network go to a `Recorder`."""

import asyncio
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from heapq import merge
from ipaddress import ip_address
from itertools import islice
from typing import Final
from urllib.parse import urlsplit

from packager.diagnostics import logger
from packager.engine.operations import Assemble, SetAside
from packager.engine.report import Report, TrackReport
from packager.errors import InputError, UsageError
from packager.hints.capture import Arrival, CaptureReader, is_capture
from packager.hints.reception import SECOND, Medium, Recorder, paced, read_sdp
from packager.hints.track import HintTrack
from packager.limits import MIB
from packager.options.inputs import Input
from packager.options.table import OPTIONS, Secret, options_of
from packager.pipeline.run import Run
from packager.urls import public_name, scheme_of
from packager.values import as_time
from packager.worker import to_the_end

_BATCH: Final = 1024
#: Datagrams that may wait for a slow output. Any more are lost, as they would be on the network.
_MOST_WAITING: Final = 1 << 16
_KINDS: Final = "a capture, an .sdp or .ts file, or a udp:// or rtp:// address"


async def record(specs: list[Input], run: Run) -> Report:
    """Record the inputs in one file, and close the run."""
    try:
        with ExitStack() as stack:
            reception = _Reception(run, stack)
            await run.worker.run(reception.prepare, specs)
            await run.open()
            return await reception.run()
    finally:
        await run.close()


class _Listener(asyncio.DatagramProtocol):
    def __init__(self, name: tuple[str, int], queue: "asyncio.Queue[Arrival]") -> None:
        self._to = (ip_address(name[0].partition("%")[0]).packed, name[1])
        self._queue = queue
        self.dropped = 0

    def datagram_received(self, data: bytes, _: object) -> None:
        if self._queue.full():
            self.dropped += 1
        else:
            self._queue.put_nowait(Arrival(time.monotonic_ns(), *self._to, data))


class _Reception:
    """One recording."""

    def __init__(self, run: Run, stack: ExitStack) -> None:
        self._run = run
        self._stack = stack
        self._log = run.engine.log.new()
        self._files: list[Iterator[Arrival]] = []
        self._sockets: list[socket.socket] = []
        self._attributes: list[str] = []
        self._media: list[Medium] = []
        self._end: int | None = None  # nanoseconds

    def prepare(self, specs: list[Input]) -> None:
        """Open the files, or else the ports. This blocks."""
        _refuse_options(specs, self._run)
        ports: list[tuple[str, int]] = []
        for spec in specs:
            if not isinstance(spec.location, str) and not hasattr(spec.location, "__fspath__"):
                raise UsageError(f"a recording takes {_KINDS}")
            if spec.end is not None:
                self._end = round(as_time(spec.end, "end") * SECOND)
            if scheme_of(place := str(spec.location)):
                ports += _ports_of(place)
            else:
                self._open(place)
        if self._files and ports:
            raise UsageError("a recording is of files or of the network, and not of both")
        if not self._files:
            ports += [(m.address, port) for m in self._media for port in (m.port, m.control_port)]
            self._sockets = [self._stack.enter_context(_bound(*to)) for to in dict.fromkeys(ports)]

    def _open(self, path: str) -> None:
        self._run.protect(path)
        log = self._run.engine.log.new(path)
        try:
            file = self._stack.enter_context(open(path, "rb"))  # noqa: SIM115
            head = file.read(4)
            if is_capture(head):
                self._files.append(CaptureReader(file.read, log).arrivals(head))
            elif head[:1] == b"G":
                self._files.append(paced(file.read, head, log))
            else:
                data = head + file.read(MIB)
                wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
                text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
                if "v=0" not in text[:1024] and not path.lower().endswith(".sdp"):
                    raise InputError(f"a recording takes {_KINDS}")
                attributes, media = read_sdp(text)
                self._attributes += attributes
                self._media += [medium for medium in media if medium.port]  # 0 turns it off
                if not self._media:
                    raise InputError("all its media have the port 0")
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    async def run(self) -> Report:
        """Record to the end. What came from the network is stored even if this is cancelled."""
        named = [each.getsockname()[1] for each in self._sockets]
        recorder = Recorder(self._attributes, self._media, named, self._log)
        if self._files:
            arrivals = merge(*self._files, key=lambda arrival: arrival.time)
            while await self._run.worker.run(self._feed, recorder, islice(arrivals, _BATCH)):
                await self._set_aside(recorder)
        else:
            try:
                await self._listen(recorder)
            except asyncio.CancelledError:
                if recorder.flows:
                    report = await to_the_end(self._finish(recorder))
                    logger.warning("what has arrived so far is stored in %s", report.output)
                raise
        return await self._finish(recorder)

    def _feed(self, recorder: Recorder, arrivals: Iterator[Arrival]) -> bool:
        """Say whether more may follow."""
        more = False
        for arrival in arrivals:
            if self._end is not None and recorder.since_start(arrival) >= self._end:
                return False
            recorder.add(arrival)
            more = True
        return more

    async def _listen(self, recorder: Recorder) -> None:
        queue: asyncio.Queue[Arrival] = asyncio.Queue(_MOST_WAITING)
        loop, listeners = asyncio.get_running_loop(), []
        for each in self._sockets:
            listeners.append(listener := _Listener(each.getsockname()[:2], queue))
            transport, _ = await loop.create_datagram_endpoint(lambda: listener, sock=each)
            self._stack.callback(transport.close)
            logger.info("recording what arrives at %s port %d", *each.getsockname()[:2])
        patience, due = float(self._run.settings.input_timeout), 0
        while True:
            try:  # BYE may overtake the last packets, which come to another port
                async with asyncio.timeout(0.25 if recorder.has_ended else patience):
                    arrival = await queue.get()
            except TimeoutError:
                if queue.empty():
                    break
                continue
            if not self._feed(recorder, iter([arrival])):
                break
            if recorder.time >= due:
                due = recorder.time + SECOND // 2
                await self._set_aside(recorder)
        if dropped := sum(listener.dropped for listener in listeners):
            self._log.loss(f"{dropped} datagrams were dropped, as the output was too slow")

    async def _set_aside(self, recorder: Recorder, last: bool = False) -> None:
        self._run.publisher.submit([SetAside(key, *each) for key, each in recorder.take(last)])
        await self._run.pause()

    async def _finish(self, recorder: Recorder) -> Report:
        run = self._run
        await self._set_aside(recorder, last=True)
        run.publisher.submit([Assemble(run.target.movie, await run.worker.run(recorder.movie))])
        await run.publisher.finish()
        return replace(run.report(), tracks=tuple(_report(flow.track) for flow in recorder.flows))


def _refuse_options(specs: list[Input], run: Run) -> None:
    """A recording does not look at the media, so few options can have an effect."""
    given = [key for spec in specs for key in options_of(spec) if getattr(spec, key) is not None]
    for key, option in OPTIONS.items():
        value = getattr(run.settings, key)
        is_set = value.value is not None if isinstance(value, Secret) else value != option.default
        given += [key] * (option.in_receipt and is_set)
    if len(set(run.settings.hint)) > 1:
        raise UsageError("the hint 'received' goes with no other")
    for key in given:
        if key not in ("hint", "end", "strict", "single_file"):
            raise UsageError(f"{key} has no effect on a recording of packets; leave it out")


def _ports_of(url: str) -> list[tuple[str, int]]:
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
    except ValueError:
        port = None
    if scheme_of(url) not in ("udp", "rtp"):
        raise UsageError(f"a recording takes {_KINDS}, and not {public_name(url)}")
    if port is None or parts.query:
        raise UsageError(f"{public_name(url)} must be an address and a port, with no query")
    return [(host, port), *[(host, port + 1)] * (parts.scheme == "rtp")]


def _bound(host: str, port: int) -> socket.socket:
    """Return a socket for the datagrams to a local address, or to a multicast group."""
    with ExitStack() as undo:
        try:
            found = socket.getaddrinfo(host or "0.0.0.0", None, type=socket.SOCK_DGRAM)[0]
            bound = undo.enter_context(socket.socket(*found[:3]))
            address = ip_address(str(found[4][0]).partition("%")[0])
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, address.is_multicast)
            bound.bind((found[4][0], port, *found[4][2:]))
            if address.is_multicast:
                v4 = (socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP)
                v6 = (socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP)
                bound.setsockopt(*(v4 if address.version == 4 else v6), address.packed + bytes(4))
        except (OSError, ValueError, OverflowError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot listen at {host} port {port}: {cause}") from None
        undo.pop_all()
    return bound


def _report(track: HintTrack) -> TrackReport:
    seconds = (track.end - (track.start or 0)) / track.header.timescale
    return TrackReport(
        name=f"hint{track.header.track_id}",
        kind="hint",
        codecs=track.entry.kind,
        language=None,
        width=None,
        height=None,
        frame_rate=None,
        sample_rate=None,
        duration=seconds,
        samples=track.packets,
        segments=1,
        size=track.size,
        bitrate=round(8 * track.bytes_sent / max(seconds, 1)),
    )
