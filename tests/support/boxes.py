"""Packaging with optional boxes, and finding them again."""

from packager.isobmff.reader import read_boxes, walk
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from tests.support.presentation import run
from tests.support.validation import found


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
