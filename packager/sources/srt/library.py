"""The part of libsrt's C interface that we call. Names and numbers are those of its srt.h."""

import ctypes
import os
import socket
import struct
import sys
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_int, c_int32, c_int64, c_size_t, c_void_p
from enum import IntEnum
from functools import cache
from typing import Any, Final

from packager.errors import UsageError

_NAMES: Final = {
    "darwin": [f"{folder}libsrt.dylib" for folder in ("", "/opt/homebrew/lib/", "/usr/local/lib/")],
    "win32": ["srt.dll", "libsrt.dll"],
    "linux": [f"lib{name}.so.1.{minor}" for minor in (5, 4) for name in ("srt", "srt-gnutls")],
}
_OLDEST: Final = 0x010402  # the first with srt_setrejectreason
_INSTALL: Final = (
    "install it with `apt install libsrt1.5-openssl` on Debian or Ubuntu, `brew install srt` on "
    "macOS or `vcpkg install libsrt` on Windows, or name its file in CMAFPACK_LIBSRT"
)
_LOG_CRIT: Final = 2

EPOLL_IN, EPOLL_OUT, EPOLL_ERR, EPOLL_ET = 0x1, 0x4, 0x8, 1 << 31
EPOLL_ENABLE_EMPTY: Final = 1
EDUPLISTEN, EBINDCONFLICT, EASYNCRCV = 5011, 5015, 6002
CONNECTING, CONNECTED = 4, 5


class Option(IntEnum):
    """SRT_SOCKOPT, without SRTO_."""

    MSS = 0
    SNDSYN = 1
    RCVSYN = 2
    ISN = 3
    FC = 4
    SNDBUF = 5
    RCVBUF = 6
    UDP_SNDBUF = 8
    UDP_RCVBUF = 9
    RCVDATA = 20
    TSBPDMODE = 22
    LATENCY = 23
    PASSPHRASE = 26
    PBKEYLEN = 27
    IPTTL = 29
    IPTOS = 30
    TLPKTDROP = 31
    NAKREPORT = 33
    CONNTIMEO = 36
    LOSSMAXTTL = 42
    RCVLATENCY = 43
    PEERLATENCY = 44
    MINVERSION = 45
    STREAMID = 46
    TRANSTYPE = 50
    IPV6ONLY = 54


class Reject(IntEnum):
    """SRT_REJECT_REASON, and from 1000 the codes of access_control.h."""

    BADSECRET = 10
    UNSECURE = 11
    MESSAGEAPI = 12
    CONGESTION = 13
    TIMEOUT = 16
    BAD_REQUEST = 1400
    FORBIDDEN = 1403
    BAD_MODE = 1405
    ISE = 1500


class MessageControl(ctypes.Structure):
    """SRT_MSGCTRL."""

    _fields_ = (
        *((name, c_int) for name in ("flags", "msgttl", "inorder", "boundary")),
        ("srctime", c_int64),
        ("pktseq", c_int32),
        ("msgno", c_int32),
        ("grpdata", c_void_p),
        ("grpdata_size", c_size_t),
    )


ListenCallback: Final = ctypes.CFUNCTYPE(c_int, c_void_p, c_int32, c_int, c_void_p, c_char_p)


class Library:
    """`c` has the functions. Those of `quick` never wait, and keep the GIL.

    A thread that gave it up for each packet would wait 5 ms for each, whenever another is busy.
    """

    def __init__(self, name: str) -> None:
        self.c, self.quick = ctypes.CDLL(name), ctypes.PyDLL(name)
        self.c.srt_epoll_uwait.argtypes = c_int, c_void_p, c_int, c_int64
        self.c.srt_getlasterror_str.restype = self.c.srt_rejectreason_str.restype = c_char_p
        self.c.srt_setloglevel(_LOG_CRIT)  # or it writes to standard error for each lost packet

    def set(self, handle: int, option: Option, value: int | bytes) -> bool:
        """Set an option of a socket, and say whether the value was taken."""
        data = value if isinstance(value, bytes) else struct.pack("i", value)
        return bool(self.c.srt_setsockflag(handle, option, data, len(data)) == 0)

    def get(self, handle: int, option: Option) -> bytes:
        """Return an option's value, which is empty if the socket has gone."""
        value, size = ctypes.create_string_buffer(513), c_int(513)
        failed = self.c.srt_getsockflag(handle, option, value, byref(size))
        return b"" if failed else value.raw[: size.value]

    def number(self, handle: int, option: Option) -> int:
        """Return an option that is a number."""
        return int.from_bytes(self.get(handle, option), sys.byteorder, signed=True)

    def last_error(self) -> str:
        """Say why this thread's last call failed."""
        number = c_int()
        if self.c.srt_getlasterror(byref(number)) in (EDUPLISTEN, EBINDCONFLICT):
            return "Address already in use"
        if number.value > 0:
            return os.strerror(number.value)
        return str(self.c.srt_getlasterror_str().decode())


def load() -> Library:
    """Find the library, or say how to install it."""
    return _load(os.environ.get("CMAFPACK_LIBSRT", ""))


@cache
def _load(given: str) -> Library:
    for name in [given] if given else _candidates():
        try:
            library = Library(name)
            if library.c.srt_getversion() >= _OLDEST:
                return library
        except (OSError, AttributeError):
            continue
    where = f" as {given}" if given else ""
    raise UsageError(f"SRT needs libsrt 1.4.2 or later, which was not found{where}; {_INSTALL}")


def _candidates() -> Iterator[str]:
    yield from _NAMES.get(sys.platform, _NAMES["linux"])
    from ctypes.util import find_library  # which may run a program

    yield from filter(None, map(find_library, ("srt", "srt-gnutls", "libsrt")))


def pack_address(family: int, address: tuple[Any, ...]) -> bytes:
    """Return the sockaddr for one of `getaddrinfo`'s addresses."""
    host = socket.inet_pton(family, address[0].partition("%")[0])
    rest = bytes(4) + host + struct.pack("I", address[3]) if len(host) > 4 else host + bytes(8)
    has_length = sys.platform == "darwin" or "bsd" in sys.platform
    head = bytes([4 + len(rest), family]) if has_length else struct.pack("H", family)
    return head + struct.pack("!H", address[1]) + rest


def address_from(call: Any, handle: int) -> tuple[int, tuple[str, int]]:
    """Call a function that fills in a sockaddr. Return its result, and the host and port."""
    buffer, size = ctypes.create_string_buffer(128), c_int(128)
    result, raw = call(handle, buffer, byref(size)), buffer.raw
    family, host = (socket.AF_INET, raw[4:8]) if size.value == 16 else (socket.AF_INET6, raw[8:24])
    return result, (socket.inet_ntop(family, host), int.from_bytes(raw[2:4]))
