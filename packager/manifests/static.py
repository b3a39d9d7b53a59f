"""All the manifests of a finished presentation."""

from collections.abc import Iterator, Mapping, Sequence

from packager.diagnostics import Diagnostics
from packager.manifests import hls
from packager.manifests.bitrates import measure
from packager.manifests.dash import static_mpd
from packager.manifests.hls_master import master_playlist
from packager.manifests.model import (
    KEY_FRAMES_NAME,
    MASTER_NAME,
    MPD_NAME,
    PLAYLIST_NAME,
    Rendition,
    period_starts,
)
from packager.manifests.sets import first_misalignment, switching_sets


def static_manifests(
    renditions: list[Rendition],
    diagnostics: Diagnostics,
    webvtt_sizes: Mapping[str, Sequence[int]] | None = None,
) -> Iterator[tuple[str, bytes]]:
    """Yield names and contents, each after those that it refers to.

    `webvtt_sizes` holds those of the files that HLS gets in place of a subtitle track's segments.
    """
    periods = period_starts(renditions)
    played = [r for r in renditions if r.kind != "text" and not r.trick_of]
    # Apple's rules want one target duration for all audio and video.
    target = max((hls.longest(hls.entries(rendition)) for rendition in played), default=1)
    key_frame_rates = {}
    for rendition in renditions:
        sizes = ((entry.size, entry.seconds) for entry in hls.entries(rendition))
        own = (
            max(target, hls.longest(hls.entries(rendition))) if rendition not in played else target
        )
        rendition.peak, rendition.average = measure(sizes, own)
        for stretch in rendition.stretches:
            stretch.bandwidth = rendition.peak
        if webvtt_sizes and rendition.name in webvtt_sizes:
            lengths = [entry.seconds for entry in hls.entries(rendition)]
            lengths = [sum(lengths)] if rendition.whole_webvtt else lengths
            files = zip(webvtt_sizes[rendition.name], lengths, strict=True)
            rendition.peak, rendition.average = measure(files, own)
        if rendition.trick_of or not _stands_alone(rendition):
            continue
        playlist = hls.media_playlist(rendition, hls.entries(rendition), periods, own)
        yield f"{rendition.name}/{PLAYLIST_NAME}", playlist
        if keys := hls.key_frames(rendition):
            own = max(target, hls.longest(keys))
            key_frame_rates[rendition.name] = hls.bitrates(keys, own)
            playlist = hls.media_playlist(rendition, keys, periods, own, keys_only=True)
            yield f"{rendition.name}/{KEY_FRAMES_NAME}", playlist
    _check_alignment(played, diagnostics)
    if any(map(_stands_alone, played)):  # subtitles alone make no variant
        yield MASTER_NAME, master_playlist(list(filter(_stands_alone, renditions)), key_frame_rates)
    yield MPD_NAME, static_mpd(renditions, list(enumerate(periods, 1)))


def _stands_alone(rendition: Rendition) -> bool:
    """HLS has no way to combine tracks into one picture."""
    return rendition.format.playable and not rendition.format.needs


def _check_alignment(renditions: list[Rendition], diagnostics: Diagnostics) -> None:
    for members in switching_sets((r, r.format) for r in renditions if r.kind == "video"):
        if found := first_misalignment([rendition for rendition, _ in members]):
            time, has, lacks = found
            diagnostics.warn(
                f"key frames do not line up: {has} starts a segment at {float(time):.3f} s and "
                f"{lacks} does not, so the manifest does not claim alignment"
            )
