"""What is packaged comes out again, byte for byte, and FFmpeg decodes it."""

import av
import pytest

from tests.support.extraction import avc_slices, decoded, extract, hevc_slices, package
from tests.support.shared import media, shared

_DECODED_BYTES = 120_000  # larger streams are only compared

#: The slices that cannot be decoded, by their place in the stream. In both files, each is a packet
#: of ffprobe's. They are those before its first key packet, and the leading pictures after that
#: picture, for which it shows no frame. In the H.264 file each is a field.
_UNDECODABLE = {
    "media/avc/broadcast_fields_no_idr.264": {*range(12), *range(14, 20)},
    "media/hevc/loewe_midgop.265": {*range(11), 12, 13, 14},  # the last three are of type RASL
}


@pytest.mark.parametrize("name", media("avc", "hevc"))
def test_every_slice_returns_in_order(name, tmp_path):
    source = shared(name)
    slices, kind = (hevc_slices, "hevc") if "/hevc/" in name else (avc_slices, "h264")
    target = tmp_path / f"out.{kind}"
    result = slices(extract(package([source], tmp_path / "out"), target))
    lost = _UNDECODABLE.get(name, ())
    assert result == [unit for at, unit in enumerate(slices(source.read_bytes())) if at not in lost]
    if lost or (source.stat().st_size < _DECODED_BYTES and len(result) < 2000):
        try:
            expected = decoded(source, kind)
        except av.FFmpegError:  # a profile that FFmpeg lacks
            assert not lost
            return
        assert decoded(target, kind) == expected


def frame_obus(path):
    """Return the frame OBUs of a stream that FFmpeg has demuxed."""
    found = []
    formats = {".av1b": "av1", ".obu": "obu", ".ivf": "ivf"}
    with av.open(str(path), format=formats[path.suffix]) as container:
        for packet in container.demux():
            data, at = bytes(packet), 0
            while at < len(data):
                header, size, shift = data[at], 0, 0
                at += 2 if header & 4 else 1
                while data[at] & 0x80:
                    size, shift, at = size | (data[at] & 0x7F) << shift, shift + 7, at + 1
                size, at = size | data[at] << shift, at + 1
                if header >> 3 in (3, 4, 6):
                    found.append((header, data[at : at + size]))
                at += size
    return found


@pytest.mark.parametrize("name", media("av1"))
def test_every_frame_obu_returns_in_each_format(name, tmp_path):
    source = shared(name)
    packaged = package([source], tmp_path / "out.mp4")
    original = frame_obus(source)
    for suffix in (".ivf", ".obu", ".av1b"):
        extract(packaged, target := tmp_path / f"out{suffix}")
        assert frame_obus(target) == original
    if source.stat().st_size < _DECODED_BYTES:
        expected = decoded(source, "av1" if source.suffix == ".av1b" else None)
        assert decoded(tmp_path / "out.obu") == expected


@pytest.mark.parametrize("name", media("audio"))
def test_audio_decodes_as_its_source(name, tmp_path):
    source = shared(name)
    extract(package([source], tmp_path / "out"), target := tmp_path / f"out{source.suffix}")
    expected = decoded(source)
    if source.name == "monsters_inc_5.1_448_small.ac3":
        # At 448 kbit/s and 48 kHz a frame has 1,792 bytes, and the file ends within one.
        assert source.stat().st_size % 1792
        expected = expected[: source.stat().st_size // 1792]
    assert decoded(target) == expected
    assert target.read_bytes()[-50:] in source.read_bytes()


@pytest.mark.parametrize("entry", ["wvtt", "stpp"])
@pytest.mark.parametrize("name", ["overlapping.vtt", "with_positioning.vtt", "with_tags.srt"])
def test_cues_that_segments_cut_up_are_joined(name, entry, tmp_path):
    def times(path):
        with av.open(str(path)) as container:
            return [(p.pts, p.duration) for p in container.demux() if p.size]

    source = shared(f"media/text/{name}")
    packaged = package([source], tmp_path / "out", segment_duration=1, subtitle_format=entry)
    extract(packaged, tmp_path / "out.vtt")
    assert sorted(times(tmp_path / "out.vtt")) == sorted(times(source))
    extract(packaged, tmp_path / "out.ttml")
    again = package([tmp_path / "out.ttml"], tmp_path / "again.mp4", subtitle_format="stpp")
    extract(again, tmp_path / "again.vtt")
    assert sorted(times(tmp_path / "again.vtt")) == sorted(times(source))
