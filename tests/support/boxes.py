"""Packaging with optional boxes, and finding them again."""

import asyncio

import packager
from packager.isobmff.reader import read_boxes, walk
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from tests.support import avc
from tests.support.presentation import run
from tests.support.validation import found

#: Time, duration and text. The third comes late, and the second crosses a cut.
ITEMS = [("0.1", "0.1", "one"), ("0.4", "0.2", "twö"), ("1.2", None, "last"), ("0.8", None, "3")]


def with_metadata(output, form=None, items=ITEMS, **options):
    """Write 36 frames in segments of 0.48 s, and some metadata."""

    async def main():
        async with packager.Session(output, segment_duration="0.48", **options) as session:
            notes = session.add_metadata(**form or {"mime_type": "text/plain"})
            video = session.add_track("h264", frame_rate=25)
            for time, duration, text in items:
                await notes.write(text, time=time, duration=duration)
            await video.write(avc.x264())
        return session.report

    return asyncio.run(main())


def made(source, output, **options):
    """Package, check that the result has no errors, and return its path."""
    run(source, output, **options)
    assert found(output / "manifest.mpd" if output.is_dir() else output, "error") == set()
    return output


def written(path, data):
    path.write_bytes(data)
    return path


def boxes(file, kind):
    data = file if isinstance(file, bytes) else file.read_bytes()
    return [box for box in walk(read_boxes(data, strict=True)) if box.kind == kind]


def samples(file, handler="vide"):
    """Return the samples of a file, or of its bytes, in the tracks with a handler."""
    movie = Movie(MediaFile.of(file if isinstance(file, bytes) else file.read_bytes()))
    return [sample for sample in movie.samples() if sample.track.handler == handler]


def joined(folder):
    """Return a track's init segment with all its segments after it."""
    segments = sorted(folder.glob("*.m4s"), key=lambda path: int(path.stem))
    return b"".join(path.read_bytes() for path in (*folder.glob("init*.mp4"), *segments))
