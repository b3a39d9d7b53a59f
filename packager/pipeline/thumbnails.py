"""Decodes key frames, and makes JPEG sprites of them. All calls block."""

from bisect import bisect_left
from fractions import Fraction
from math import ceil
from typing import Any, Final

from packager.engine.key_frames import KeyFrame
from packager.engine.layouts.base import Layout
from packager.media import Description
from packager.presentation.navigation import Thumbnails
from packager.sources import stills

#: Tiles along each side of a sprite.
_SIDE: Final = 5
#: A tile is at most so many times as high as it is wide.
_TALLEST: Final = 4


class Thumbnailer:
    """Keeps each picture as a small JPEG until the end, when the title's Periods are known."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._width, self._height = layout.settings.thumbnail_width, 0
        self._times: list[Fraction] = []
        self._tiles: list[bytes] = []

    def add(self, key_frames: list[KeyFrame]) -> None:
        """Decode key frames, in order of time."""
        for key_frame in key_frames:
            description = key_frame.samples[-1].description
            if frame := stills.decode(key_frame.samples):
                self._tiles.append(
                    stills.jpeg(self._tile(frame, key_frame, description), quantizer=2)
                )
                self._times.append(key_frame.time)
            else:
                self._layout.diagnostics.warn(
                    f"FFmpeg cannot decode the {description.codec} key frame at "
                    f"{float(key_frame.time):.3f} s, so it gives no thumbnail",
                    kind="thumbnail",
                )

    def finish(self) -> None:
        """Give the sprites to the layout, which has had all its segments."""
        layout = self._layout
        if not self._tiles:
            layout.diagnostics.warn("there is no picture to make thumbnails of")
            return
        if layout.settings.encrypt != "none":
            layout.diagnostics.warn("the thumbnails are not encrypted, though the video is")
        layout.settle()
        periods, interval = layout.presentation.extents(), layout.settings.thumbnail_interval
        # dash.js counts a sprite's tiles from time 0, and not from the start of their Period.
        side = _SIDE if len(periods) == 1 else 1
        plan = Thumbnails(self._width, self._height, side, side, interval, periods)
        sprites = []
        for sprite in plan.sprites():
            frames = [stills.from_jpeg(self._shown(*times)) for times in plan.tiles(sprite)]
            sprites.append(
                stills.jpeg(stills.filtered(frames, [f"tile={side}x{side}"]), quantizer=4)
            )
        bandwidth = ceil(8 * max(map(len, sprites)) / plan.sprite_duration)
        layout.add_thumbnails(plan._replace(bandwidth=bandwidth), sprites)

    def _shown(self, start: Fraction, end: Fraction) -> bytes:
        """Return the first picture in a time or, if it has none, the last one before."""
        index = bisect_left(self._times, start)
        inside = index < len(self._times) and self._times[index] < end
        return self._tiles[index if inside else max(index - 1, 0)]

    def _tile(self, frame: Any, key_frame: KeyFrame, description: Description) -> Any:
        """Show a picture as players do. Later ones are fitted into the shape of the first."""
        turns, shape = stills.upright(frame, description, key_frame.matrix)
        self._height = self._height or _even(self._width / max(shape, Fraction(1, _TALLEST)))
        width = min(self._width, _even(self._height * shape))
        height = min(self._height, _even(self._width / shape))
        if self._width - width <= 2:  # as the height has been rounded
            width = self._width
        scale = f"scale={width}:{height}:flags=area:out_color_matrix=bt601:out_range=full"
        pad = f"pad={self._width}:{self._height}:-1:-1"
        return stills.filtered([frame], [*turns, scale, "format=yuvj420p", pad, "setsar=1"])


def _even(length: Fraction) -> int:
    return max(2, 2 * round(length / 2))
