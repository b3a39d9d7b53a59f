"""Reads the samples of a WebVTT track (14496-30 7)."""

from typing import Final

from packager.codecs.text.model import TIMESCALE
from packager.codecs.text.packets import PacketReader
from packager.errors import BitstreamError
from packager.isobmff.box import Box
from packager.isobmff.reader import faults, read_boxes
from packager.isobmff.text import Iden, Payl, Sttg, Vsid, VttC, Vttc, VttString

_LONGEST_CUE: Final = 24 * 3600 * TIMESCALE


def header_of(entry: Box) -> bytes:
    """Return what precedes the first cue of a file, from a sample entry."""
    return _text(entry, VttC) or b"WEBVTT"


def add_sample(
    reader: PacketReader, data: bytes, start: int, end: int, offset: int = 0
) -> list[int | None]:
    """Give a sample's cues to a reader that holds none, and return their source IDs."""
    boxes = read_boxes(data, offset)
    for fault in faults(boxes):
        raise BitstreamError(str(fault))
    sources: list[int | None] = []
    for box in boxes:
        if isinstance(box, Vttc):
            settings, name = (_text(box, k).decode("utf-8", "replace") for k in (Sttg, Iden))
            # The cue may go on in later samples, and so have inner times past this one.
            reader.add(_text(box, Payl), start, start + _LONGEST_CUE, settings, name)
            vsid = box.find(Vsid)
            added = len(reader.subtitles.cues) - len(sources)
            sources += [vsid.source_id if vsid else None] * added
    reader.subtitles.cues = [cue._replace(end=end) for cue in reader.subtitles.cues]
    return sources


def _text(box: Box, kind: type[VttString]) -> bytes:
    found = box.find(kind)
    return found.text if found else b""
