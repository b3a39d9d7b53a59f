"""One RTMP connection as a state machine: a client's bytes in, replies and FLV out.

No error's text holds anything that the client has sent.
"""

from enum import Enum, auto
from struct import pack
from typing import Any, Final

from packager.errors import InputError
from packager.ingest.rtmp import amf, chunks, handshake
from packager.ingest.rtmp.chunks import ChunkReader, Message, chunk
from packager.ingest.rtmp.flv import FlvWriter

#: Bytes after the handshake within which a client must show its key.
OPENING_BYTES: Final = 16 << 10
#: Messages in an aggregate one.
MOST_PARTS: Final = 4096
#: FFmpeg adopts our chunk size, and then sends most frames in one piece.
_CHUNK_SIZE: Final = 1 << 16
#: Bytes that a client may send without an acknowledgement. An encoder that closes its socket with
#: one unread resets the connection, and loses what it had yet to send. So they are kept rare.
_WINDOW: Final = 1 << 30
_STREAM: Final = 1  # the one that createStream gives
_STREAM_BEGIN, _PING, _PONG = b"\0\0", b"\0\6", b"\0\7"
#: Enhanced RTMP's way to say that any codec is passed on, and that there may be several tracks.
_ABILITIES: Final[dict[str, amf.Value]] = {
    "fmsVer": "FMS/3,0,1,123",
    "capabilities": 31,
    "videoFourCcInfoMap": {"*": 4},
    "audioFourCcInfoMap": {"*": 4},
    "capsEx": 2,
}


class State(Enum):
    """Where a connection is. The states come in this order."""

    HANDSHAKE = auto()
    OPENING = auto()
    ASKING = auto()  # it has shown a name and a key, and is not read until `accept`
    PUBLISHING = auto()
    ENDED = auto()


class RtmpSession:
    """Each call may add to `replies` and to `flv`, which the caller empties."""

    def __init__(self) -> None:
        self.state = State.HANDSHAKE
        self.name = self.key = ""
        self.replies = bytearray()
        self.flv = FlvWriter()
        self._greeting = b""
        self._reader = ChunkReader()
        self._app: str | None = None
        self._stream = _STREAM
        self._window = _WINDOW // 2
        self._received = self._acknowledged = 0

    def receive(self, data: bytes) -> None:
        """Take bytes from the client. After an InputError, only `refuse` may follow."""
        self._received += len(data)
        if self.state is State.HANDSHAKE:
            data = self._shake_hands(data)
        if self.state is State.OPENING:
            room = OPENING_BYTES + 1 + 2 * handshake.SIZE - (self._received - len(data))
            self._read(data[:room])
            data = data[room:]
            if data and self.state is State.OPENING:
                raise InputError(f"it showed no stream key within {OPENING_BYTES >> 10} KiB")
        try:
            if self.state is not State.ENDED:
                self._read(data)
        finally:
            self.flv.flush()
        if self.state is State.PUBLISHING and self._received - self._acknowledged >= self._window:
            self._acknowledged = self._received
            self.replies += chunk(chunks.ACKNOWLEDGEMENT, pack(">I", self._received & 0xFFFFFFFF))

    def accept(self) -> None:
        """Tell a client that is asking to go on, and read what it has sent meanwhile."""
        self.state = State.PUBLISHING
        self.replies += chunk(chunks.USER_CONTROL, _STREAM_BEGIN + self._stream.to_bytes(4))
        self._status("status", "NetStream.Publish.Start", "Publishing.")
        self.receive(b"")

    def refuse(self, reason: str) -> None:
        """End, with an error for the client to show."""
        if self._app is not None and self.state is not State.ENDED:
            self._status("error", "NetStream.Publish.Denied", reason[:1000])
        self.state = State.ENDED

    def end(self) -> None:
        """Hear that the client has gone. A frame that it broke off becomes a tag that is cut."""
        if self.state is State.PUBLISHING:
            for cut in [m for m in self._reader.unfinished() if m.kind in chunks.MEDIA][:1]:
                self.flv.add_cut(min(cut.kind, chunks.VIDEO), cut.time, cut.size)
            self.flv.flush()
        self.state = State.ENDED

    def _shake_hands(self, data: bytes) -> bytes:
        """Return what follows C2. That is not checked, as clients differ in what they put there."""
        before, greeting = len(self._greeting), self._greeting + data
        if not handshake.VERSION.startswith(greeting[:1]):
            raise InputError("it speaks TLS" if greeting[0] == 0x16 else "it does not speak RTMP")
        if before <= handshake.SIZE < len(greeting):
            self.replies += handshake.answer(greeting[1 : 1 + handshake.SIZE])
        self._greeting = greeting[: 1 + 2 * handshake.SIZE]
        if len(greeting) > 2 * handshake.SIZE:
            self.state = State.OPENING
        return greeting[len(self._greeting) :]

    def _read(self, data: bytes) -> None:
        self._reader.feed(data)
        messages = self._reader.messages()
        while self.state in (State.OPENING, State.PUBLISHING) and (message := next(messages, None)):
            kind, _, time, _, body = message
            if kind in (chunks.COMMAND, chunks.COMMAND_AMF3):
                self._command(message, amf.decode(_as_amf0(kind, body)))
            elif kind == chunks.WINDOW_SIZE:
                self._window = min(max(int.from_bytes(body[:4]), 1), _WINDOW // 2)
            elif kind == chunks.USER_CONTROL and bytes(body[:2]) == _PING:
                self.replies += chunk(kind, _PONG + body[2:6])
            elif self.state is State.PUBLISHING:
                if kind == chunks.AGGREGATE:
                    self._aggregate(time, memoryview(body))
                else:
                    self._media(kind, time, memoryview(body))

    def _command(self, message: Message, values: list[Any]) -> None:
        name, transaction, properties, argument = [*values, None, None, None, None][:4]
        if not isinstance(transaction, float | int):
            transaction = 0
        if self.state is State.PUBLISHING and name in (
            "FCUnpublish",
            "deleteStream",
            "closeStream",
        ):
            self.state = State.ENDED
        elif self._app is None:
            if name != "connect" or not isinstance(properties, dict):
                raise InputError("its first command is not connect")
            self._connect(transaction, properties)
        elif name == "createStream":
            self._send("_result", transaction, None, _STREAM)
        elif name == "FCPublish":  # some encoders wait for this
            self._send("onFCPublish", 0, None, {"code": "NetStream.Publish.Start"})
        elif name == "publish":
            if self.state is State.PUBLISHING:
                raise InputError("it publishes twice on one connection")
            self.name, self.key = _name_and_key(self._app, _text(argument))
            self.state, self._stream = State.ASKING, message.stream
        elif name == "play":
            raise InputError("it asks to play, and this server only takes streams")
        elif transaction and name not in ("_result", "_error"):
            self._send("_result", transaction, None, None)

    def _connect(self, transaction: float, properties: dict[str, Any]) -> None:
        self._app = _text(properties.get("app"))
        self.replies += chunk(chunks.WINDOW_SIZE, pack(">I", _WINDOW))
        self.replies += chunk(chunks.PEER_BANDWIDTH, pack(">IB", _WINDOW, 2))
        self.replies += chunk(chunks.SET_CHUNK_SIZE, pack(">I", _CHUNK_SIZE))
        info = _info("status", "NetConnection.Connect.Success", "Connected.")
        self._send("_result", transaction, _ABILITIES, info | {"objectEncoding": 0})

    def _status(self, level: str, code: str, text: str) -> None:
        self._send("onStatus", 0, None, _info(level, code, text), stream=self._stream)

    def _send(self, *values: amf.Value, stream: int = 0) -> None:
        self.replies += chunk(chunks.COMMAND, amf.encode(*values), stream)

    def _aggregate(self, time: int, body: memoryview) -> None:
        """Its parts are FLV tags, whose times count only as distances from the first (7.1.6)."""
        at, shift = 0, None
        for _ in range(MOST_PARTS):
            if at >= len(body):
                break
            end = at + 11 + int.from_bytes(body[at + 1 : at + 4])
            if end > len(body):
                raise InputError("an aggregate message ends inside one of its parts")
            own = int.from_bytes(body[at + 4 : at + 7]) | body[at + 7] << 24
            shift = time - own if shift is None else shift
            self._media(body[at], (own + shift) & 0xFFFFFFFF, body[at + 11 : end])
            at = end + 4
        if at < len(body):
            raise InputError(f"an aggregate message has over {MOST_PARTS} parts")

    def _media(self, kind: int, time: int, body: memoryview) -> None:
        if kind in (chunks.AUDIO, chunks.VIDEO):
            self.flv.add_media(kind, time, body)
        elif kind in (chunks.DATA, chunks.DATA_AMF3):
            chunks.check_size(kind, len(body))  # it may be a part of an aggregate
            self.flv.add_data(time, _as_amf0(kind, body))


def _as_amf0(kind: int, body: memoryview | bytearray) -> bytes:
    """An AMF3 message is AMF0 after a zero byte."""
    return bytes(body).removeprefix(b"\0" * (kind in (chunks.COMMAND_AMF3, chunks.DATA_AMF3)))


def _info(level: str, code: str, text: str) -> dict[str, amf.Value]:
    return {"level": level, "code": code, "description": text}


def _text(value: object) -> str:
    return value if isinstance(value, str) else ""


def _name_and_key(app: str, stream: str) -> tuple[str, str]:
    """Encoders divide a URL's path between the two in different places, so it is put together."""
    parts = (app.partition("?")[0].strip("/"), stream.partition("?")[0].lstrip("/"))
    name, _, key = "/".join(filter(None, parts)).partition("/")
    return name, key
