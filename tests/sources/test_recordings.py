"""Recordings as they come: joined with `cat`, on two clocks, and with times in milliseconds."""

import asyncio
import subprocess
import sys
from fractions import Fraction
from functools import partial
from itertools import pairwise

import av
import pytest

import packager
from packager.errors import InputError
from packager.sources.joins import Recordings, Restarts
from tests.sources.test_input_io import serving
from tests.support.presentation import (
    X264,
    clip,
    ffmpeg,
    files_of,
    heard,
    mpd,
    pictures,
    run,
    seen,
    sound,
)
from tests.support.servers import Bucket
from tests.support.shared import shared

WAYS = ["file", "pipe", "channel"]
FRAGMENTS = "-movflags frag_keyframe+empty_moov+default_base_moof+delay_moov"
FORMATS = {
    "fragments.mp4": f"{X264} -c:a aac {FRAGMENTS}",
    "plain.mp4": f"{X264} -c:a aac",
    "a.mkv": f"{X264} -c:a aac",
    "unsized.mkv": f"{X264} -c:a libopus -live 1",
    "a.flv": f"{X264} -c:a aac",
}


def packaged(source, way):
    """Return the output, and the warnings as one text."""
    output = source.with_name("out")
    if way == "file":
        return output, "\n".join(run(source, output).warnings)
    command = [sys.executable, "-m", "packager", "package" if way == "pipe" else "live", "-"]
    done = subprocess.run(
        [*command, "-o", output], input=source.read_bytes(), capture_output=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    return output, "\n".join(x for x in done.stderr.decode().splitlines() if "warning" in x)


def cat(path, *parts):
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return path


def shown(output):
    return sorted(seen(*files_of(output, "video1")))


@pytest.mark.parametrize(
    ("name", "way"),
    [*((name, "file") for name in FORMATS), ("fragments.mp4", "channel"), ("a.mkv", "pipe")],
)
def test_joined_recordings_with_other_settings_follow_each_other(name, way, tmp_path):
    one = ffmpeg(pictures(2), sound(2), FORMATS[name], tmp_path / f"1{name}")
    other = (pictures(2, "128x96", 30), sound(2, 44100), "-ac 2", FORMATS[name])
    two = ffmpeg(*other, tmp_path / f"2{name}")
    output, warnings = packaged(cat(tmp_path / name, one, two, one), way)
    assert "several recordings" in warnings
    assert "left out" not in warnings
    ours = shown(output)
    assert [p.digest for p in ours] == [p.digest for p in seen(one, two, one)]
    assert all(0 < b.time - a.time < 0.13 for a, b in pairwise(ours))
    seconds = sum(heard(file).seconds for file in files_of(output, "audio1"))
    assert abs(seconds - ours[-1].time - Fraction(1, 25)) < 0.07


def test_a_repeated_header_changes_nothing(tmp_path):
    source = clip(tmp_path / "a.mp4", 3, FRAGMENTS)
    data = source.read_bytes()
    header, cut = data[: data.index(b"moof") - 4], data.rindex(b"moof") - 4
    (tmp_path / "b.mp4").write_bytes(data[:cut] + header + data[cut:])
    run(source, tmp_path / "whole")
    output, warnings = packaged(tmp_path / "b.mp4", "file")
    assert (shown(output), warnings) == (shown(tmp_path / "whole"), "")
    assert heard(*files_of(output, "audio1")) == heard(*files_of(tmp_path / "whole", "audio1"))


def test_a_later_recording_may_have_another_codec_and_more_tracks(tmp_path):
    one = clip(tmp_path / "1.mkv", 2)
    options = "-map 0 -map 1 -map 1 -c:a flac"
    two = ffmpeg(pictures(2), sound(2), X264, options, tmp_path / "2.mkv")
    report = run(cat(tmp_path / "a.mkv", one, two), tmp_path / "out", strict=True)
    assert [track.name for track in report.tracks] == ["video1", "audio1", "audio2"]
    assert len(shown(tmp_path / "out")) == 100
    assert heard(files_of(tmp_path / "out", "audio1")[-1]).data.startswith(heard(two).data)


@pytest.mark.parametrize("cut", [None, 60])
def test_what_cannot_be_joined_is_reported(cut, tmp_path):
    one = clip(tmp_path / "1.mkv", 1)
    two = ffmpeg(pictures(1), sound(1), X264, "-c:a pcm_s16le", tmp_path / "2.mkv")
    two.write_bytes(two.read_bytes()[:cut])
    output, warnings = packaged(cat(tmp_path / "a.mkv", one, two), "file")
    assert "is left out" in warnings
    assert len(shown(output)) == (25 if cut else 50)
    with pytest.raises(InputError, match="is left out"):
        run(tmp_path / "a.mkv", tmp_path / "strict", strict=True)


@pytest.mark.parametrize("name", ["plain.mp4", "fragments.mp4", "a.mkv"])
def test_joins_are_found_in_a_store_and_at_a_url(name, tmp_path, monkeypatch):
    one = ffmpeg(pictures(1, "320x180"), sound(1), FORMATS[name], "-qp 0", tmp_path / f"1{name}")
    path = cat(tmp_path / name, one, one)
    with serving(tmp_path) as url:
        for location in (Bucket(monkeypatch).put(name, path.read_bytes()), f"{url}/{name}"):
            run(location, tmp_path / "out", strict=True)
            assert len(shown(tmp_path / "out")) == 50


@pytest.mark.parametrize("name", FORMATS)
def test_joins_are_found_however_a_stream_is_cut(name, tmp_path):
    data = ffmpeg(pictures(0.2), sound(0.2), FORMATS[name], tmp_path / name).read_bytes()
    for step in (1, 7, 1 << 20):
        blocks = iter([(data * 2)[at : at + step] for at in range(0, 2 * len(data), step)])
        recordings = Recordings(lambda _, blocks=blocks: next(blocks, b""))
        for more in (True, False):
            assert b"".join(iter(partial(recordings, step), b"")) == data
            assert recordings.advance() == more


@pytest.mark.parametrize("name", FORMATS)
def test_restarts_are_found_however_a_stream_is_cut(name, tmp_path):
    data = ffmpeg(pictures(0.2), sound(0.2), FORMATS[name], tmp_path / name).read_bytes()
    broken = data[:-700] + b"FLV\1 G@\0 \0\0\0\x1cftypavif"  # marks that begin nothing
    for step in (1, 7, 1 << 20):
        whole = broken + data
        blocks = iter([whole[at : at + step] for at in range(0, len(whole), step)])
        restarts = Restarts(lambda _, blocks=blocks: next(blocks, b""))
        first = b"".join(iter(partial(restarts, step), b""))
        assert first == whole[: len(first)] and 0 <= len(first) - len(broken) < 8
        assert restarts.advance()
        assert b"".join(iter(partial(restarts, step), b"")) == data
        assert not restarts.advance()


def test_a_sender_is_away_for_the_silence_before_its_restart(tmp_path, monkeypatch):
    data = clip(tmp_path / "a.flv", 1).read_bytes()
    arrivals = iter([(0, data), (7, data[:2000]), (20, data[2000:]), (20, data), (20, b"")])
    now = [0]

    def read(_):
        now[0], block = next(arrivals)
        return block

    monkeypatch.setattr("packager.sources.joins.monotonic", lambda: now[0])
    restarts, pauses = Restarts(read), []
    assert restarts(1) == data
    while restarts.advance():
        pauses.append(restarts.pause)
        restarts(1)
    assert pauses == [7, 0]


def on_two_clocks(source, kind, seconds):
    """Add to the times of one track's FLV tags."""
    data, at = bytearray(source.read_bytes()), 13
    while at < len(data):
        if data[at] == {"audio": 8, "video": 9}[kind]:
            time = (int.from_bytes(data[at + 4 : at + 7]) + 1000 * seconds).to_bytes(4)
            data[at + 4 : at + 8] = time[1:] + time[:1]
        at += int.from_bytes(data[at + 1 : at + 4]) + 15
    source.write_bytes(data)
    return source


@pytest.mark.parametrize("kind", ["audio", "video"])
@pytest.mark.parametrize(("seconds", "way"), [(15, "file"), (900000, "file"), (15, "channel")])
def test_tracks_on_unrelated_clocks_are_put_in_step(kind, seconds, way, tmp_path):
    output, warnings = packaged(on_two_clocks(clip(tmp_path / "a.flv"), kind, seconds), way)
    assert "clock of its own" in warnings
    ours, audio = shown(output), heard(*files_of(output, "audio1"))
    assert len(ours) == 75
    assert max(abs(ours[0].time), abs(audio.start), abs(audio.seconds - 3)) < 0.045


@pytest.mark.parametrize("kind", ["audio", "video"])
@pytest.mark.parametrize(("name", "seconds"), [("a.flv", 2), ("a.flv", 100), ("a.ts", 20)])
def test_a_late_track_stays_late(kind, name, seconds, tmp_path):
    inputs = [pictures(3), sound(3)]
    inputs.insert(kind == "audio", f"-itsoffset {seconds}")
    source = ffmpeg(*inputs, X264, "-fps_mode passthrough -c:a aac", tmp_path / name)
    output, warnings = packaged(source, "file")
    assert "clock" not in warnings
    audio = heard(*files_of(output, "audio1"))
    end = audio.start + audio.seconds if kind == "audio" else shown(output)[-1].time
    assert abs(end - seconds - 3) < 0.2


def test_write_packet_takes_sei_and_delimiters_in_packets_of_their_own(tmp_path):
    source = shared("cases/made/sei-after-picture.flv")

    async def write():
        with av.open(str(source), container_options={"fflags": "+noparse+nofillin"}) as container:
            async with packager.Session(tmp_path) as session:
                video = session.add_track("h264")
                for packet in container.demux(video=0):
                    await video.write_packet(packet)

    asyncio.run(write())
    assert steps(tmp_path) == [Fraction(1, 5)] * 29


def steps(output):
    return [b.time - a.time for a, b in pairwise(shown(output))]


@pytest.mark.parametrize(
    ("rate", "name", "way"),
    [
        *(
            (rate, "a.mkv", "file")
            for rate in ("24000/1001", "24", "30000/1001", "30", "60", "15/2")
        ),
        ("60000/1001", "a.mkv", "channel"),
        ("24000/1001", "a.flv", "channel"),
        ("30000/1001", "a.flv", "pipe"),
    ],
)
def test_milliseconds_give_a_constant_rate(rate, name, way, tmp_path):
    output, warnings = packaged(ffmpeg(pictures(3, rate=rate), X264, tmp_path / name), way)
    assert (set(steps(output)), warnings) == ({1 / Fraction(rate)}, "")
    assert {each.get("frameRate") for each in mpd(output).iter()} - {None} == {rate}


def test_a_channel_takes_the_rate_of_the_bitstream_if_the_container_has_none(tmp_path):
    source = ffmpeg(pictures(3, rate=30), X264, "-flvflags no_metadata", tmp_path / "a.flv")
    assert set(steps(packaged(source, "channel")[0])) == {Fraction(1, 30)}


def test_dropped_frames_keep_their_places(tmp_path):
    drop = r"-vf select=mod(n\,7) -fps_mode passthrough"
    source = ffmpeg(pictures(3, rate="30000/1001"), drop, X264, tmp_path / "a.mkv")
    frames = [step * Fraction(30000, 1001) for step in steps(packaged(source, "file")[0])]
    assert frames == [2 if n % 7 == 6 else 1 for n in range(1, 89) if n % 7]


def test_a_variable_rate_keeps_its_times(tmp_path):
    vary = r"-vf settb=1/1000,setpts=33*N+mod(N*N\,13) -fps_mode passthrough -enc_time_base 1/1000"
    source = ffmpeg(pictures(3, rate=30), vary, X264, tmp_path / "a.mkv")
    assert shown(packaged(source, "file")[0]) == seen(source)


@pytest.mark.parametrize(
    ("name", "count", "rate"),
    [
        ("separate-clocks.flv", 200, 25),
        ("sei-after-picture.flv", 30, 5),
        ("joined-fmp4.mp4", 400, 25),
    ],
)
def test_the_shared_cases(name, count, rate, tmp_path):
    report = run(shared(f"cases/made/{name}"), tmp_path)
    assert steps(tmp_path) == [Fraction(1, rate)] * (count - 1)
    assert abs(heard(*files_of(tmp_path, "audio1")).seconds - Fraction(count, rate)) < 0.05
    assert not report.damaged
