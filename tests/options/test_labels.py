"""Languages from file names, and labels that every manifest can hold."""

import re

import pytest

from packager import Input
from tests.support.presentation import ffmpeg, run, sound


@pytest.fixture(scope="module")
def tone(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "tone.aac"
    ffmpeg(sound(1), path)
    return path


@pytest.mark.parametrize(
    ("stem", "given", "language"),
    [
        ("de", None, "de"),
        ("film.pt-BR", None, "pt-BR"),
        ("audio_it", None, "it"),
        ("film.iw", None, "he"),  # a withdrawn code that video sites still use
        ("in", None, None),
        ("part-ii", None, None),
        ("mix_6_ch", None, None),
        ("tone_440_hz", None, None),
        ("film.hi", None, None),
        ("film.hi", "hi", "hi"),
        ("let_it_be", "und", None),
    ],
)
def test_a_files_name_gives_its_language(tone, tmp_path, stem, given, language):
    path = tmp_path / f"{stem}.aac"
    path.write_bytes(tone.read_bytes())
    report = run([Input(path, language=given)], tmp_path / "out")
    assert [track.language for track in report.tracks] == [language]


def test_playlists_are_composed_and_have_no_control_characters(tone, tmp_path):
    """RFC 8216 4.1. Names that then look alike must still differ (4.3.4.1.1)."""
    labels = ["Franc\u0327ais", "Fran\xe7ais", "a\tb\x7f\x92c"]
    run([Input(tone, label=label) for label in labels], tmp_path)
    names = re.findall('NAME="(.*?)"', (tmp_path / "master.m3u8").read_text(encoding="utf-8"))
    assert names == ["Fran\xe7ais", "Fran\xe7ais 2", "a b c"]
