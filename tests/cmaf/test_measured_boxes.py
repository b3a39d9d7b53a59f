"""btrt, pdin, rash and cinf, which are measured; and srat, stxt and sbtt."""

import pytest

from packager import UnsupportedError, UsageError
from packager.boxes import File
from tests.support.boxes import made, written
from tests.support.extraction import extract
from tests.support.mp4 import KID, probe
from tests.support.presentation import X264, ffmpeg, pictures, run, sound
from tests.support.validation import found

FORMS = pytest.mark.parametrize("fragmented", [False, True])
CUES = (
    "WEBVTT\n\n00:00.500 --> 00:02.500\n<b>Café</b> &lt;i&gt; &amp; co\nline two\n\n"
    "00:02.600 --> 00:02.900\nBye\n"
)


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladder")
    return [
        ffmpeg(pictures(3), sound(3), X264, "-crf 35 -c:a aac -b:a 32k", folder / "low.mp4"),
        ffmpeg(pictures(3, "160x90"), X264, "-crf 15", folder / "high.mp4"),
    ]


@pytest.fixture(scope="module", params=[False, True])
def measured(request, ladder, tmp_path_factory):
    """Return a file, and for each track ffprobe's decode time, end and size of each packet."""
    path = tmp_path_factory.mktemp("measured") / "out.mp4"
    made(ladder, path, boxes="btrt,pdin,rash,cinf", fragmented=request.param)
    assert not found(path) & {"pdin-delays", "btrt-rates"}
    tracks = [[], [], []]
    for packet in probe(path, "packets"):
        size = int(packet["size"])
        row = (
            float(packet["dts_time"]),
            int(packet["pos"]) + size,
            size,
            float(packet["pts_time"]),
        )
        tracks[packet["stream_index"]].append(row)
    return File(path.read_bytes()), tracks


def test_bit_rates(measured):
    file, tracks = measured
    for btrt, rows in zip(file.find_all("**/btrt"), tracks, strict=True):
        seconds = [sum(r[2] for r in rows if 0 <= r[0] - first[0] < 0.9999) for first in rows]
        assert btrt["maxBitrate"] == 8 * max(seconds)
        assert btrt["avgBitrate"] == pytest.approx(8 * sum(r[2] for r in rows) / 3, rel=0.02)
        assert btrt["bufferSizeDB"] == max(r[2] for r in rows)


def test_a_download_with_the_delay_never_stalls(measured):
    file, tracks = measured
    rows = [row for track in tracks for row in track]
    assert file.children[1].type == "pdin" and len(file.find("pdin")["entries"]) == 9
    for point in file.find("pdin")["entries"]:
        shown = max(end / point["rate"] - max(pts, 0) for _, end, _, pts in rows)
        decoded = max(end / point["rate"] - max(dts, 0) for dts, end, _, _ in rows)
        assert shown <= point["initial_delay"] / 1000 <= decoded + 0.0011


def test_rate_shares(measured):
    file, _ = measured
    shares = [b["entries"][0] for b in file.find_all("**/sgpd") if b["grouping_type"] == "rash"]
    means = [-(-btrt["avgBitrate"] // 1000) for btrt in file.find_all("**/btrt")]
    assert [rash["minimum_bitrate"] for rash in shares] == means
    assert all(rash["maximum_bitrate"] >= rash["minimum_bitrate"] for rash in shares)
    (audio,) = [rash for rash in shares if rash["discard_priority"] < 128]
    low, high = [rash for rash in shares if rash is not audio]
    assert low["operation_points"] == high["operation_points"]
    points = zip((low, high), low["operation_points"], audio["operation_points"], strict=True)
    for rung, ours, audios in points:
        total = rung["minimum_bitrate"] + audio["minimum_bitrate"]
        assert ours["available_bitrate"] == audios["available_bitrate"] == total
        assert ours["target_rate_share"] == round(100 * rung["minimum_bitrate"] / total)
        assert ours["target_rate_share"] + audios["target_rate_share"] == 100


def test_whole_tracks_are_not_marked(measured):
    assert sorted(entry.type for entry in measured[0].find_all("**/stsd/*")) == [
        *("avc1", "avc1", "mp4a")
    ]


@FORMS
@pytest.mark.parametrize(
    ("lossy", "kinds", "name"), [("v", ["icpv", "mp4a"], "a.264"), ("a", ["avc1", "icpa"], "a.aac")]
)
def test_a_track_with_lost_samples(tmp_path, lossy, kinds, name, fragmented):
    drop = f"-bf 0 -c:a aac -bsf:{lossy} noise=drop=between(n\\,10\\,14)"
    source = ffmpeg(pictures(2), sound(2), X264, drop, tmp_path / "in.ts")
    report = run(source, path := tmp_path / "out.mp4", boxes="cinf,btrt", fragmented=fragmented)
    assert any("has lost 5 of its frames" in line for line in report.warnings)
    file = File(path.read_bytes())
    assert [entry.type for entry in file.find_all("**/stsd/*")] == kinds
    assert file.find("**/cinf/frma")["data_format"] == {"v": "avc1", "a": "mp4a"}[lossy]
    run(source, usual := tmp_path / "usual.mp4", fragmented=fragmented)
    assert found(path, "error") == found(usual, "error")
    run(path, again := tmp_path / "again.mp4", fragmented=fragmented)
    assert [frame["pkt_size"] for frame in probe(again, "frames")] == [
        frame["pkt_size"] for frame in probe(usual, "frames")
    ]
    extract(path, tmp_path / name)
    extract(usual, tmp_path / f"usual{name}")
    assert (tmp_path / name).read_bytes() == (tmp_path / f"usual{name}").read_bytes()


@pytest.mark.parametrize("codec", ["libopus", "flac", "ac3"])
def test_incomplete_audio_is_an_input(tmp_path, codec):
    source = ffmpeg(sound(1), "-bsf:a noise=drop=eq(n\\,5) -c:a", codec, tmp_path / "in.mka")
    marked = made(source, tmp_path / "marked.mp4", boxes="cinf")
    assert File(marked.read_bytes()).find_all("**/icpa")
    outputs = made(source, tmp_path / "a.mp4"), made(marked, tmp_path / "b.mp4")
    assert len({ffmpeg("-i", p, "-f md5", tmp_path / "m").read_text() for p in outputs}) == 1


@pytest.mark.parametrize(
    ("rate", "codec", "part"),
    [(96000, "aac", 48000), (192000, "flac", 48000), (70005, "flac", 23335)],
)
def test_a_sampling_rate_of_more_than_16_bits(tmp_path, rate, codec, part):
    source = ffmpeg(sound(0.5, rate), "-c:a", codec, tmp_path / "in.mka")
    usual, path = made(source, tmp_path / "a.mp4"), made(source, tmp_path / "b.mp4", boxes="srat")
    assert File(usual.read_bytes()).find("**/stsd")["version"] == 0
    folder = made(source, tmp_path / "out", boxes="srat")
    for each in (path, folder / "audio1/init.mp4"):
        stsd = File(each.read_bytes()).find("**/stsd")
        (entry,) = stsd.children
        assert (stsd["version"], entry["entry_version"], entry["samplerate"]) == (1, 1, part)
        assert entry.find("srat")["sampling_rate"] == rate
    again = made(path, tmp_path / "c.mp4")
    heard = {
        ffmpeg("-i", p, "-f framemd5", tmp_path / "m").read_text() for p in (usual, path, again)
    }
    assert len(heard) == 1 and f"sample_rate 0: {rate}" in heard.pop()


@FORMS
@pytest.mark.parametrize(("kind", "handler"), [("stxt", "text"), ("sbtt", "subt")])
def test_plain_text(tmp_path, ladder, kind, handler, fragmented):
    inputs = [ladder[1], written(tmp_path / "in.vtt", CUES.encode())]
    path = made(inputs, tmp_path / "a.mp4", subtitle_format=kind, fragmented=fragmented)
    file = File(path.read_bytes())
    assert file.find("moov/trak[2]/mdia/hdlr")["handler_type"] == handler
    assert file.find(f"**/{kind}")["mime_format"] == "text/plain"
    assert "Café <i> & co\nline two".encode() in path.read_bytes()
    assert len(probe(path, "frames", "-select_streams", "v")) == 75
    for each in (path, made(path, tmp_path / "again.mp4")):
        extract(each, tmp_path / "out.vtt")
        assert (tmp_path / "out.vtt").read_text() == (
            "WEBVTT\n\n00:00:00.500 --> 00:00:02.500\nCafé &lt;i&gt; &amp; co\nline two\n\n"
            "00:00:02.600 --> 00:00:02.900\nBye\n\n"
        )
    file.find(f"**/{kind}")["mime_format"] = "image/svg+xml"
    with pytest.raises(UnsupportedError, match="not plain text"):
        extract(written(path, bytes(file)), tmp_path / "out.vtt")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out", {"boxes": "btrt"}),
        ("out", {"subtitle_format": "sbtt"}),
        ("out.mp4", {"boxes": "cinf", "encrypt": "cenc", "key": f"{KID}:{KID}"}),
    ],
)
def test_what_has_no_place_is_refused(tmp_path, ladder, name, options):
    with pytest.raises(UsageError, match=next(iter(options.values()))):
        run(ladder, tmp_path / name, **options)


def _rash(file):
    return next(b for b in file.find_all("**/sgpd") if b["grouping_type"] == "rash")["entries"][0]


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("pdin-delays", lambda f: f.find("pdin")["entries"][0].update(initial_delay=0)),
        ("btrt-rates", lambda f: f.find("**/btrt").update(maxBitrate=1)),
        ("rash-points", lambda f: _rash(f)["operation_points"][1].update(available_bitrate=1)),
        ("rash-alternates", lambda f: _rash(f).update(discard_priority=1)),
        ("incomplete-format", lambda f: setattr(f.find("**/avc1"), "type", "icpv")),
        ("srat-version", lambda f: f.find("**/mp4a").add("srat", sampling_rate=96000)),
        ("text-form", lambda f: f.find("**/stsd").add("stxt")),
    ],
)
def test_the_rules(tmp_path, measured, rule, change):
    file = File(bytes(measured[0]))
    change(file)
    assert rule in found(written(tmp_path / "a.mp4", bytes(file)))
