"""`validate` and `extract` read long presentations, with work in proportion to their length."""

import tracemalloc
from collections import Counter

import pytest

from packager.errors import InputError
from packager.sources.manifests import model
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.reader import read_manifest
from tests.support import mp4
from tests.support.extraction import avc_slices, extract, package
from tests.support.validation import report

_PERIODS = 8
_DAY = 86_400


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Video that changes its size each second, video that does not, and audio."""
    folder = tmp_path_factory.mktemp("periods")
    small, large = (
        mp4.encode(folder / f"{size}.h264", f"-t 1 -r 5 -s {size} -c:v libx264 -bf 0").read_bytes()
        for size in ("64x64", "96x64")
    )
    (folder / "changing.h264").write_bytes((small + large) * (_PERIODS // 2))
    (folder / "steady.h264").write_bytes(large * _PERIODS)
    second = mp4.encode(folder / "1.aac", "-vn -t 1 -c:a aac", audio=True).read_bytes()
    (folder / "audio.aac").write_bytes(second * _PERIODS)
    return [folder / name for name in ("changing.h264", "steady.h264", "audio.aac")]


@pytest.fixture(scope="module", params=[{}, {"profile": "on-demand"}], ids=["segments", "files"])
def title(request, inputs, tmp_path_factory):
    manifest = package(inputs, tmp_path_factory.mktemp("title") / "out", **request.param)
    assert manifest.read_text().count("<Period") == _PERIODS
    return manifest


def test_what_several_periods_list_is_extracted_once(title, inputs, tmp_path):
    for track, source in zip(("video1", "video2"), inputs, strict=False):
        result = extract(title, tmp_path / "out.h264", track=track)
        assert avc_slices(result) == avc_slices(source.read_bytes())
    assert extract(title, tmp_path / "out.aac") == inputs[2].read_bytes()


def test_no_media_is_validated_again_for_each_period(title, monkeypatch):
    opened, original = Counter(), Fetcher.open

    def counted(fetcher, resource):
        opened[resource] += not resource.location.endswith("init.mp4")
        return original(fetcher, resource)

    monkeypatch.setattr(Fetcher, "open", counted)
    assert report(title)["findings"] == []
    assert max(opened.values()) == 2  # the manifest, and any segment that lies in two Periods


def test_a_file_that_periods_play_again_is_extracted_again(inputs, tmp_path):
    package(inputs[2:], tmp_path / "a.mp4")
    period = (
        '<Period duration="PT8S"><AdaptationSet><Representation id="a"><BaseURL>a.mp4</BaseURL>'
        "</Representation></AdaptationSet></Period>"
    )
    (tmp_path / "m.mpd").write_text(f"<MPD>{period * 2}</MPD>")
    assert extract(tmp_path / "m.mpd", tmp_path / "out.aac") == inputs[2].read_bytes() * 2


def read(folder, text, now=None):
    (folder / "manifest").write_text(text)
    with Fetcher() as fetcher:
        return read_manifest(str(folder / "manifest"), fetcher, now)


def period(rows, tracks, media="$RepresentationID$/$Number$"):
    return (
        f'<Period start="PT0S"><AdaptationSet><SegmentTemplate media="{media}"><SegmentTimeline>'
        f"{rows}</SegmentTimeline></SegmentTemplate>"
        + "".join(f'<Representation id="{number}"/>' for number in range(tracks))
        + "</AdaptationSet></Period>"
    )


def test_thousands_of_periods(tmp_path):
    listed = read(tmp_path, "<MPD>" + period('<S d="1"/>', 2) * 4100 + "</MPD>")
    assert (len(listed.periods), len(listed.tracks)) == (4100, 8200)
    assert {len(track.segments) for track in listed.tracks} == {1}


@pytest.mark.parametrize("kind", ["static", "dynamic"])
def test_a_day_of_short_segments_takes_no_memory(tmp_path, kind):
    text = f'<MPD type="{kind}">' + period(f'<S d="1" r="{_DAY - 1}"/>', 16) + "</MPD>"
    tracemalloc.start()
    try:
        listed = read(tmp_path, text, now=_DAY)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1 << 20
    assert [len(track.segments) for track in listed.tracks] == [_DAY] * 16
    last = listed.tracks[15].segments[-1]
    assert (last.resource.location, last.start) == (f"{tmp_path}/15/{_DAY}", _DAY - 1)


def test_a_long_playlist_may_list_more_than_a_short_one(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "BASE_MODEL_BYTES", 10_000)
    lines = "".join(f"#EXTINF:1.000,\n{number}.m4s\n" for number in range(1000, 2000))
    assert len(read(tmp_path, f"#EXTM3U\n{lines}").tracks[0].segments) == 1000
    monkeypatch.setattr(model, "MAX_MODEL_BYTES", 100_000)
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path, f"#EXTM3U\n{lines}")


@pytest.mark.parametrize(
    "text",
    [period('<S d="1" r="99999999999"/>', 1), period('<S d="1" r="999999"/>', 1, media="same")],
    ids=["billions", "one file"],
)
def test_a_few_bytes_cannot_ask_for_endless_work(tmp_path, text):
    (track,) = read(tmp_path, f"<MPD>{text}</MPD>").tracks
    assert "past the limit" in track.fault and not track.segments


def test_what_is_inherited_counts_each_time(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "BASE_MODEL_BYTES", 10_000)
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path, "<MPD>" + period('<S d="1"/>' * 1000, 1000) + "</MPD>")
