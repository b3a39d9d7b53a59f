"""Cues as the samples of a track (ISO/IEC 14496-30) and as WebVTT segments (RFC 8216 3.5)."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Final

from packager.bitstream import Buffer
from packager.codecs.text.model import Cue, Entry, Subtitles, clock, too_crowded
from packager.isobmff.box import Box
from packager.isobmff.entries import SampleEntry
from packager.isobmff.text import Ctim, Iden, Payl, Sttg, Vlab, Vsid, VttC, Vttc, Vtte, Wvtt
from packager.limits import SEGMENT_BYTES, SEGMENT_PARTS
from packager.media import INDEPENDENT, Description, Sample

if TYPE_CHECKING:
    from packager.codecs.text.plain import PlainWriter
    from packager.codecs.text.tx3g import Tx3gWriter

# Cue time is media time (RFC 8216bis 3.1.4). That is said of 1 ms, because with a map at zero
# hls.js adds the start of a discontinuity to each cue after it.
_TIMESTAMP_MAP: Final = "X-TIMESTAMP-MAP=MPEGTS:90,LOCAL:00:00:00.001"
_SOURCE_LABEL: Final = b"cmafpack"


class TextWriter:
    """Writes the cues of one source. What it writes depends only on its arguments."""

    def __init__(
        self, subtitles: Subtitles, entry: Entry, language: str, forced: bool = False
    ) -> None:
        self.subtitles = subtitles
        self._description: Description | None = None
        self._documents = None
        self._simple: Tx3gWriter | PlainWriter | None = None  # a sample is all that is shown
        if entry == "tx3g":
            from packager.codecs.text import tx3g

            self._simple = tx3g.Tx3gWriter(subtitles, forced)
        if entry in ("stxt", "sbtt"):
            from packager.codecs.text import plain

            self._simple = plain.PlainWriter(entry)
        if entry == "stpp":
            from packager.codecs.text.stpp import DocumentWriter

            self._documents = DocumentWriter(subtitles, language or subtitles.language)

    @property
    def description(self) -> Description:
        """The track's description. It is revised when later packets bring new styles."""
        if self._simple:
            return self._simple.description
        entry: SampleEntry
        brands: tuple[str, ...]
        if self._documents:
            codec, (entry, codecs, brands) = "ttml", self._documents.describe()
        else:
            header = "\n\n".join(["WEBVTT", *self._header_blocks()]).encode()
            entry = Wvtt(children=[VttC(text=header), Vlab(text=_SOURCE_LABEL)])
            codec, codecs, brands = "webvtt", "wvtt", ("cwvt",)
        if self._description is None or self._description.entry != entry:
            self._description = Description(
                kind="text", codec=codec, codecs=codecs, entry=entry, brands=brands
            )
        return self._description

    def samples(self, cues: Iterable[Cue], start: int, end: int) -> list[Sample]:
        """Return the samples that cover the time from `start` until `end`, with no gap."""
        if end <= start:
            return []
        shown = _in_order(cue for cue in cues if max(cue.start, start) < min(cue.end, end))
        description = self.description
        if self._documents:
            return [
                timed_sample(description, [self._documents.write(shown, start, end)], start, end)
            ]
        if simple := self._simple:
            pieces = _pieces(shown, start, end)
            return [timed_sample(description, [simple.write(cues)], a, b) for cues, a, b in pieces]
        return _wvtt_samples(description, shown, start, end)

    def webvtt(self, cues: Iterable[Cue], start: int = 0, for_hls: bool = True) -> bytes:
        """Return a file timed from `start`. In an HLS segment a cue keeps its whole time."""
        blocks = ["WEBVTT" + f"\n{_TIMESTAMP_MAP}" * for_hls, *self._header_blocks()]
        for cue in _in_order(c.shifted(-start) for c in cues if c.end > max(c.start, start)):
            timing = f"{clock(cue.start)} --> {clock(cue.end)} {cue.settings}".rstrip()
            blocks.append(f"{cue.identifier}\n{timing}\n{cue.text_from(cue.start)}".lstrip("\n"))
        return "".join(f"{block}\n\n" for block in blocks).encode()

    def _header_blocks(self) -> list[str]:
        regions = (
            "\n".join(["REGION", *map(":".join, settings.items())])
            for settings in self.subtitles.regions.values()
        )
        return [*regions, *(f"STYLE\n{css}" for css in self.subtitles.style_sheets)]


def _in_order(cues: Iterable[Cue]) -> list[Cue]:
    return sorted(cues, key=lambda cue: cue.start)


def timed_sample(description: Description, parts: list[Buffer], start: int, end: int) -> Sample:
    """Return a sample of text."""
    sample = Sample(description, parts, sum(map(len, parts)), INDEPENDENT, end - start)
    sample.dts = sample.pts = start
    sample.duration = end - start
    sample.sap = 1
    return sample


def _pieces(cues: list[Cue], start: int, end: int) -> Iterator[tuple[list[Cue], int, int]]:
    """Samples cannot overlap, so one begins wherever a cue begins or ends."""
    edges = {start, end} | {time for cue in cues for time in cue[:2] if start < time < end}
    waiting = cues[::-1]
    active: list[Cue] = []
    for begin, until in pairwise(sorted(edges)):
        active = [cue for cue in active if cue.end > begin]
        while waiting and waiting[-1].start <= begin:
            active.append(waiting.pop())
        yield active, begin, until


def _wvtt_samples(description: Description, cues: list[Cue], start: int, end: int) -> list[Sample]:
    boxes: dict[int, bytes] = {}  # by the cue's identity
    samples = []
    size = count = 0
    for active, begin, until in _pieces(cues, start, end):
        for cue in active:
            if id(cue) not in boxes or cue.has_inner_times:
                boxes[id(cue)] = _cue_box(cue, begin)
        parts: list[Buffer] = [boxes[id(cue)] for cue in active] or [bytes(Vtte())]
        samples.append(timed_sample(description, parts, begin, until))
        size += samples[-1].size
        count += len(parts)
        if size > SEGMENT_BYTES or count > SEGMENT_PARTS:
            raise too_crowded(begin)
    return samples


def _cue_box(cue: Cue, now: int) -> bytes:
    """The source ID lets a reader join the pieces of a cue that spans samples."""
    boxes: list[Box] = [Vsid(source_id=cue.number & 0x7FFFFFFF)]
    if cue.identifier:
        boxes.append(Iden(text=cue.identifier.encode()))
    if cue.has_inner_times:
        boxes.append(Ctim(text=clock(now).encode()))
    if cue.settings:
        boxes.append(Sttg(text=cue.settings.encode()))
    boxes.append(Payl(text=cue.text_from(cue.start).encode()))
    return bytes(Vttc(children=boxes))
