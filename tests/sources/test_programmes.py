"""Transport streams whose tables change, and those with several programmes."""

import asyncio
import random
from contextlib import suppress
from itertools import pairwise

import pytest

import packager
from packager import Input
from packager.sources.opening import Request, open_source
from tests.fuzz.contract import check_transport
from tests.sources.test_input_io import media_playlist
from tests.sources.test_losses import WAYS, given
from tests.sources.test_sections import SPLICES, packets, section, widened
from tests.support.output import cmafpack
from tests.support.presentation import X264, ffmpeg, files_of, heard, opened, pictures, run, seen
from tests.support.shared import shared

TONES = {"eng": 300, "deu": 700, "ger": 700, "fra": 1100, "und": 500}
HEVC = "-c:v libx265 -preset ultrafast -x265-params keyint=25:log-level=none"


@pytest.fixture(scope="module")
def part(tmp_path_factory):
    """Return a maker of recordings of 2 s, in which each language is a tone of its own."""
    folder, made = tmp_path_factory.mktemp("parts"), {}

    def make(languages="eng", options="", at=0):
        key = (languages, options, at)
        if key not in made:
            inputs, maps = [pictures(2)], ["-map 0"]
            for index, language in enumerate(languages.split()):
                inputs.append(f"-f lavfi -i sine={TONES[language]}:r=48000:d=1.98")
                maps.append(f"-map {index + 1} -metadata:s:a:{index} language={language}")
            video = "" if "-c:v" in options else X264
            rest = f"{video} -c:a aac -output_ts_offset {10 + at} {options}"
            made[key] = ffmpeg(*inputs, *maps, rest, folder / f"{len(made)}.ts").read_bytes()
        return made[key]

    return make


def package(data, tmp_path, way="file", spec=(), **options):
    (tmp_path / "in.ts").write_bytes(data)
    with given(tmp_path / "in.ts", way) as location:
        return run(Input(location, **dict(spec)), tmp_path / "out", **options)


def shown(tmp_path):
    return [picture.digest for picture in seen(*files_of(tmp_path / "out", "video1"))]


def tones(tmp_path, name):
    """Return the frequencies that a track plays in turn, and the seconds that are not silent."""
    sound = heard(*files_of(tmp_path / "out", name))
    found = []
    for at in range(0, len(sound.samples) - 4800, 4800):
        piece = sound.samples[at : at + 4800]
        if min(max(piece[:480]), max(piece[-480:])) > 0.05:
            rises = sum(a < 0 <= b for a, b in pairwise(piece))
            found.append(round(rises, -1) * 10)
    return {tone for tone in found if found.count(tone) > 3}, round(len(found) / 10)


def said(report, words):
    return any(words in warning for warning in report.warnings)


MOVES = {
    "PIDs": "-mpegts_start_pid 0x200",
    "PIDs that trade places": "-streamid 0:0x101 -streamid 1:0x100",
    "the PMT's PID": "-mpegts_pmt_start_pid 0x500 -mpegts_start_pid 0x200",
    "the programme's number": "-mpegts_service_id 7 -mpegts_start_pid 0x200",
    "the packet size": "-mpegts_m2ts_mode 1",
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("at", [0, 2])
def test_tracks_go_on_through_a_move(part, move, at, tmp_path):
    report = package(part() + part("eng", MOVES[move], at), tmp_path, strict=True)
    assert [track.name for track in report.tracks] == ["video1", "audio1"]
    assert shown(tmp_path) == [picture.digest for picture in seen(part())] * 2
    assert tones(tmp_path, "audio1") == ({300}, 4)
    assert at == 0 or not report.warnings


@pytest.mark.parametrize("pids", ["", "-mpegts_start_pid 0x200"])
@pytest.mark.parametrize("encode", [False, True])
def test_the_codecs_change(part, pids, encode, tmp_path):
    second = part("eng", f"{HEVC} -c:a ac3 {pids}", 2)
    report = package(part() + second, tmp_path, encode_audio=encode)
    assert len(report.tracks) == 2 and not report.damaged
    assert shown(tmp_path) == [picture.digest for picture in seen(part(), second)]
    assert tones(tmp_path, "audio1") == ({300}, 4)
    assert ("ac-3" in (tmp_path / "out" / "manifest.mpd").read_text()) != encode


@pytest.mark.parametrize("pids", ["", "-mpegts_start_pid 0x200"])
def test_languages_do_not_swap(part, pids, tmp_path):
    report = package(part("eng deu") + part("fra ger eng", pids, 2), tmp_path)
    assert [track.language for track in report.tracks[1:]] == ["en", "de", "fr"]
    found = [tones(tmp_path, f"audio{number}") for number in (1, 2, 3)]
    assert found == [({300}, 4), ({700}, 4), ({1100}, 2)]


def test_the_only_sound_goes_on_in_another_language(part, tmp_path):
    report = package(part() + part("fra", at=2), tmp_path)
    assert tones(tmp_path, "audio1") == ({300, 1100}, 4)
    assert said(report, "track 1 changes its language from eng to fra")


def test_a_track_that_was_left_out_stays_out(part, tmp_path):
    data = part("eng deu") + part("deu fra eng", at=2)
    report = package(data, tmp_path, spec={"tracks": "video,audio:de"})
    assert len(report.tracks) == 2 and not report.warnings
    assert tones(tmp_path, "audio1") == ({700}, 4)


def test_a_stream_vanishes_and_returns(part, tmp_path):
    report = package(part("eng deu") + part("deu", at=2) + part("deu eng", at=4), tmp_path)
    assert [tones(tmp_path, name) for name in ("audio1", "audio2")] == [({300}, 4), ({700}, 6)]
    assert len(report.tracks) == 3 and said(report, "track 1 (audio) leaves the programme")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("live", [False, True])
def test_a_stream_appears(part, way, live, tmp_path):
    package(part("") + part(at=2), tmp_path, way, live=live)
    assert len(shown(tmp_path)) == 100 and tones(tmp_path, "audio1") == ({300}, 2)


def test_a_codec_that_cannot_be_carried_is_not_lost_in_silence(part, tmp_path):
    report = package(
        part() + part("eng", "-c:a s302m -strict -2 -ac 2 -ar 48000", 2) + part(at=4), tmp_path
    )
    assert said(report, "track 1 is audio in s302m, which cmafpack cannot carry without --enc")
    assert tones(tmp_path, "audio1") == ({300}, 4)


def test_packets_may_come_before_the_table_that_lists_them(part, tmp_path):
    second = part("eng", "-mpegts_start_pid 0x200", 2)
    report = package(part() + second[3 * 188 :], tmp_path)
    assert len(shown(tmp_path)) == 100 and not report.warnings


def test_media_that_no_table_lists_is_reported(part, tmp_path):
    split = [part("eng deu")[at:][:188] for at in range(0, len(part("eng deu")), 188)]
    stray = b"".join(packet for packet in split if packet[2] == 2)
    assert said(package(part() + stray, tmp_path), "no table lists PID 0x102")


def test_a_damaged_table_is_not_followed(part, tmp_path):
    data = bytearray(part())
    data[data.rindex(b"\x1b\xe1\x00\xf0") + 2] = 9
    assert not package(data, tmp_path).warnings and len(shown(tmp_path)) == 50


def test_a_pes_packet_that_has_lost_its_start_code_is_damage(part, tmp_path):
    data = bytearray(part())
    data[data.rindex(b"\0\0\1\xc0") + 2] = 9
    assert said(package(data, tmp_path), "shows to be damaged: 1")


async def test_languages_do_not_swap_between_connections(part, tmp_path):
    recordings, ended = [part("eng deu"), part("deu eng", at=2)], asyncio.Event()

    async def send(_, writer):
        if recordings:
            writer.write(recordings.pop(0))
        else:
            ended.set()
        writer.close()

    async with await asyncio.start_server(send, "127.0.0.1", 0) as server:
        url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with packager.Channel(url, tmp_path / "out"):
            await asyncio.wait_for(ended.wait(), 60)
    assert [tones(tmp_path, name) for name in ("audio1", "audio2")] == [({300}, 4), ({700}, 4)]


@pytest.mark.parametrize("options", ["-c:a mp2", "-c:a ac3", "-mpegts_m2ts_mode 1"])
def test_encoding_the_audio_does_not_move_the_pictures(part, options, tmp_path):
    data = part("eng", options)
    package(data, tmp_path, encode_audio=True)
    with opened(data) as container:
        video, audio = (stream.start_time for stream in container.streams)
    ours = seen(*files_of(tmp_path / "out", "video1"))
    assert abs(ours[0].time - (video - audio) / 90000) < 0.001
    assert tones(tmp_path, "audio1") == ({300}, 2)


@pytest.mark.parametrize("at", [0, 1, 2, -8, 500])
@pytest.mark.parametrize("first", ["", "deu"])
@pytest.mark.parametrize("batch", [1, 64])
def test_a_track_that_appears_at_a_join_is_in_step(part, first, at, batch, tmp_path, monkeypatch):
    monkeypatch.setattr("packager.pipeline.run.BATCH", batch)  # as a slow pipe cuts them
    package(part(first) + part(f"{first} eng", "-pes_payload_size 0", at), tmp_path)
    assert_in_step(tmp_path, f"audio{1 + bool(first)}")


def assert_in_step(tmp_path, name):
    """The tone begins with the first picture of the second recording."""
    sound = heard(*files_of(tmp_path / "out", name))
    onset = next(index for index, value in enumerate(sound.samples) if value > 0.05)
    picture = seen(*files_of(tmp_path / "out", "video1"))[50]
    assert abs(sound.start + onset / sound.rate - picture.time) < 0.045


def test_a_track_that_appears_at_a_jump_in_a_channel_is_in_step(part, tmp_path, monkeypatch):
    monkeypatch.setattr("packager.pipeline.run.BATCH", 1)
    package(part("") + part("eng", "-pes_payload_size 0", -8), tmp_path, live=True)
    assert_in_step(tmp_path, "audio1")


def test_a_stream_that_appears_in_a_playlist_is_taken(part, tmp_path):
    (tmp_path / "in.ts").write_bytes(
        b"".join(part("", at=at) for at in range(0, 10, 2)) + part(at=10)
    )
    (tmp_path / "in.m3u8").write_text(media_playlist("in.ts"))
    assert not run(tmp_path / "in.m3u8", tmp_path / "out").damaged
    assert tones(tmp_path, "audio1")[0] == {300}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("tracks", ["audio", "video,audio:de"])
def test_a_chosen_track_may_appear_later(part, tracks, live, tmp_path):
    data = b"".join(part("", at=at) for at in range(0, 10, 2)) + part("deu", at=10)
    report = package(data, tmp_path, spec={"tracks": tracks}, live=live)
    assert len(report.tracks) == 1 + ("video" in tracks)
    assert tones(tmp_path, "audio1")[0] == {700}
    if not live:
        with pytest.raises(packager.UsageError, match="no track matches 'audio:fr'"):
            package(data, tmp_path, spec={"tracks": f"{tracks},audio:fr"})


TWO = "-program title=News:program_num=5:st=0:st=1 -program title=Müsic:program_num=3:st=2"


@pytest.mark.parametrize("step", [188, 192, 204])
@pytest.mark.parametrize("program", [None, 5, "3", "müsic"])
def test_one_programme_is_taken(part, program, step, tmp_path):
    data = widened(part("eng deu", TWO), step)
    report = package(data, tmp_path, "pipe", {"program": program})
    first = program in (None, 5)
    assert len(report.tracks) == 1 + first
    assert tones(tmp_path, "audio1") == ({300 if first else 700}, 2)
    listing = "5 (News) is taken, and not 3 (Müsic); choose with --program"
    assert [listing in warning for warning in report.warnings] == [True] * (program is None)


def test_a_programme_that_is_not_there(part, tmp_path):
    with pytest.raises(packager.UsageError, match=r"'Sport'; there are 5 \(News\), 3 \(Müsic\)"):
        package(part("eng deu", TWO), tmp_path, spec={"program": "Sport"})
    with pytest.raises(packager.UsageError, match="not a transport stream"):
        package(part("eng", "-f flv"), tmp_path, spec={"program": 1})


def test_another_programme_does_not_stand_in_for_the_chosen_one(part, tmp_path):
    data = part() + part("deu", "-mpegts_service_id 7", 2) + part(at=4)
    report = package(data, tmp_path, spec={"program": 1})
    assert tones(tmp_path, "audio1") == ({300}, 4) and said(report, "programme 1 leaves")


def test_the_flag_and_the_job_file_key(part, tmp_path):
    (tmp_path / "in.ts").write_bytes(part("eng deu", TWO))
    (tmp_path / "job.toml").write_text('output = "out"\ninputs = [{path = "in.ts", program = 3}]')
    for arguments in (["in.ts", "--program", "3", "-o", "out"], ["--job", "job.toml"]):
        done = cmafpack("package", *arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert tones(tmp_path, "audio1") == ({700}, 2)


@pytest.mark.parametrize("number", [1, 2])
async def test_splices_are_those_of_the_chosen_programme(part, number, tmp_path):
    data = packets(0, b"\0" + section(0, bytes.fromhex("0001c10000 0001e020 0002e021")))
    for index in (0, 1):
        body = f"000{index + 1}c10000 e100f000 1be100f000 86e30{index}f000"
        data += packets(0x20 + index, b"\0" + section(2, bytes.fromhex(body)))
    split = [part()[at : at + 188] for at in range(0, len(part()), 188)]
    data += b"".join(packet for packet in split if packet[1] & 0x1F == 1)
    data += packets(0x300, b"\0" + SPLICES[0]) + packets(0x301, b"\0" + SPLICES[1])
    (tmp_path / "in.ts").write_bytes(data)
    source = await open_source(Request(str(tmp_path / "in.ts"), list, program=number))
    found = [bytes(packet.data) for packet in await source.read() if packet.track == 1]
    await source.close()
    assert found == [SPLICES[number - 1]]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("name", "count"), [("audio-added-later", 350), ("pids-change", 500), ("two-programmes", 100)]
)
def test_recordings(name, count, live, way, tmp_path):
    data = shared(f"cases/made/{name}.ts").read_bytes()
    report = package(data, tmp_path, way, live=live)
    assert [track.name for track in report.tracks] == ["video1", "audio1"]
    assert len(shown(tmp_path)) == count and not report.damaged
    assert report.tracks[1].duration > (6 if "later" in name else count / 25) - 0.1


@pytest.mark.parametrize("seed", range(4))
def test_mutated_streams_give_a_result_or_a_clear_error(part, seed, tmp_path):
    chance = random.Random(seed)
    whole = part("eng deu", TWO) + part("fra ger eng", at=2)
    for _ in range(8):
        data = bytearray(whole)
        for _ in range(chance.choice([3, 30, 300])):
            at = 188 * chance.randrange(len(data) // 188) + chance.randrange(32)
            data[at] = chance.randrange(256)
        for _ in range(30):  # a table that is repeated counts, whatever its CRC
            at = 188 * chance.randrange(4) + 5 + chance.randrange(40)
            if chance.random() < 0.1:
                old = bytes(data[at - at % 188 + 4 : at + 1])
                data = data.replace(old, old[:-1] + chance.randbytes(1))
        check_transport(bytes(data))
        with suppress(packager.PackagerError):
            assert package(data, tmp_path).tracks


@pytest.mark.parametrize(
    ("tail", "lost"),
    [(random.Random(1).randbytes(40_000), True), (bytes(40_000), False), (b"note" * 100, False)],
    ids=["other bytes", "padding", "a trailer"],
)
def test_what_follows_the_packets_is_not_passed_over_in_silence(part, tmp_path, tail, lost):
    (tmp_path / "in.ts").write_bytes(part() + tail)
    report = run(tmp_path / "in.ts", tmp_path / "out")
    assert report.damaged == lost == any("not MPEG-TS" in each for each in report.warnings)
