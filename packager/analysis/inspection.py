"""`inspect`: what a file or a raw stream holds, as plain values."""

import asyncio
import os
from contextlib import ExitStack
from typing import Final

from packager import codecs
from packager.analysis.describe import Json
from packager.analysis.inspect_movie import inspect_movie
from packager.errors import InputError, UnsupportedError, UsageError
from packager.mp4.files import MediaFile
from packager.sources.local_files import open_media
from packager.sources.sniff import guess
from packager.values import Number, as_frame_rate, as_seconds

MAX_SAMPLES: Final = 250_000
_HEAD: Final = 1 << 18

#: What a file or a segment can start with.
_FIRST_BOXES: Final = frozenset(
    b"ftyp styp moov moof mdat free skip wide pnot sidx emsg prft uuid meta pdin mfra".split()
)


async def inspect(
    path: str | os.PathLike[str],
    *,
    samples: bool = False,
    max_samples: int = MAX_SAMPLES,
    init: str | os.PathLike[str] | None = None,
    format: str | None = None,
    frame_rate: Number | None = None,
    segment_duration: Number = 2,
) -> Json:
    """Describe an MP4 file, a segment or a raw stream, in values that `json.dumps` accepts.

    Damage is not an exception: the result has all that could be read, and lists it as `faults`.

    Args:
        path: A local file.
        samples: List the samples too. Only then is the media of an MP4 file read.
        max_samples: The most samples to list, over all tracks.
        init: The init segment of a media segment.
        format: The codec of a raw stream that is not recognised.
        frame_rate: Overrides the timing of a raw stream.
        segment_duration: Seconds in the segments that a raw stream would be cut into.
    """
    if max_samples < 1:
        raise UsageError(f"max_samples is {max_samples}, and must be at least 1")
    codec = codecs.require(format) if format else None
    rate = None if frame_rate is None else as_frame_rate(frame_rate)
    segment = as_seconds(segment_duration, "segment_duration")
    rows = max_samples if samples else 0

    def run() -> Json:
        with ExitStack() as files:
            file = files.enter_context(open_media(path))
            if raw := codec or _raw_codec(file):
                from packager.analysis.inspect_stream import inspect_stream

                found = inspect_stream(file, raw, rate, segment, rows)
            else:
                header = None if init is None else files.enter_context(open_media(init))
                found = inspect_movie(file, header, rows)
            name = os.fsencode(path).decode("utf-8", "backslashreplace")
            return {"name": name, "size": file.size, **found}

    return await asyncio.to_thread(run)


def _raw_codec(file: MediaFile) -> codecs.Codec | None:
    """Return the codec of a raw stream, or None for a file of boxes."""
    if not file.size:
        raise InputError(f"{file.name} is empty")
    start = file.read(0, min(file.size, 8))
    if start[4:] in _FIRST_BOXES:
        return None
    first = next(file.headers())
    if not first.cause and not first.open_ended and start[4:].replace(b" ", b"").isalnum():
        return None
    if codec := codecs.lookup(guess(file.read(0, min(file.size, _HEAD))).codec):
        return codec
    raise UnsupportedError(
        f"{file.name} is neither an MP4 file nor a raw stream that is recognised; "
        "if it is a raw stream, name its codec with --format"
    )
