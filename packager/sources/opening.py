"""From a path, a pipe or a URL to a source."""

import re
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Final

from packager import codecs
from packager.errors import InputError
from packager.sources.audio_headers import refuse_encrypted, stated_duration
from packager.sources.base import Request, Source, SourceTrack
from packager.sources.sniff import Guess, guess
from packager.sources.streams import ByteStream, ObjectStream, RawSource
from packager.urls import STORES, scheme_of
from packager.worker import Worker

if TYPE_CHECKING:
    from packager.sources.container import ContainerSource

__all__ = ["Request", "open_source"]

#: Bytes that recognition may look at.
_HEAD: Final = 1 << 18
#: A channel must not wait for more than the name of a pipe of subtitles, or its first line or two.
_SUBTITLES: Final = (".vtt", ".webvtt", ".srt")
_FIRST_CUE: Final = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:WEBVTT|\d+\s+[\d:,.]+\s*-->)")


async def open_source(request: Request, given: ByteStream | None = None) -> Source:
    """Open an input, or the bytes `given` for it. On failure or cancellation nothing stays open."""
    worker = given.worker if given else Worker("read")
    if request.encode_audio:
        request = request._replace(choose=partial(_choose_to_encode, request))
    scheme = scheme_of(request.location)
    stored = scheme in STORES
    stream = given or (
        ObjectStream(worker, request.timeout, request.ca_file) if stored else ByteStream(worker)
    )
    try:
        if scheme and not stored:
            return await _through_pyav(request, stream, worker)
        if not given:
            await worker.run(stream.open, request.location)
        found = await _recognise(request, stream, worker)
        head = b"".join(stream.unread)
        refuse_encrypted(head)
        encodes = found.kind == "audio" and request.encode_audio and not _lacks_decoder(found.codec)
        if not found.kind or encodes:
            return await _through_pyav(request, stream, worker)
        source = RawSource(stream, found.kind, found.codec)
        source.duration = stated_duration(head)
        source.tracks = request.choose(source.tracks)
        return source
    except BaseException:
        await stream.close()
        raise


def _lacks_decoder(name: str) -> bool:
    codec = codecs.lookup(name)
    return codec is not None and not codec.decodable


def _choose_to_encode(request: Request, found: list[SourceTrack]) -> list[SourceTrack]:
    chosen = request.choose(found)
    for track in chosen:
        if request.diagnostics and _lacks_decoder(track.codec):
            request.diagnostics.warn(
                f"track {track.number} is audio in {track.codec}, which FFmpeg cannot decode, "
                "so it is carried as it is and not encoded"
            )
    return chosen


async def _recognise(request: Request, stream: ByteStream, worker: Worker) -> Guess:
    if request.live and not stream.is_file and request.location.lower().endswith(_SUBTITLES):
        return Guess("text", "text")  # nobody may speak for a long time
    head = await stream.peek()
    if not head:
        raise InputError("it is empty")
    if request.format:
        codec = codecs.require(request.format)
        await worker.run(codec.parser)
        return Guess(codec.kind, codec.name)
    # Only whole multiples are judged, so the answer does not depend on how a pipe cuts the bytes.
    size = 1 << 10
    while True:
        while len(head) < size and not _is_spoken(request, head) and (block := await stream.peek()):
            head += block
        if _is_spoken(request, head):
            return Guess("text", "text")
        found = await worker.run(guess, head[:size])
        if found.certain or size >= min(_HEAD, len(head) + 1):
            return found
        size *= 4


def _is_spoken(request: Request, head: bytes) -> bool:
    return request.live and bool(_FIRST_CUE.match(head))


async def _through_pyav(request: Request, stream: ByteStream, worker: Worker) -> Source:
    module = await worker.run(import_module, "packager.sources.container")
    source: ContainerSource = module.ContainerSource(request, stream, worker)
    try:
        await source.open()
    except BaseException:
        await source.close()
        raise
    return source
