"""The description of an AV1 track (binding 2.2, 2.3 and 5)."""

from dataclasses import replace
from fractions import Fraction
from typing import Final

from packager.codecs import dolby_vision
from packager.codecs.av1.frames import Frame
from packager.codecs.av1.metadata import Av1Metadata
from packager.codecs.av1.sequence import SequenceHeader
from packager.codecs.video import visual_entry
from packager.errors import UnsupportedError
from packager.isobmff.av1 import Av1C
from packager.isobmff.box import Box
from packager.isobmff.entries import VisualSampleEntry
from packager.media import Description, VideoFormat

_LARGEST: Final = 0xFFFF  # sample entries and track headers have 16 bits for a size
_DEFAULT_ENDING: Final = ".0.110.01.01.01.0"
#: Transfer characteristics and matrix coefficients of a picture in Dolby's own colour space.
_DOLBY_TRANSFER: Final = 2
_DOLBY_MATRIX: Final = 15


class Generation:
    """The coded video sequences that share one sample entry."""

    def __init__(self, number: int, sequence: SequenceHeader, timed_as_coded: bool) -> None:
        if max(sequence.width, sequence.height) > _LARGEST:
            raise UnsupportedError(f"MP4 cannot hold a {sequence.width}x{sequence.height} picture")
        self.number = number
        self.sequence = sequence  # the one in force
        self.metadata = Av1Metadata()
        self.changed = True
        self._first = sequence
        self._varied = False
        self._render = (0, 0)
        self._timed_as_coded = timed_as_coded
        self._delay = 0  # initial presentation delay in samples, or 0 while it is unknown
        self._frames_due = self._samples_taken = 0

    def accepts(self, sequence: SequenceHeader) -> bool:
        """Say whether the entry can cover another sequence: only coding tools may differ."""
        return sequence is self.sequence or _signalled(sequence) == _signalled(self.sequence)

    def restart(self, sequence: SequenceHeader) -> None:
        """Note an access point, and the sequence header that holds from there."""
        self.sequence = sequence
        if sequence.identity != self._first.identity and not self._varied:
            self._varied = self.changed = True
        if not self._frames_due and self._timed_as_coded:
            self._frames_due, self._samples_taken = sequence.display_delay, 0

    def note_frames(self, frames: list[Frame]) -> None:
        """Note the frames of one sample."""
        for frame in frames:
            render = frame.render
            if render != self._render:
                width, height = self._render
                largest = (max(width, render[0]), max(height, render[1]))
                if largest != self._render:
                    self._render, self.changed = largest, True
        if self._frames_due:
            # The stream counts its delay in decoded frames, and the record in samples (2.3.4).
            self._samples_taken += 1
            self._frames_due = max(self._frames_due - sum(not f.existing for f in frames), 0)
            if not self._frames_due and self._samples_taken > self._delay:
                self._delay, self.changed = self._samples_taken, True

    def describe(self, frame_rate: Fraction | None) -> Description:
        """Describe every sample so far."""
        sequence, metadata = self._first, self.metadata
        self.changed = metadata.changed = False
        size = (sequence.width, sequence.height)
        render = (min(self._render[0], _LARGEST), min(self._render[1], _LARGEST))
        video = VideoFormat(
            *size,
            pixel_aspect=Fraction(render[0] * size[1], size[0] * render[1]),
            colour=sequence.colour,
            bit_depth=sequence.bit_depth,
            chroma_format=0
            if sequence.monochrome
            else 3 - sequence.subsampling_x - sequence.subsampling_y,
        )
        description = Description(
            kind="video",
            codec="av1",
            codecs=codecs_string(sequence),
            entry=self._entry("av01", video),
            generation=self.number,
            brands=("av01",),
            video=video,
            frame_rate=frame_rate or sequence.frame_rate,
            display_size=render if render != size else None,
            captions=metadata.captions,
        )
        # The cdm4 brand stays out of the file, because it forbids the av1M group.
        description = replace(metadata.with_hdr10_plus(description), brands=description.brands)
        return (
            self._with_dolby_vision(description, video) if metadata.dolby_profile else description
        )

    def _with_dolby_vision(self, description: Description, video: VideoFormat) -> Description:
        colour = self._first.colour
        rate = description.frame_rate
        config = dolby_vision.configuration(self.metadata.dolby_profile, False, video, rate)
        config.dv_md_compression = self.metadata.dolby_compression
        codecs = f"dav1.{config.dv_profile:02}.{config.dv_level:02}"
        if colour.transfer == _DOLBY_TRANSFER or colour.matrix == _DOLBY_MATRIX:
            config.dv_bl_signal_compatibility_id = 0
            entry = self._entry("dav1", video, config)
            return replace(description, codecs=codecs, entry=entry, brands=("av01", "dby1"))
        brands = dolby_vision.compatibility_brands(config, colour.transfer)
        return replace(
            description,
            entry=self._entry("av01", video, config),
            brands=("av01", "dby1", *brands),
            supplemental_codecs=codecs,
            supplemental_brands=brands,
        )

    def _entry(self, kind: str, video: VideoFormat, *boxes: Box) -> VisualSampleEntry:
        record = self._record()
        entry = visual_entry(kind, "AOM Coding", video, [record, *boxes], self.metadata.boxes)
        entry.depth = 0x18  # 14496-12 12.1.3; only the NAL codecs have a value for monochrome
        return entry

    def _record(self) -> Av1C:
        sequence = self._first
        delay = self._delay if self._delay <= 16 else 0
        # No one header is valid for every sample once they vary. Each access point has its own.
        header = b"" if self._varied else sequence.obu
        return Av1C(
            seq_profile=sequence.profile,
            seq_level_idx_0=sequence.level,
            seq_tier_0=sequence.tier,
            high_bitdepth=int(sequence.bit_depth > 8),
            twelve_bit=int(sequence.bit_depth == 12),
            monochrome=int(sequence.monochrome),
            chroma_subsampling_x=sequence.subsampling_x,
            chroma_subsampling_y=sequence.subsampling_y,
            chroma_sample_position=sequence.chroma_sample_position,
            initial_presentation_delay_present=int(delay > 0),
            initial_presentation_delay_minus_one=max(delay - 1, 0),
            config_obus=header + self.metadata.static_obus,
        )


def codecs_string(sequence: SequenceHeader) -> str:
    """Return the codecs parameter of a track whose colr box repeats its sequence header."""
    colour = sequence.colour
    return (
        f"av01.{sequence.profile}.{sequence.level:02}{'MH'[sequence.tier]}.{sequence.bit_depth:02}"
        f".{sequence.monochrome:d}"
        f".{sequence.subsampling_x}{sequence.subsampling_y}{sequence.chroma_sample_position}"
        f".{colour.primaries:02}.{colour.transfer:02}.{colour.matrix:02}.{colour.full_range:d}"
    ).removesuffix(_DEFAULT_ENDING)


def _signalled(sequence: SequenceHeader) -> tuple[object, ...]:
    return (
        codecs_string(sequence),
        sequence.width,
        sequence.height,
        sequence.still_picture,
        sequence.frame_rate,
        sequence.display_delay,
    )
