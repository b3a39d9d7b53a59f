"""The ways in which one VVC stream can become several tracks."""

from packager.codecs.vvc.layer_tracks import LayerSplitter
from packager.codecs.vvc.non_vcl_track import NonVclSplitter
from packager.codecs.vvc.splitter import VvcSplitter
from packager.codecs.vvc.subpicture_tracks import SubpictureSplitter
from packager.errors import UnsupportedError


def choose_splitter(split: str) -> VvcSplitter | None:
    """Return what divides a stream in one of the ways of `--split`."""
    ways = {"tiles": SubpictureSplitter, "parameter-sets": NonVclSplitter, "layers": LayerSplitter}
    if split and split not in ways:
        raise UnsupportedError(f"VVC cannot be split by {split}; choose from {', '.join(ways)}")
    return ways[split]() if split else None
