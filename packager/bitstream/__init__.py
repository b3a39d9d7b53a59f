"""Byte and bit level primitives, from C where it was built and from Python otherwise."""

import os
from typing import TYPE_CHECKING

from packager.bitstream.portable import Buffer
from packager.errors import UsageError

if TYPE_CHECKING or os.environ.get("CMAFPACK_PURE_PYTHON"):
    from packager.bitstream.portable import (
        KERNEL,
        BitReader,
        gather,
        scan,
        scatter,
        split_transport,
    )
else:
    try:
        from packager.bitstream._native import KERNEL, BitReader, gather, scan, scatter
    except ImportError:
        from packager.bitstream.portable import KERNEL, BitReader, gather, scan, scatter
    try:  # a build in place may be older than its source
        from packager.bitstream._native import split_transport
    except ImportError:
        from packager.bitstream.portable import split_transport

__all__ = [
    "KERNEL",
    "BitReader",
    "Buffer",
    "BytesLike",
    "frozen",
    "gather",
    "scan",
    "scatter",
    "split_transport",
    "unescape",
]

#: What a caller may give as media. `frozen` makes a `Buffer` of it.
BytesLike = bytes | bytearray | memoryview


def unescape(data: Buffer) -> bytes:
    """Remove the emulation prevention bytes from a NAL unit (H.264 7.4.1)."""
    return bytes(data).replace(b"\0\0\3", b"\0\0")


def frozen(data: BytesLike) -> Buffer:
    """Return a caller's bytes in a form that cannot change while samples hold views of it."""
    if isinstance(data, bytes):
        return data
    try:
        view = memoryview(data)
    except TypeError:
        raise UsageError(f"media must be given as bytes, not {type(data).__name__}") from None
    plain = view.contiguous and view.format == "B" and view.ndim == 1
    return view if plain and isinstance(view.obj, bytes) else view.tobytes()
