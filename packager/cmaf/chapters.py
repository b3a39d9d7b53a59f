"""A QuickTime chapter track: text that is never shown, and that the other tracks refer to."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Final

from packager.cmaf.header import Header, Labels
from packager.codecs.text import TIMESCALE
from packager.codecs.text.tx3g import text_sample, tx3g_description
from packager.codecs.text.writer import timed_sample
from packager.isobmff.box import header as box_header
from packager.media import Sample

#: Without this, QuickTime takes the text to be in a Macintosh code page.
_IS_UTF8: Final = box_header("encd", 4) + (0x100).to_bytes(4)
_LONGEST_NAME: Final = 1000


def chapter_track(
    chapters: Sequence[tuple[Fraction, str]], start: Fraction, end: Fraction, track_id: int
) -> tuple[Header, list[Sample]]:
    """Return the track for a movie of this extent. The chapters' times count from its start."""
    description = tx3g_description(codec="chapters")
    times = [round((start + time) * TIMESCALE) for time, _ in chapters] + [round(end * TIMESCALE)]
    samples = [
        timed_sample(description, [text_sample(name[:_LONGEST_NAME]), _IS_UTF8], first, last)
        for (_, name), first, last in zip(chapters, times, times[1:], strict=False)
    ]
    return Header(description, TIMESCALE, 0, Labels(label="Chapters"), track_id=track_id), samples
