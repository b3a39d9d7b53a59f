"""What the multivariant playlist offers, and which renditions an MPD puts together."""

import xml.etree.ElementTree as ET
from fractions import Fraction

import m3u8
import pytest

from packager.cmaf.header import Labels
from packager.manifests.render import render
from packager.presentation.format import Format
from packager.presentation.model import Presentation

AAC = "mp4a.40.2"


def video(codecs="avc1.64001f", kbits=500, needs=(), **labels):
    facts = Format("h264", codecs, 1000, width=64, height=36, frame_rate=Fraction(25), needs=needs)
    return "video", facts, Labels(**labels), kbits


def audio(codecs, language="en", channels="2", kbits=128, **labels):
    facts = Format(codecs, codecs, 1000, channels=channels)
    return "audio", facts, Labels(language, **labels), kbits


def manifests(*tracks):
    title = Presentation()
    for kind, facts, labels, kbits in tracks:
        number = 1 + sum(name.startswith(kind) for name in title.declared)
        rendition = title.declare(f"{kind}{number}", kind, labels)
        title.begin_span(rendition, facts, "init.mp4")
        title.begin_segment(rendition, 0, None)
        title.end_segment(rendition, 2000, 1, 250 * kbits)
    title.finish()
    files = dict(render(title))
    return m3u8.loads(files["master.m3u8"].decode()), ET.fromstring(files["manifest.mpd"])


def offers(*audios):
    """Return each variant's audio codecs and its menu, in which a star marks the default."""
    master, _ = manifests(video(), *audios)
    return [
        (
            variant.stream_info.codecs.partition(",")[2],
            [f"{m.name}{'*' * (m.default == 'YES')}={m.uri[5]}" for m in variant.media],
        )
        for variant in master.playlists
    ]


@pytest.mark.parametrize(
    "labels", [("", ""), ("Surround 5.1", "Stereo"), ("English DD+ 5.1 640 kb/s", "AAC 2.0")]
)
def test_two_encodings_are_one_item_of_the_menu(labels):
    surround = audio("ec-3", channels="6", label=labels[0], default=True)
    assert offers(surround, audio(AAC, label=labels[1])) == [
        (AAC, ["English*=2"]),
        ("ec-3", ["English*=1"]),
    ]


def test_other_content_is_never_taken_for_another_encoding():
    assert offers(audio("ac-3", label="Film"), audio(AAC, label="Director")) == [
        (f"ac-3,{AAC}", ["Film*=1", "Director=2"]),
        (AAC, ["Director*=2"]),
    ]


def test_no_variant_needs_two_codecs_beside_aac():
    assert offers(audio(AAC), audio("ac-3", "de", role="dub"), audio("opus", "fr")) == [
        (AAC, ["English*=1"]),
        (f"{AAC},ac-3", ["English*=1", "Deutsch=2"]),
        (f"{AAC},opus", ["English*=1", "Français=3"]),
    ]


def test_the_default_is_never_a_description():
    described = audio(AAC, role="description", default=True)
    assert offers(described, audio(AAC, role="commentary"), audio(AAC, "pt-BR")) == [
        (AAC, ["Português (Brasil)*=3", "English (audio description)=1", "English (commentary)=2"])
    ]
    assert offers(described) == [(AAC, ["English (audio description)=1"])]
    master, _ = manifests(described, audio(AAC), described)
    assert [variant.uri for variant in master.playlists] == ["audio2/media.m3u8"]
    assert [media.autoselect for media in master.media] == ["YES"] * 3


def test_every_rendition_has_a_language_and_a_name():
    master, _ = manifests(video(), audio(AAC, ""), audio(AAC, "qaa"), audio(AAC, "ja"))
    found = [(media.language, media.name) for media in master.media]
    assert found == [("und", "Audio"), ("qaa", "qaa"), ("ja", "日本語")]


def test_players_start_near_two_megabits():
    rungs = [video(kbits=kbits) for kbits in (6000, 3000, 1800, 400)]
    master, _ = manifests(*rungs, video("hvc1.1.6.L93.90", 2000))
    assert [variant.uri[5] for variant in master.playlists] == list("31245")


def test_parameter_sets_in_band_do_not_split_a_ladder():
    kinds = ("avc1", "hev1", "avc3", "vvc1", "hvc1", "vvi1", "dvh1", "dvhe")
    _, mpd = manifests(*(video(f"{kind}.1") for kind in kinds))
    sets = [
        " ".join(r.get("codecs")[:4] for r in each.iterfind("{*}Representation"))
        for each in mpd.iterfind(".//{*}AdaptationSet")
    ]
    assert sets == ["avc1 avc3", "hev1 hvc1", "vvc1 vvi1", "dvh1 dvhe"]


def test_a_bandwidth_counts_each_base_once():
    """23009-1 5.3.5.2."""
    _, mpd = manifests(
        video(bitrate=600_000),
        video(kbits=30, needs=("video1",)),
        video(kbits=4, needs=("video2",)),
        video(kbits=1, needs=("video1", "video2")),
    )
    stated = [int(each.get("bandwidth")) for each in mpd.iterfind(".//{*}Representation")]
    assert stated == [600_000, 630_000, 634_000, 631_000]
