"""Tracks are matched by what they are, in whatever order they come."""

from itertools import permutations

import pytest

from packager import Channel, Inlet, MemorySink
from packager.sources.base import SourceTrack
from packager.sources.matching import match_tracks
from tests.support.channels import pieces
from tests.support.presentation import X264, ffmpeg, pictures

AUDIO = SourceTrack(0, "audio", "aac")


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("language", ["eng", "deu", ""]),
        ("role", ["", "commentary", "description"]),
        ("label", ["Home", "Away", ""]),
        ("codec", ["aac", "ac3", "opus"]),
        ("id", [256, 257, 258]),
    ],
)
def test_each_trait_tells_tracks_apart(field, values):
    known = [AUDIO._replace(**{field: value}) for value in values]
    for order in permutations(range(3)):
        assert match_tracks(known, [known[place] for place in order]) == dict(enumerate(order))


@pytest.mark.parametrize(
    ("known", "found", "pairs"),
    [
        ("eng deu", "ger en", {0: 1, 1: 0}),
        ("eng deu", "fra eng", {1: 0}),
        ("eng deu", "deu", {0: 1}),
        ("eng deu", "und eng", {0: 1, 1: 0}),
        ("eng", "deu", {0: 0}),
    ],
)
def test_a_language_outweighs_a_pid(known, found, pairs):
    known, found = (
        [AUDIO._replace(language=tag, id=pid) for pid, tag in enumerate(tags.split())]
        for tags in (known, found)
    )
    assert match_tracks(known, found) == pairs


async def test_subtitles_keep_their_languages_through_a_reconnect(tmp_path):
    inlet, sink = Inlet(), MemorySink()
    async with Channel(inlet, sink, segment_duration=1):
        for turn, languages in enumerate([("eng", "deu"), ("deu", "eng")]):
            inputs, maps = [pictures(3)], ["-map 0"]
            for index, tag in enumerate(languages):
                (tmp_path / f"{tag}.srt").write_text(
                    f"1\n00:00:00,500 --> 00:00:00,900\n{tag}{turn}\n"
                )
                inputs += ["-i", tmp_path / f"{tag}.srt"]
                maps.append(f"-map {index + 1} -metadata:s:s:{index} language={tag}")
            path = ffmpeg(*inputs, *maps, X264, "-c:s srt", tmp_path / "a.mkv")
            await inlet.feed(pieces(path.read_bytes()))
    for track, tag in (("text1", b"eng"), ("text2", b"deu")):
        text = b"".join(d for n, d in sink.files.items() if n.startswith(track) and ".vtt" in n)
        assert [word for word in text.split() if word[:3] in (b"eng", b"deu")] == [
            tag + b"0",
            tag + b"1",
        ]
