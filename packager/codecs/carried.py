"""Tracks of an MP4 file whose codec is not in the table. Nothing of their samples is read."""

from dataclasses import replace
from fractions import Fraction
from typing import Final

from packager.bitstream import Buffer
from packager.codecs import UNKNOWN
from packager.codecs.audio.base import channel_property
from packager.codecs.base import Parser, ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.isobmff.audio import AudioSampleEntry, DecoderSpecificInfo, Esds, SoundV2, Srat
from packager.isobmff.entries import Colr, Pasp, SampleEntry, VisualSampleEntry
from packager.isobmff.reader import read_boxes
from packager.media import (
    FRAME,
    NON_SYNC,
    AudioFormat,
    Colour,
    Description,
    Sample,
    Stamp,
    VideoFormat,
)

UNDECODABLE: Final = "samples dropped because no access point comes before them"
_REORDER: Final = 16  # no codec has more
_MPEG4_VISUAL: Final = 0x20
_MPEG4_AUDIO: Final = 0x40


class CarriedParser(Parser):
    """Goes by the sample entry, the times and the sync flags that the file states."""

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._entry: VisualSampleEntry | AudioSampleEntry | None = None
        self._description: Description | None = None
        self._generation = -1
        self._held: list[Sample] = []  # a sync picture, until the next shows if any leads it
        self._fed = 0

    def configure(self, extradata: bytes) -> None:
        """Take an mdia box that holds only the handler and the sample entry."""
        found = (box.find(SampleEntry) for box in read_boxes(extradata))
        entry = next(found, None)
        if not isinstance(entry, VisualSampleEntry | AudioSampleEntry):
            raise InputError("the track has no sample entry")
        entry = entry.replace(data_reference_index=1)
        if entry != self._entry:
            self._entry, self._description = entry, None

    def feed(self, data: Buffer) -> list[Sample]:
        raise InputError("only the tracks of an MP4 file can be carried in an unknown codec")

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        if stamp is None or self._entry is None:
            return self.feed(data)
        offset, self._fed = self._fed, self._fed + len(data)
        if self._description is None:
            if not stamp.is_sync:
                self.diagnostics.damage(UNDECODABLE, offset)
                return []
            self._generation += 1
            self._description = _describe(self._entry, stamp.time_base, self._generation)
        audio, length = self._description.audio, FRAME
        if audio:
            length = max(round(stamp.duration * stamp.time_base * audio.sample_rate), 1)
            if audio.all_sync and not stamp.is_sync:
                self._description = replace(self._description, audio=audio._replace(all_sync=False))
        sample = Sample(
            self._description, [data], len(data), NON_SYNC * (not stamp.is_sync), length
        )
        sample.sap, sample.stamp, sample.order = int(stamp.is_sync), stamp, stamp.pts
        return [sample] if audio else self._in_turn(sample)

    def flush(self) -> list[Sample]:
        if self._generation < 0:
            raise InputError("the track has no sync sample")
        held, self._held = self._held, []
        return held

    def _in_turn(self, sample: Sample) -> list[Sample]:
        out, self._held = self._held, []
        if out and sample.order < out[0].order and not sample.sap:
            out[0].sap, out[0].restart = 2, False
        sample.restart = bool(sample.sap)
        (self._held if sample.sap else out).append(sample)
        return out


def _describe(
    entry: VisualSampleEntry | AudioSampleEntry, time_base: Fraction, generation: int
) -> Description:
    video = _video(entry) if isinstance(entry, VisualSampleEntry) else None
    audio = _audio(entry, time_base.denominator) if isinstance(entry, AudioSampleEntry) else None
    codec = UNKNOWN["video" if video else "audio"]
    return Description(
        kind=codec.kind,
        codec=codec.name,
        codecs=_codecs_string(entry),
        entry=entry,
        generation=generation,
        properties=(channel_property(audio.channels),) if audio else (),
        video=video,
        audio=audio,
        reorder=_REORDER if video else 0,
    )


def _video(entry: VisualSampleEntry) -> VideoFormat:
    video = VideoFormat(entry.width or 1, entry.height or 1)
    if (pasp := entry.find(Pasp)) and pasp.h_spacing and pasp.v_spacing:
        video = video._replace(pixel_aspect=Fraction(pasp.h_spacing, pasp.v_spacing))
    if (colr := entry.find(Colr)) and not colr.icc_profile:
        points = (colr.colour_primaries, colr.transfer_characteristics, colr.matrix_coefficients)
        video = video._replace(colour=Colour(*points, bool(colr.full_range_flag)))
    return video


def _audio(entry: AudioSampleEntry, timescale: int) -> AudioFormat:
    """An entry has 16 bits for the rate. Where those cannot hold it, the timescale does."""
    if isinstance(entry.quicktime, SoundV2):
        return AudioFormat(timescale, entry.quicktime.num_audio_channels)
    if (srat := entry.find(Srat)) and srat.sampling_rate:
        return AudioFormat(srat.sampling_rate, entry.channelcount or 2)
    is_wide = entry.samplerate < 1000 or timescale in (88200, 96000, 176400, 192000, 384000)
    return AudioFormat(timescale if is_wide else entry.samplerate, entry.channelcount or 2)


def _codecs_string(entry: SampleEntry) -> str:
    """RFC 6381 3.3. It has parameters only for the entries of MPEG-4 Systems."""
    esds = entry.find(Esds)
    config = esds.decoder_config if esds and entry.kind in ("mp4a", "mp4v") else None
    if config is None:
        return entry.kind
    kind = config.object_type_indication
    infos = (each for each in config.descriptors if isinstance(each, DecoderSpecificInfo))
    data, detail = next((bytes(info.data) for info in infos), b""), ""
    if kind == _MPEG4_VISUAL and data[4:] and data.startswith(b"\0\0\1\xb0"):
        detail = f".{data[4]}"  # profile_and_level_indication
    elif kind == _MPEG4_AUDIO and data[1:]:
        first = int.from_bytes(data[:2])
        detail = f".{first >> 11 if first >> 11 < 31 else 32 + (first >> 5 & 0x3F)}"
    return f"{entry.kind}.{kind:02X}{detail}"
