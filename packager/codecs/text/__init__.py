"""Subtitles: SRT, WebVTT, ASS and TTML in; wvtt, stpp and WebVTT segments out.

Every reader turns its format into WebVTT cues that are safe to write as they are. The readers of
the formats are imported when first needed.
"""

from packager.codecs.text.files import is_subtitles, read_subtitles
from packager.codecs.text.model import TIMESCALE, Cue, Subtitles
from packager.codecs.text.packets import PACKET_CODECS, PacketReader
from packager.codecs.text.writer import TextWriter

__all__ = [
    "PACKET_CODECS",
    "TIMESCALE",
    "Cue",
    "PacketReader",
    "Subtitles",
    "TextWriter",
    "is_subtitles",
    "read_subtitles",
]
