"""Why FFmpeg would not open an input, with advice only where it works."""

from typing import Final

from packager.errors import InputError, PackagerError, UnsupportedError, UsageError
from packager.sources.base import ENCRYPTED
from packager.sources.input_io import InputIO
from packager.sources.mp4 import moov_fault
from packager.sources.sniff import needs_its_url
from packager.urls import STORES, scheme_of

_THROUGH_FFMPEG: Final = "have ffmpeg read it and write to a pipe"
#: The libraries that FFmpeg needs for some protocols, and that PyAV's wheels are built without.
_LIBRARIES: Final = {"rist": "librist", "sftp": "libssh"}


def unrecognised(location: str, input_io: InputIO) -> PackagerError:
    """Return the error for bytes that FFmpeg could make nothing of."""
    head = input_io.head
    if input_io.encrypted:
        return UnsupportedError(f"it is {ENCRYPTED}")
    if input_io.movie:
        return InputError(moov_fault(input_io.movie.file) or "its moov box is damaged")
    if input_io.skips_parsers or needs_its_url(head):
        return InputError("its container's header is damaged, or cut short")
    unknown = "it is not a raw stream, container or subtitle file that cmafpack knows"
    if scheme_of(location) not in ("", *STORES):  # where --format has no effect
        return InputError(unknown)
    return InputError(f"{unknown}; if it is a raw stream, name its codec with --format")


def empty(input_io: InputIO) -> InputError:
    """Return the error for a container in which FFmpeg found no track."""
    fault = moov_fault(input_io.movie.file) if input_io.movie else ""
    tracks = input_io.movie.tracks.values() if input_io.movie else ()
    if not fault and any(track.handler == "hint" for track in tracks):
        return InputError(
            "it holds only hint tracks; `cmafpack extract` writes their packets as .ts or .pcap"
        )
    return InputError(fault or "it holds no audio, video or subtitles")


def lacks_protocol(location: str) -> UsageError:
    """Return the error for a URL whose scheme FFmpeg does not have."""
    scheme = scheme_of(location)
    lacking = "cannot open it: the installed PyAV lacks its protocol"
    if scheme in _LIBRARIES:
        library = _LIBRARIES[scheme]
        return UsageError(f"{lacking}, as it is built without {library}; {_THROUGH_FFMPEG}")
    return UsageError(f"{lacking}; check the URL, or {_THROUGH_FFMPEG}")
