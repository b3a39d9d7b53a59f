"""What is taken from a container, what is skipped, and what is encoded again."""

import asyncio
import io
import re
from fractions import Fraction
from math import dist, hypot

import av
import pytest

import packager
from packager import Input
from packager.isobmff.dolby_vision import DoviConfig
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.reader import find_all, read_boxes
from packager.sources.opening import Request, open_source
from tests.support.presentation import (
    X264,
    assert_same,
    clip,
    ffmpeg,
    files_of,
    heard,
    mpd,
    opened,
    pictures,
    playlist,
    run,
    seen,
    sound,
)
from tests.support.shared import shared


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    tags = "-metadata:s:1 language=eng -metadata:s:2 language=ger -metadata:s:3 language=pt-BR"
    more = "-metadata:s:2 title=Deutsch -disposition:1 0 -disposition:2 default"
    maps = "-map 0 -map 1 -map 1 -map 1 -map 1 -c:a aac -c:a:3 pcm_mulaw -disposition:3 comment"
    path = tmp_path_factory.mktemp("tracks") / "film.mkv"
    return ffmpeg(pictures(1), sound(1), X264, maps, tags, more, path)


def test_all_usable_tracks_are_taken_with_their_labels(film, tmp_path):
    report = run(film, tmp_path)
    assert [track.language for track in report.tracks] == [None, "en", "de", "pt-BR"]
    assert re.search("track 4 is audio in pcm_mulaw.*--encode-audio", report.warnings[0])
    media = playlist(tmp_path / "master.m3u8").media
    assert [(m.name, m.default) for m in media] == [
        ("English", "NO"),
        ("Deutsch", "YES"),
        ("Português (Brasil) (commentary)", "NO"),
    ]


@pytest.mark.parametrize(
    ("tracks", "languages"),
    [
        ("video", [None]),
        ("video,audio:de", [None, "de"]),
        ("audio:deu,audio:0", ["en", "de"]),
        ("audio:pt", ["pt-BR"]),
        ([0, "3"], [None, "pt-BR"]),
    ],
)
def test_tracks_can_be_chosen(film, tracks, languages, tmp_path):
    report = run(Input(film, tracks=tracks), tmp_path)
    assert [track.language for track in report.tracks] == languages
    assert not report.warnings


def test_a_source_lists_the_tracks_that_it_does_not_read(film):
    async def left_out():
        source = await open_source(Request(str(film), lambda found: found[1:4]))
        await source.close()
        return [(track.number, track.codec) for track in source.left_out]

    assert asyncio.run(left_out()) == [(0, "h264"), (4, "pcm_mulaw")]


@pytest.mark.parametrize("tracks", ["audio:fr", "9", "", 1.5, [None], {"a": 1}])
def test_a_wrong_choice_is_a_usage_error(film, tracks, tmp_path):
    with pytest.raises(packager.UsageError):
        run(Input(film, tracks=tracks), tmp_path)


def test_a_timecode_track_is_named(tmp_path):
    report = run(clip(tmp_path / "in.mov", 1, "-timecode 01:00:00:00"), tmp_path / "out")
    assert "track 2 is data in tmcd" in report.warnings[0]


@pytest.mark.parametrize("size", [1, 2, 4])
def test_nal_lengths_of_any_size(size, tmp_path):
    """14496-15 5.3.3.1.2: lengthSizeMinusOne is 0, 1 or 3."""
    small = "-x264-params slice-max-size=200 -bsf:v filter_units=remove_types=6"
    source = ffmpeg(pictures(1), X264, small, tmp_path / "source.mp4")
    with opened(source) as original, av.open(str(tmp_path / "in.mkv"), "w") as out:
        stream = out.add_stream_from_template(original.streams[0])
        record = bytearray(stream.codec_context.extradata)
        record[4] = 0xFC | size - 1
        stream.codec_context.extradata = bytes(record)
        for packet in filter(lambda packet: packet.size, original.demux()):
            units, data = io.BytesIO(bytes(packet)), b""
            while length := int.from_bytes(units.read(4)):
                data += length.to_bytes(size) + units.read(length)
            new = av.Packet(data)
            new.pts, new.dts, new.time_base = packet.pts, packet.dts, packet.time_base
            new.stream, new.is_keyframe = stream, packet.is_keyframe
            out.mux(new)
    assert bytes(record) in (tmp_path / "in.mkv").read_bytes()
    assert not run(tmp_path / "in.mkv", tmp_path / "out").warnings
    assert_same(source, tmp_path / "out")


def test_frames_that_ffmpeg_hands_over_in_pieces(tmp_path):
    """Its MPEG-TS demuxer cuts a PES packet of no stated length at 200 KB."""
    noisy = "-vf noise=alls=90:allf=t -c:v libx264 -preset ultrafast -bf 2 -qp 1"
    source = ffmpeg(pictures(0.2, "640x480"), sound(0.2), noisy, "-c:a aac", tmp_path / "in.ts")
    report = run(source, tmp_path / "out")
    assert report.tracks[0].size > 5 * 410_000 and not report.warnings
    assert_same(source, tmp_path / "out")


def test_rotation_and_pixel_aspect_are_kept(tmp_path):
    plain = clip(tmp_path / "plain.mp4", 1)
    source = ffmpeg("-display_rotation 90 -i", plain, "-c copy -aspect 3:1", tmp_path / "in.mp4")
    run(source, tmp_path / "out")
    with opened(files_of(tmp_path / "out", "video1")[0]) as container:
        assert container.streams.video[0].sample_aspect_ratio == 2
        assert next(container.decode()).rotation == 90


@pytest.mark.parametrize(
    ("encoder", "profile", "compatibility", "codecs", "supplemental"),
    [
        ("libx265", 8, 1, "hvc1.", "dvh1.08.03/db1p"),
        ("libx265", 5, 0, "dvh1.05.03", None),
        ("libx264", 9, 2, "avc1.", "dva1.09.03/db2g"),
    ],
)
def test_a_dolby_vision_box_gives_the_codecs_strings(
    encoder, profile, compatibility, codecs, supplemental, tmp_path
):
    source = ffmpeg(pictures(0.2), "-c:v", encoder, "-preset ultrafast", tmp_path / "in.mp4")
    boxes = read_boxes(source.read_bytes())
    box = DoviConfig(
        kind=DoviConfig.kind_for(profile),
        dv_profile=profile,
        dv_level=3,
        dv_bl_signal_compatibility_id=compatibility,
    )
    entry = find_all(boxes, VisualSampleEntry)[0]
    entry.children = [*entry.children, box]
    source.write_bytes(b"".join(map(bytes, boxes)))
    run(source, tmp_path / "out")
    init = (tmp_path / "out/video1/init.mp4").read_bytes()
    assert bytes(box) in init and codecs[:4].encode() in init and b"dby1" in init
    assert mpd(tmp_path / "out").find(".//Representation").get("codecs").startswith(codecs)
    found = re.search('SUPPLEMENTAL-CODECS="(.*?)"', (tmp_path / "out/master.m3u8").read_text())
    assert (found and found[1]) == supplemental


FOREIGN = [
    ("in.mkv", "pcm_mulaw", 8000),
    ("in.mov", "pcm_alaw", 8000),
    ("in.mov", "pcm_s16le", 44100),
    ("in.ts", "mp2", 48000),
    ("in.ts", "ac3", 48000),
    ("in.flv", "pcm_mulaw", 8000),
]


@pytest.mark.parametrize(("name", "codec", "rate"), FOREIGN)
def test_encoded_audio_sounds_the_same_at_the_same_time(name, codec, rate, tmp_path):
    source = ffmpeg(pictures(2), sound(2, rate), X264, "-c:a", codec, tmp_path / name)
    report = run(source, tmp_path / "out.mp4", encode_audio=True)
    assert report.tracks[1].codecs == "mp4a.40.2" and not report.warnings
    before, after = heard(source), heard(tmp_path / "out.mp4")
    shift = seen(tmp_path / "out.mp4")[0].time - seen(source)[0].time
    at = rate + round((before.start + shift - after.start) * rate)
    wanted = before.samples[rate : rate + 2000]
    errors = [dist(wanted, after.samples[at + k : at + k + 2000]) for k in range(-8, 9)]
    assert min(errors) < hypot(*wanted) / 10
    assert abs(after.seconds - before.seconds) <= Fraction(2048, rate)


@pytest.mark.parametrize(
    ("name", "codec"),
    [("in.wv", "wavpack"), ("in.wav", "pcm_s16le"), ("in.mp4", "alac")],
)
def test_foreign_audio_alone_names_the_option(name, codec, tmp_path):
    source = ffmpeg(sound(1), "-c:a", codec, tmp_path / name)
    with pytest.raises(packager.UnsupportedError, match=f"{codec}.*--encode-audio"):
        run(source, tmp_path / "out")
    assert run(source, tmp_path / "out", encode_audio=True).tracks[0].codecs == "mp4a.40.2"


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("in.ts", "eac3"),
        ("in.ts", "libmp3lame"),
        ("in.ts", "libopus"),
        ("in.ts", "aac -mpegts_flags latm"),
        ("in.mp4", "flac"),
        ("in.mp4", "ac3"),
        ("in.flv", "libmp3lame"),
        ("in.nut", "aac"),
    ],
)
def test_audio_that_is_carried_as_it_is(name, codec, tmp_path):
    source = ffmpeg(pictures(1), sound(1), X264, "-c:a", codec, tmp_path / name)
    assert not run(source, tmp_path / "out").warnings
    assert_same(source, tmp_path / "out")


def test_a_crop_that_only_the_container_states_reaches_every_decoder(tmp_path):
    path = ffmpeg(pictures(1, "96x64"), X264, tmp_path / "in.mp4")
    data = bytearray(path.read_bytes())
    at = data.rindex(b"avc1") + 28
    data[at : at + 4] = (90 << 16 | 56).to_bytes(4)
    path.write_bytes(data)
    run(path, tmp_path / "out")
    listed = next(mpd(tmp_path / "out").iter("Representation"))
    assert (listed.get("width"), listed.get("height")) == ("90", "56")
    assert_same(path, tmp_path / "out")
    assert not asyncio.run(packager.validate(tmp_path / "out/manifest.mpd"))["findings"]


def test_a_cameras_1088_lines_are_shown_as_1080(tmp_path):
    source = shared("cases/public/container-crop.mp4")
    run(source, tmp_path)
    assert playlist(tmp_path / "master.m3u8").playlists[0].stream_info.resolution == (1920, 1080)
    assert_same(source, tmp_path)


def test_webvtt_under_matroskas_own_name_is_a_subtitle_track(tmp_path):
    report = run(shared("cases/public/webvtt-in-matroska.mkv"), tmp_path)
    assert [track.kind for track in report.tracks] == ["video", "audio", "text"]
    assert not report.warnings
    assert any(
        b"This is the first subtitle." in path.read_bytes() for path in tmp_path.glob("t*/*")
    )
