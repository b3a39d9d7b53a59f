"""What a user can say of how manifests offer tracks, and that a stored presentation keeps it."""

import asyncio
import re
import subprocess

import m3u8
import pytest

import packager
from packager import Input, UsageError
from packager.manifests.hls_master import master_playlist
from packager.manifests.render import render
from packager.presentation.live_state import read_state
from packager.presentation.timing import LiveTiming
from packager.presentation.title import read_title
from tests.manifests.test_variants import AAC, audio, manifests, video
from tests.pipeline.test_loading import loaded
from tests.support.encryption import KEYS, KIDS, SECRETS, ffmpeg_hashes, kids_of, one_file
from tests.support.live import Auditor, Rig
from tests.support.output import cmafpack, tree
from tests.support.presentation import X264, clip, ffmpeg, mpd, pictures, playlist, run, sound
from tests.support.shared import checker, tool
from tests.support.validation import found

CUES = "1\n00:00:00,500 --> 00:00:01,500\nOne & <i>two</i>\n\n"
CUES += "2\n00:00:01,800 --> 00:00:02,600\nThree\n"


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    clip(folder / "film.mp4")
    ffmpeg(pictures(3), X264, folder / "low.mp4")
    ffmpeg(pictures(3, "128x96"), X264, folder / "high.mp4")
    for name, rate in (("lo.en", 32), ("hi.en", 96), ("de", 48)):
        ffmpeg(sound(3), f"-c:a aac -b:a {rate}k", folder / f"{name}.aac")
    (folder / "en.srt").write_text(CUES)
    return folder


def assert_sound(out):
    """The title is valid, and its record gives the same manifests again."""
    assert not found(out / "manifest.mpd") and not found(out / "master.m3u8")
    files = tree(out)
    title = read_title(files["cmafpack-title.json"], "", files["manifest.mpd"])
    assert dict(render(title)).items() <= files.items()
    assert not list(checker().schema().iter_errors(files["manifest.mpd"].decode()))


def pairs(master):
    return {(each.uri.partition("/")[0], each.stream_info.audio) for each in master.playlists}


def members(master):
    return [(m.group_id, m.uri.partition("/")[0]) for m in master.media if m.type == "AUDIO"]


def values(root, name):
    return [each.get("value") for each in root.iter(name)]


def test_the_command_says_what_shaka_packager_does(media, out, tmp_path):
    done = cmafpack(
        "package",
        *(media / "low.mp4", "--audio-group", "lo", "--captions", "CC1=en,cc3=es"),
        *(media / "high.mp4", "--audio-group", "lo,hi", "--hdcp-level", "type-0"),
        *(media / "lo.en.aac", "--audio-group", "lo", "--role", "main", "--role", "dub"),
        *(media / "hi.en.aac", "--audio-group", "hi", "--role", "dub,main"),
        *("--encrypt", "cbcs", "--key", KEYS[0], "--drm", "widevine", "--session-keys"),
        *("--clear-tracks", "audio", "-o", out),
    )
    assert done.returncode == 0, done.stderr
    assert_sound(out)
    ours, root = playlist(out / "master.m3u8"), mpd(out)
    assert pairs(ours) == {("video1", "lo"), ("video2", "lo"), ("video2", "hi")}
    levels = {each.uri[:6]: each.stream_info.hdcp_level for each in ours.playlists}
    assert levels == {"video1": None, "video2": "TYPE-0"}
    assert [e.iframe_stream_info.hdcp_level for e in ours.iframe_playlists] == [None, "TYPE-0"]

    peer = tmp_path / "peer"
    streams = [f"in={media}/low.mp4,stream=video,out={peer}/v.mp4"] + [
        f"in={media}/film.mp4,stream=audio,out={peer}/{group}.mp4,hls_group_id={group},lang=en,"
        "roles=dub;main,skip_encryption=1"
        for group in ("lo", "hi")
    ]
    options = (
        f"--enable_raw_key_encryption --keys=key_id={KIDS[0]}:key={SECRETS[0]} --clear_lead=0 "
        "--protection_scheme=cbcs --protection_systems=Widevine --create_session_keys "
        "--closed_captions=channel=CC1,name=English,lang=en;channel=CC3,name=Español,lang=es "
        f"--mpd_output={peer}/manifest.mpd --hls_master_playlist_output={peer}/master.m3u8"
    )
    subprocess.run([tool("packager"), *streams, *options.split()], check=True, capture_output=True)

    def facts(folder):
        master, sets = playlist(folder / "master.m3u8"), list(mpd(folder).iter("AdaptationSet"))
        return (
            [(k.method, k.uri, k.keyformat) for k in master.session_keys],
            sorted(m.group_id for m in master.media if m.type == "AUDIO"),
            [(m.instream_id, m.name, m.language) for m in master.media if m.instream_id],
            {(s.get("contentType"), s.find("ContentProtection") is None) for s in sets},
            {frozenset(values(s, "Role")) for s in sets},
        )

    assert facts(out) == facts(peer)
    assert values(root, "Accessibility") == ["CC1=eng;CC3=spa"]


def test_each_role_counts_in_any_order(media, out):
    text = Input(media / "en.srt", role=["easyreader", "subtitle", "caption"])
    described = Input(media / "lo.en.aac", role="alternate,description")
    run([media / "low.mp4", described, media / "de.aac", text], out)
    assert_sound(out)
    offered = {m.uri.partition("/")[0]: m for m in playlist(out / "master.m3u8").media}
    assert [offered[name].default for name in ("audio1", "audio2")] == ["NO", "YES"]
    assert offered["audio1"].characteristics == "public.accessibility.describes-video"
    assert offered["text1"].characteristics.count("public.") == 3
    roles = ["description", "alternate", "caption", "easyreader", "subtitle"]
    assert values(mpd(out), "Role") == roles
    assert values(mpd(out), "Accessibility") == ["description", "caption"]
    assert (out / "audio1/init.mp4").read_bytes().count(b"urn:mpeg:dash:role:2011") == 2
    run(out / "manifest.mpd", out.with_name("again"))
    assert values(mpd(out.with_name("again")), "Role") == roles[:-1]


def test_audio_with_no_group_joins_those_that_can_play_it():
    master, _ = manifests(
        video(audio_groups=("audio1",)),
        video(kbits=900),
        audio(AAC, audio_groups=("audio1",)),
        audio("ec-3", channels="6", audio_groups=("surround",)),
        audio(AAC, "de"),
        audio("opus", "fr"),
    )
    assert members(master) == [
        *(("audio1", "audio1"), ("audio1", "audio3")),
        *(("surround", "audio2"), ("surround", "audio3")),
        *(("audio2", "audio1"), ("audio2", "audio3"), ("audio2", "audio4")),
    ]
    assert {group for name, group in pairs(master) if name == "video1"} == {"audio1"}
    assert len(pairs(master)) == 4


def test_two_encodings_in_one_group_have_two_names_and_the_heavier_counts():
    both = {"audio_groups": ("all",)}
    master, _ = manifests(video(), audio(AAC, **both), audio("ac-3", kbits=384, **both))
    assert [(m.name, m.default) for m in master.media] == [
        ("English", "YES"),
        ("English (audio2)", "NO"),
    ]
    (variant,) = master.playlists
    assert variant.stream_info.bandwidth == 884_000 and "ac-3" in variant.stream_info.codecs


def test_captions_take_a_language_from_any_rung():
    kind, facts, labels, kbits = video("hvc1.1")
    carrier = (kind, facts._replace(captions=("CC1", "CC2", "SERVICE1")), labels, kbits)
    master, root = manifests(carrier, video(captions=(("CC1", "de"), ("SERVICE1", "de"))))
    assert [(m.instream_id, m.name, m.language, m.autoselect) for m in master.media] == [
        ("CC1", "Deutsch", "de", "YES"),
        ("SERVICE1", "Deutsch (SERVICE1)", "de", None),
        ("CC2", "CC2", "und", None),
    ]
    stated = [each.get("value") for each in root.iterfind(".//{*}Accessibility")]
    assert stated == ["CC1=ger;CC2=und", "1=lang:ger", "CC1=ger", "1=lang:ger"]


ENCRYPTED = {"encrypt": "cenc", "key": KEYS[0]}


@pytest.mark.parametrize(
    ("of_video", "of_audio", "options", "message"),
    [
        ({"audio_group": "hi"}, {"audio_group": "lo"}, {}, "video1 pairs with .* hi, which has no"),
        ({"audio_group": "lo"}, {"audio_group": "lo,hi"}, {}, "no video pairs with .* hi"),
        ({"audio_group": 'a"b'}, {}, {}, "an audio group's id"),
        ({"captions": "CC5=en"}, {}, {}, "CC1 to CC4"),
        ({"captions": "CC1=en,CC1=de"}, {}, {}, "two languages"),
        ({"captions": {"CC1": "nonsense!"}}, {}, {}, "must be a tag"),
        ({"hdcp_level": "2.2"}, {}, {}, "unknown hdcp level"),
        ({}, {"hdcp_level": "type-1"}, {}, "is for video, and it has none"),
        ({}, {"role": "main,dubbed"}, {}, "did you mean 'dub'"),
        ({}, {}, {"session_keys": True}, "need --encrypt"),
        ({}, {}, {"clear_tracks": "audio2", **ENCRYPTED}, "unknown track to leave clear"),
        ({}, {}, {"clear_tracks": "audio,video1", **ENCRYPTED}, "nothing would be encrypted"),
        ({}, {}, {"hls_subtitles": "imsc", "subtitle_format": "wvtt"}, "as stpp"),
        ({}, {}, {"dash_subtitles": "side-loaded", "profile": "live"}, "cannot be side-loaded"),
    ],
)
def test_a_wrong_combination_writes_nothing(media, out, of_video, of_audio, options, message):
    with pytest.raises(UsageError, match=message):
        run(
            [Input(media / "low.mp4", **of_video), Input(media / "de.aac", **of_audio)],
            out,
            **options,
        )
    assert not out.exists()


def test_tracks_must_agree_with_each_other(media, out):
    film = Input(media / "film.mp4", audio_group="main", captions="CC1=en")
    with pytest.raises(UsageError, match="audio2 is in no audio group"):
        run([film, media / "de.aac"], out)
    with pytest.raises(UsageError, match="given as en, and for video2 as de"):
        run([film, Input(media / "high.mp4", captions="CC1=de")], out)
    assert not out.exists()
    assert "CC1 are listed, but no video has them" in run(film, out).warnings[0]


@pytest.mark.parametrize("profile", ["default", "on-demand"])
def test_subtitles_are_side_loaded_in_dash_and_imsc_in_hls(media, out, profile):
    forms = {"dash_subtitles": "side-loaded", "hls_subtitles": "imsc"}
    assert not run([media / "film.mp4", media / "en.srt"], out, profile=profile, **forms).warnings
    assert_sound(out)
    text = mpd(out).find(".//AdaptationSet[@contentType='text']")
    assert (text.get("mimeType"), text.get("lang")) == ("text/vtt", "en")
    again = ffmpeg("-i", out / text.findtext(".//BaseURL"), out.with_name("again.srt"))
    assert again.read_text().split() == CUES.split()
    assert playlist(out / "master.m3u8").playlists[0].stream_info.codecs.endswith(",stpp.ttml.im1t")
    assert b"Three" in one_file(out, "text1").read_bytes()
    assert all(each.init_section for each in playlist(out / "text1/media.m3u8").segments)
    run(media / "film.mp4", out)
    assert not list(out.glob("text1/*"))


def test_what_a_form_cannot_hold_takes_the_usual_one(media, out, tmp_path):
    (tmp_path / "wide.ttml").write_text(
        '<tt xmlns="http://www.w3.org/ns/ttml" xmlns:ttp="http://www.w3.org/ns/ttml#parameter" '
        'ttp:contentProfiles="http://www.w3.org/ns/ttml/profile/imsc1.1/text">'
        '<body><div><p begin="0s" end="1s">One</p></div></body></tt>'
    )
    longer = clip(tmp_path / "longer.mp4", 5)
    options = {"dash_subtitles": "side-loaded", "hls_subtitles": "imsc", "ad_markers": "periods"}
    warnings = run([longer, tmp_path / "wide.ttml"], out, ad_cues=[2], **options).warnings
    assert len(warnings) == 2 and "as WebVTT" in warnings[1] and "several Periods" in warnings[0]
    assert b"text/vtt" not in (out / "manifest.mpd").read_bytes()
    assert playlist(out / "text1/media.m3u8").segments[0].uri == "1.vtt"
    assert_sound(out)


@pytest.mark.parametrize("name", ["out", "out.mp4"])
def test_a_clear_track_decodes_with_no_key(media, tmp_path, name):
    out, source = tmp_path / name, media / "film.mp4"
    run(source, out, encrypt="cenc", key=f"video={KEYS[0]}", clear_tracks="audio")
    expected = ffmpeg_hashes(source, "audio", copy=True)
    assert ffmpeg_hashes(one_file(out, "audio1"), "audio", copy=True) == expected
    pictures = ffmpeg_hashes(one_file(out, "video1"), "video", SECRETS[0])
    assert pictures == ffmpeg_hashes(source, "video")
    assert out.is_file() or set(kids_of(one_file(out, "video1"))) != {None}


def test_a_clear_rung_switches_with_the_others_and_each_key_is_listed_once(media, out):
    inputs = [Input(media / "low.mp4", name="SD"), media / "high.mp4", media / "de.aac"]
    options = {"key": KEYS[:3], "key_rotation": 1, "segment_duration": 1, "session_keys": True}
    run(inputs, out, encrypt="cenc", clear_tracks=["sd"], base_url="/film/", **options)
    assert values(mpd(out), "SupplementalProperty") == ["2", "1"]
    assert "KEY" not in (out / "SD/media.m3u8").read_text()
    used = re.findall("#EXT-X-KEY:(.*)", (out / "video1/media.m3u8").read_text())
    assert re.findall("#EXT-X-SESSION-KEY:(.*)", (out / "master.m3u8").read_text()) == used
    assert len(used) == 3


def test_a_title_with_no_record_is_read_from_its_manifests(media, out):
    inputs = [
        Input(media / "low.mp4", audio_group="lo", captions="CC1=en,SERVICE2=de"),
        Input(media / "high.mp4", hdcp_level="type-1"),
        Input(media / "lo.en.aac", audio_group="lo", role="dub,main"),
        Input(media / "hi.en.aac", audio_group="hi", role="dub,main"),
        media / "en.srt",
    ]
    run(inputs, out, clear_tracks="audio", session_keys=True, hls_subtitles="imsc", **ENCRYPTED)
    (out / "cmafpack-title.json").unlink()
    for name, data in render(asyncio.run(loaded(out))):
        assert data.decode() == (out / name).read_text()


def test_a_title_keeps_it_through_additions_and_edits(media, out):
    film = Input(media / "film.mp4", audio_group="a", role="main,dub")
    forms = {"dash_subtitles": "side-loaded", "hls_subtitles": "imsc"}
    run([film, media / "en.srt"], out, **forms, **ENCRYPTED)
    before, options = tree(out), {"add": True, "clear_tracks": "audio"}
    with pytest.raises(UsageError, match="audio2 is in no audio group"):
        run(media / "de.aac", out, **options)
    assert tree(out) == before
    late = [Input(media / "de.aac", audio_group="a"), Input(media / "en.srt", name="text1")]
    run(late, out, **options)
    assert members(playlist(out / "master.m3u8")) == [("a", "audio1"), ("a", "audio2")]
    assert "Three" in (out / mpd(out).findtext(".//BaseURL")).read_text()
    assert "im1t" in (out / "master.m3u8").read_text()
    assert_sound(out)

    changes = "audio2.audio-group=b video1.audio_group=a,b video1.hdcp_level=type-1 "
    changes += "video1.captions=CC1=fr audio1.default=no audio2.role=commentary,alternate "
    changes += "text1.dash_subtitles=segments text1.hls_subtitles=webvtt"
    done = cmafpack("edit", out, "--session-keys", *(f"--set={each}" for each in changes.split()))
    assert done.returncode == 0, done.stderr
    master = playlist(out / "master.m3u8")
    assert pairs(master) == {("video1", "a"), ("video1", "b")} and len(master.session_keys) == 1
    assert master.playlists[0].stream_info.hdcp_level == "TYPE-1"
    assert values(mpd(out), "Role") == ["dub", "commentary", "alternate", "subtitle"]
    assert values(mpd(out), "Accessibility") == ["CC1=fre"] and not list(out.glob("*/*-dash.vtt"))
    assert_sound(out)
    before = tree(out)
    for wrong, message in (
        ({"remove": "audio2"}, "group b, which has no audio"),
        ({"set": "audio1.captions=CC1=en"}, "are for video"),
        ({"set": "text1.dash_subtitles=side-loaded"}, "package it again"),
    ):
        with pytest.raises(UsageError, match=message):
            asyncio.run(packager.edit(out, **wrong))
    assert tree(out) == before


@pytest.mark.asyncio
@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_a_channel_keeps_it_all_in_its_state(profile):
    class Labelled(Rig):
        async def __aenter__(self):
            add = (await self.session.__aenter__()).add_track
            self.video = add("h264", audio_group="a", captions={"CC1": "en"}, hdcp_level="type-1")
            self.audio = add("aac", timescale=90000, audio_group="a", role=["main", "dub"])
            self.text = self.session.add_text(language="de")
            return self

    sink = Auditor()
    options = {"clear_tracks": "audio", "session_keys": True, "hls_subtitles": "imsc"}
    async with Labelled(sink, profile=profile, **options, **ENCRYPTED) as rig:
        await rig.play(1)
        await rig.text.write("Hallo", start=2.0, end=9.0)
        await rig.play(6)
        text = m3u8.loads(sink.files["text1/media.m3u8"].decode())
        last = [part for segment in text.segments for part in segment.parts] or text.segments
        data = sink.files[f"text1/{last[-1].uri}"]
        assert text.segment_map and b"moof" in data and b"Hallo" in data
    assert not sink.faults
    master = m3u8.loads(sink.files["master.m3u8"].decode())
    assert pairs(master) == {("video1", "a")} and len(master.session_keys) == 1
    assert master.playlists[0].stream_info.hdcp_level == "TYPE-1"
    assert [m.language for m in master.media if m.instream_id] == ["en"]
    assert b"KEY" not in sink.files["audio1/media.m3u8"]
    state = read_state(sink.files["live-state.json"], "", LiveTiming())
    assert master_playlist(state) == sink.files["master.m3u8"]
