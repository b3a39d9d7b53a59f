"""AVI files whose headers mislead."""

from tests.support.presentation import X264, ffmpeg, pictures, run, sound, stored


def test_an_audio_rate_that_is_misstated(tmp_path):
    source = ffmpeg(sound(2), "-c:a libmp3lame", tmp_path / "in.avi")
    run(source, tmp_path / "expected")
    data = bytearray(source.read_bytes())
    at = data.index(b"auds") + 24  # dwRate
    data[at : at + 4] = (100 * int.from_bytes(data[at : at + 4], "little")).to_bytes(4, "little")
    source.write_bytes(data)
    assert not run(source, tmp_path / "out").warnings
    assert stored(tmp_path / "out") == stored(tmp_path / "expected")


def test_an_encoder_s_own_bytes_in_the_place_of_a_record(tmp_path):
    options = "-bf 0 -flags +global_header -bsf:v dump_extra"
    source = ffmpeg(pictures(1), X264, options, tmp_path / "in.avi")
    run(source, tmp_path / "expected")
    data = bytearray(source.read_bytes())
    at = data.index(b"strf") + 48  # after BITMAPINFOHEADER
    assert data[at : at + 4] == b"\0\0\0\1"
    data[at : at + 4] = b"\6\0\6\0"
    source.write_bytes(data)
    assert not run(source, tmp_path / "out").warnings
    assert stored(tmp_path / "out") == stored(tmp_path / "expected")
