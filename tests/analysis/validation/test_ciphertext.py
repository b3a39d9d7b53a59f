"""Encrypted samples under an entry that says they are clear."""

import asyncio

import pytest

import packager
from tests.support.presentation import X264, ffmpeg, pictures, run, sound

KEY = "00112233445566778899aabbccddeeff"
SOURCES = {
    "avc1": (pictures(3, "320x180"), X264),
    "hvc1": (pictures(3, "320x180"), "-c:v libx265 -preset ultrafast -g 25"),
    "av01": (pictures(3, "320x180"), "-c:v libsvtav1 -g 25"),
    "mp4a": (sound(3), "-c:a aac"),
    "ec-3": (sound(3), "-c:a eac3"),
    "fLaC": (sound(3), "-c:a flac"),
}


def found(path):
    report = asyncio.run(packager.validate(path))
    return [each["severity"] for each in report["findings"] if each["id"] == "ciphertext-in-clear"]


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
@pytest.mark.parametrize("entry", SOURCES)
def test_ciphertext_is_found_only_where_the_entry_hides_it(entry, scheme, tmp_path):
    source = ffmpeg(*SOURCES[entry], tmp_path / "clear.mp4")
    path = tmp_path / "locked.mp4"
    run(source, path, key=f"{KEY}:{KEY}", encrypt=scheme, fragmented=True)
    assert found(source) == found(path) == []
    data = path.read_bytes().replace(b"sinf", b"free", 1)
    protected = b"encv" if b"encv" in data[:2000] else b"enca"
    path.write_bytes(data.replace(protected, entry.encode(), 1))
    assert found(path) == ["error"]
