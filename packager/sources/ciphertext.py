"""Tells ciphertext by decoding it, since encryption spares what our parsers read."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, Final

from packager.codecs import by_record
from packager.codecs.units import unit_reader
from packager.isobmff.audio import DecoderSpecificInfo, DfLa, Esds
from packager.isobmff.box import Box, Container

#: Audio frames in one try. Video has one sync sample in each.
AUDIO_FRAMES: Final = 16
_AAC: Final = (2, 5, 29)  # the object types of LC, HE and HE v2
_RANDOM_BYTES: Final = 128
_OPTIONS: Final = {"err_detect": "crccheck+explode", "max_pixels": str(8192 * 4352)}


class TrialDecoder:
    """FFmpeg's decoder for one sample entry, made strict."""

    def __init__(self, decoder: str, record: bytes, length: int) -> None:
        self.length = length  # of one try, in samples
        self.failed_to_open = False
        self._decoder, self._record = decoder, record

    def refused(self, batch: Sequence[bytes], random: bool = True) -> list[int]:
        """Return the places of the samples that fail, and look `random`, if most do."""
        suspect = [not random or _looks_random(data) for data in batch]
        if not any(suspect) or (decoder := self._open()) is None:
            return []
        found = [n for n, data in enumerate(batch) if self._fails(decoder, data) and suspect[n]]
        return found if 2 * len(found) > len(batch) and (self.length == 1 or batch[2:]) else []

    def _open(self) -> Any:
        import av

        try:
            decoder: Any = av.CodecContext.create(self._decoder, "r")
            decoder.extradata, decoder.options = self._record, dict(_OPTIONS)
            if self._decoder == "libdav1d":  # or it takes any bits for the end of a tile
                decoder.options["strict"] = "strict"
            decoder.thread_count = 1
            decoder.open()
        except (av.FFmpegError, ValueError):
            self.failed_to_open = True
            return None
        return decoder

    def _decode(self, decoder: Any, data: bytes) -> list[Any] | None:
        import av

        try:
            frames: list[Any] = decoder.decode(av.Packet(data))
            frames += decoder.decode(None) if self.length == 1 else []
        except av.FFmpegError:
            return None
        return None if any(frame.is_corrupt for frame in frames) else frames

    def _fails(self, decoder: Any, data: bytes) -> bool:
        frames = self._decode(decoder, data)
        if not frames or self._decoder != "hevc":
            return frames is None
        # FFmpeg takes noise for an HEVC slice that ends early. The rest then has no effect.
        altered = _with_other_slice_end(data, (self._record[21] & 3) + 1)
        others = self._decode(self._open(), altered) if altered else None
        return bool(others) and _planes(others or []) == _planes(frames)


def _planes(frames: list[Any]) -> list[bytes]:
    return [bytes(plane) for frame in frames for plane in frame.planes]


def _with_other_slice_end(sample: bytes, length_size: int) -> bytes:
    """Overwrite the last eighth of the largest HEVC slice, if that looks random."""
    at, slices = 0, [(0, 0)]
    while at + length_size + 2 <= len(sample):
        size = int.from_bytes(sample[at : at + length_size])
        at += length_size
        if not int.from_bytes(sample[at : at + 2]) & 0x41F8:  # a VCL unit of layer 0
            slices.append((size, at + size))
        at += size
    size, end = max(slices)
    if not _looks_random(sample[end - size // 4 : end]):
        return b""
    return sample[: end - size // 8] + b"\x55" * (size // 8) + sample[end:]


def _looks_random(data: bytes) -> bool:
    tail = data[-4096:][len(data[-4096:]) // 2 :]
    return len(tail) >= _RANDOM_BYTES // 2 and len(zlib.compress(tail, 1)) >= len(tail)


def trial_decoder(boxes: Iterable[Box]) -> TrialDecoder | None:
    """Return a decoder for a sample entry's boxes, if FFmpeg has all that its profile allows."""
    for box in (box for box in boxes if not box.fault):
        codec, binding = by_record(box.kind)
        if codec and binding and binding.decoder and (record := _extradata(box)) is not None:
            length = 1 if codec.kind == "video" else AUDIO_FRAMES
            return TrialDecoder(binding.decoder, record, length)
    return None


def specific_infos(box: Esds) -> list[bytes]:
    """Return the decoder's configuration, such as an AudioSpecificConfig, if there is one."""
    found = box.decoder_config.descriptors if box.decoder_config else ()
    return [bytes(info.data) for info in found if isinstance(info, DecoderSpecificInfo)]


def _extradata(box: Box) -> bytes | None:
    """Return a configuration in FFmpeg's form, or None if its decoder may lack some tools."""
    if isinstance(box, Esds):
        return next(
            (data for data in specific_infos(box) if int.from_bytes(data[:1]) >> 3 in _AAC), None
        )
    if isinstance(box, DfLa):
        return box.body()[8:42]  # STREAMINFO
    reader = unit_reader(Container(children=[box]))
    return box.body() if reader is None or reader.is_common_profile() else None
