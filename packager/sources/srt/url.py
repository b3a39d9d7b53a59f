"""An srt:// URL, with its options under FFmpeg's names and in its units."""

import hmac
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from hashlib import sha256
from typing import Final
from urllib.parse import unquote_plus

from packager.errors import UsageError
from packager.sources.srt.library import Option, Reject
from packager.sources.srt.sockets import Options, RejectionError, as_passphrase

#: A # is no fragment here, since stream ids begin with one.
_URL: Final = re.compile(
    r"(?is)srt://@?(?:\[([\w:.%-]+)\]|([\w.-]*)):([0-9]{1,5})/?(?:\?(.*))?", re.ASCII
)
_SIZE: Final = range(1, 1 << 31)
_LATENCY: Final = range(65_536_000)  # the handshake has 16 bits of milliseconds
#: Each option's values, and their divisor. libsrt wants them set in this order.
_NUMBERS: Final = {
    "mss": (Option.MSS, range(76, 1501), 1),
    "ffs": (Option.FC, range(32, 1 << 31), 1),
    "rcvbuf": (Option.RCVBUF, _SIZE, 1),
    "sndbuf": (Option.SNDBUF, _SIZE, 1),
    "recv_buffer_size": (Option.UDP_RCVBUF, _SIZE, 1),
    "send_buffer_size": (Option.UDP_SNDBUF, _SIZE, 1),
    "tsbpddelay": (Option.LATENCY, _LATENCY, 1000),
    "latency": (Option.LATENCY, _LATENCY, 1000),
    "rcvlatency": (Option.RCVLATENCY, _LATENCY, 1000),
    "peerlatency": (Option.PEERLATENCY, _LATENCY, 1000),
    "connect_timeout": (Option.CONNTIMEO, _SIZE, 1),
    "pbkeylen": (Option.PBKEYLEN, range(16, 33, 8), 1),
    "tsbpd": (Option.TSBPDMODE, range(2), 1),
    "tlpktdrop": (Option.TLPKTDROP, range(2), 1),
    "nakreport": (Option.NAKREPORT, range(2), 1),
    "lossmaxttl": (Option.LOSSMAXTTL, range(1 << 31), 1),
    "minversion": (Option.MINVERSION, range(1 << 31), 1),
    "ipttl": (Option.IPTTL, range(1, 256), 1),
    "iptos": (Option.IPTOS, range(256), 1),
}
#: A receiver has no use for these, but one URL is often given to both ends.
_OF_SENDERS: Final = """
    pkt_size payload_size maxbw inputbw oheadbw linger snddropdelay kmrefreshrate kmpreannounce
""".split()  # noqa: SIM905
_OTHERS: Final = "mode streamid passphrase transtype timeout listen_timeout enforced_encryption"
_KNOWN: Final = (*_OTHERS.split(), *_NUMBERS, *_OF_SENDERS)
_WORDS: Final = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class SrtUrl:
    """Where to call or to listen, and how. Timeouts are in seconds, and 0 if none is given."""

    host: str
    port: int
    listens: bool
    timeout: float
    listen_timeout: float
    advice: str
    options: Options = field(repr=False)
    stream_id: bytes = field(repr=False)
    passphrase: bytes = field(repr=False)

    @property
    def caller_options(self) -> Options:
        """The options, with what a caller shows."""
        return {**self.options, Option.STREAMID: self.stream_id, Option.PASSPHRASE: self.passphrase}

    def screen(self, stream_id: bytes) -> bytes:
        """A listener that has a stream id takes only callers with the same."""
        shown, wanted = sha256(stream_id).digest(), sha256(self.stream_id).digest()
        if self.stream_id and not hmac.compare_digest(shown, wanted):
            raise RejectionError(Reject.FORBIDDEN, "its stream id is wrong")
        return self.passphrase


def parse_url(url: str, options: Mapping[str, str]) -> SrtUrl:
    """The query overrides `options`. No error shows any of it, as it may be part of a secret."""
    match = _URL.fullmatch(url)
    if not match or int(match[3]) > 0xFFFF:
        raise UsageError("give srt://HOST:PORT, with any stream id as ?streamid=ID")
    given = {**options, **_query(match[4] or "")}
    host, port = match[1] or match[2], int(match[3])
    listens = _choice(given, "mode", "caller", "listener") if "mode" in given else not host
    if not (listens or port):
        raise UsageError("a caller needs the listener's port")
    if _number(given, "enforced_encryption", range(2)) == 0:
        raise UsageError("enforced_encryption=0 is refused: a wrong passphrase would go unnoticed")
    flags: dict[Option, int] = {Option.TRANSTYPE: _choice(given, "transtype", "live", "file")}
    advice = ""
    for name, (option, allowed, divisor) in _NUMBERS.items():
        if (value := _number(given, name, allowed)) is not None:
            flags[option] = value // divisor
            if allowed is _LATENCY and 0 < value < 10_000:
                advice = f"{name} is in microseconds, as in FFmpeg; for {value} ms give {value}000"
    stream_id = given.get("streamid", "").encode(errors="surrogateescape")
    if len(stream_id) > 512:
        raise UsageError("an SRT stream id has at most 512 bytes")
    timeout, listen_timeout = (
        (_number(given, name, range(1 << 50)) or 0) / 1e6 for name in ("timeout", "listen_timeout")
    )
    secrets = stream_id, as_passphrase(given.get("passphrase", ""))
    return SrtUrl(
        host or "127.0.0.1", port, listens, timeout, listen_timeout, advice, flags, *secrets
    )


def _query(text: str) -> dict[str, str]:
    found = {}
    for place, pair in enumerate(filter(None, text.split("&")), 1):
        name, _, value = pair.partition("=")
        if name not in _KNOWN:
            near = get_close_matches(name.lower(), _KNOWN, 1, 0.75)
            advice = f"did you mean {near[0]}?" if near else "write an & within a value as %26"
            raise UsageError(f"option {place} of the URL is not one that SRT inputs have; {advice}")
        found[name] = unquote_plus(value, errors="surrogateescape")
    return found


def _choice(given: Mapping[str, str], name: str, usual: str, other: str) -> bool:
    if (value := given.get(name, usual)) not in (usual, other):
        raise UsageError(f"the SRT option {name} must be {usual} or {other}")
    return value == other


def _number(given: Mapping[str, str], name: str, allowed: range) -> int | None:
    text = given.get(name, "-1")
    if text == "-1" or (name, text) == ("pbkeylen", "0"):  # the default
        return None
    text = _WORDS.get(text, text)
    if not re.fullmatch("[0-9]{1,18}", text) or int(text) not in allowed:
        few = len(allowed) < 4
        values = " or ".join(map(str, allowed)) if few else f"from {allowed[0]} to {allowed[-1]}"
        raise UsageError(f"the SRT option {name} must be {values}")
    return int(text)
