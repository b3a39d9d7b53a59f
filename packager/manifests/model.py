"""What a manifest is told of a presentation. It is plain data, which a live channel can store."""

from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from typing import Final, NamedTuple

from packager.cmaf.header import Header, Labels, Protection
from packager.manifests.spatial import video_layout
from packager.media import Colour, Kind, Property

MPD_NAME: Final = "manifest.mpd"
MASTER_NAME: Final = "master.m3u8"
STATE_NAME: Final = "live-state.json"
PLAYLIST_NAME: Final = "media.m3u8"
KEY_FRAMES_NAME: Final = "iframes.m3u8"

#: Changes in different tracks that are this close, in seconds, make one Period.
SAME_MOMENT: Final = Fraction(1, 10)

_RANGES: Final = {16: "PQ", 18: "HLG"}


class Format(NamedTuple):
    """What a player chooses a rendition by."""

    codec: str
    codecs: str
    timescale: int
    supplemental_codecs: str = ""
    supplemental_brands: tuple[str, ...] = ()
    properties: tuple[Property, ...] = ()
    width: int = 0
    height: int = 0
    pixel_aspect: Fraction = Fraction(1)
    frame_rate: Fraction | None = None
    interlaced: bool = False
    colour: Colour | None = None
    captions: tuple[str, ...] = ()
    sample_rate: int = 0
    channels: str = ""  # as HLS spells them
    needs: tuple[str, ...] = ()  # renditions that it cannot be played without
    playable: bool = True
    layout: str = ""  # of stereo or projected video, as HLS spells it
    describes: str = ""  # the rendition that its metadata is about
    protection: Protection | None = None  # of the default key

    @classmethod
    def of(
        cls, header: Header, frame_rate: Fraction | None, needs: tuple[str, ...] = ()
    ) -> "Format":
        """Take the facts from a track's header."""
        description = header.description
        facts = cls(
            description.codec,
            description.codecs,
            header.timescale,
            description.supplemental_codecs,
            description.supplemental_brands,
            description.properties,
            captions=description.captions,
            needs=needs,
            playable=description.playable,
            protection=header.protection,
        )
        if audio := description.audio:
            channels = audio.hls_channels or str(audio.channels)
            return facts._replace(sample_rate=audio.sample_rate, channels=channels)
        if video := description.video:
            # An AV1 stream may declare a far larger size than any of its pictures has.
            width, height = min(video[:2], description.display_size or video[:2])
            aspect = video.pixel_aspect if (width, height) == video[:2] else Fraction(1)
            return facts._replace(
                width=width,
                height=height,
                pixel_aspect=aspect,
                frame_rate=frame_rate,
                interlaced=video.interlaced,
                colour=video.colour,
                layout=video_layout(description.entry),
            )
        return facts

    @property
    def video_range(self) -> str:
        """SDR, PQ or HLG."""
        if self.codecs.startswith(("dv", "dav1")):  # no compatible base layer, and so no colr
            return "PQ"
        return _RANGES.get(self.colour.transfer, "SDR") if self.colour else "SDR"


class Segment(NamedTuple):
    """One media segment. Times are in its stretch's timescale."""

    number: int
    start: int
    duration: int


class Run(NamedTuple):
    """Segments of one duration, back to back."""

    start: int
    duration: int
    segments: int

    @property
    def end(self) -> int:
        """Where the last one ends."""
        return self.start + self.duration * self.segments


class Stretch:
    """The segments of a rendition that share an init segment."""

    def __init__(self, facts: Format, init: str, number: int) -> None:
        self.format = facts
        self.init = init  # its name in the rendition's folder
        self.number = number  # of the first segment
        self.count = 0
        self.runs: deque[Run] = deque()
        self.sap = 1  # the highest type that a segment starts with, or 0 if one starts with none
        self.bandwidth = 0
        # Kept for a static presentation only.
        self.sizes = array("Q")
        self.key_sizes = array("I")  # of each segment up to the end of its key frame, or 0
        self.index: tuple[int, int] | None = None  # where the sidx is, if `init` holds everything
        self.gaps: dict[int, int] = {}  # bytes of further indexes, before the segment at a place

    @property
    def start(self) -> Fraction:
        """In seconds."""
        return Fraction(self.runs[0].start, self.format.timescale)

    @property
    def end(self) -> Fraction:
        """In seconds."""
        return Fraction(self.runs[-1].end, self.format.timescale)

    def add(self, start: int, end: int, sap: int) -> None:
        """Append a segment. The one before gives way if pictures are reordered across them."""
        runs = self.runs
        if runs and runs[-1].end - runs[-1].duration < start < runs[-1].end:
            last = runs.pop()
            if last.segments > 1:
                runs.append(last._replace(segments=last.segments - 1))
            self._append(last.end - last.duration, start)
        self._append(start, end)
        self.count += 1
        self.sap = max(self.sap, sap) if sap and self.sap else 0

    def _append(self, start: int, end: int) -> None:
        runs = self.runs
        if runs and runs[-1].end == start and runs[-1].duration == end - start:
            runs[-1] = Run(runs[-1].start, end - start, runs[-1].segments + 1)
        else:
            runs.append(Run(start, end - start, 1))

    def pop(self) -> Segment:
        """Remove the oldest segment."""
        run = self.runs.popleft()
        if run.segments > 1:
            self.runs.appendleft(Run(run.start + run.duration, run.duration, run.segments - 1))
        self.number += 1
        self.count -= 1
        return Segment(self.number - 1, run.start, run.duration)

    def segments(self) -> Iterator[Segment]:
        """Yield the segments in order."""
        number = self.number
        for run in self.runs:
            for start in range(run.start, run.end, run.duration):
                yield Segment(number, start, run.duration)
                number += 1


class Rendition:
    """One track, as players see it."""

    def __init__(self, name: str, kind: Kind, labels: Labels) -> None:
        self.name = name  # of its folder
        self.kind = kind
        self.labels = labels
        self.stretches: list[Stretch] = []
        self.trick_of = ""  # the rendition whose key frames it holds
        self.named_by_time = False
        self.peak = 0  # bits in a second
        self.average = 0
        self.whole_webvtt = ""  # the one file that HLS gets in place of segments
        self.keys: list[tuple[int, Protection | None]] = []  # each from a segment's number on

    @property
    def format(self) -> Format:
        """That of its largest pictures, which is what a player must be able to show."""
        formats = (stretch.format for stretch in self.stretches)
        return max(formats, key=lambda facts: facts.width * facts.height)

    @property
    def template(self) -> str:
        """The name of a segment, as an MPD gives it."""
        return "$Time$.m4s" if self.named_by_time else "$Number$.m4s"

    def use_key(self, number: int, key: Protection | None) -> bool:
        """Give the segments from a number on a key, or none. Say whether that is a change."""
        keys = self.keys
        while keys and keys[-1][0] >= number:  # a crash came before that segment
            keys.pop()
        if key == (keys[-1][1] if keys else None):
            return False
        keys.append((number, key))
        while len(keys) > 1 and keys[1][0] <= self.stretches[0].number:
            del keys[0]
        return True

    def key_tags(self, number: int) -> str:
        """Return the EXT-X-KEY lines that hold for a segment, if it or an earlier one has a key."""
        index = bisect_right(self.keys, number, key=lambda mark: mark[0])
        if not index:
            return ""
        from packager.manifests.protection import key_tags

        return key_tags(self.keys[index - 1][1])

    def stem(self, number: int, start: int) -> str:
        """Return a segment's name in the folder, without its extension."""
        return str(start if self.named_by_time else number)


def init_name(index: int, stem: str = "init") -> str:
    """Return the name of a rendition's first init segment, or of a later one."""
    return f"{stem}-{index + 1}.mp4" if index else f"{stem}.mp4"


def period_starts(renditions: list[Rendition]) -> list[Fraction]:
    """Return where the Periods of a static presentation begin: wherever an init segment does."""
    media = [r for r in renditions if r.kind != "text"] or renditions
    starts = [min(rendition.stretches[0].start for rendition in media)]
    changes = sorted(
        (stretch.start, rendition.kind != "video", rendition.name)
        for rendition in renditions
        if not rendition.trick_of
        for stretch in rendition.stretches[1:]
    )
    changed = {rendition.name for rendition in renditions}  # at the last start
    by_video = True
    for time, is_other, name in changes:
        if time - starts[-1] > SAME_MOMENT or name in changed:
            starts.append(time)
            changed, by_video = set(), False
        elif not is_other and not by_video:
            starts[-1] = time  # pictures cannot be trimmed, as audio can
        changed.add(name)
        by_video = by_video or not is_other
    return starts
