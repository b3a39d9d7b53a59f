"""A token in a manifest's URL reaches every request that follows from it, and no other host."""

import asyncio
import time
import xml.etree.ElementTree as ET

import av
import m3u8
import pytest
from yarl import URL

import packager
from packager.origin.tokens import split_at_uris, token_of
from tests.support.live import Rig, dash_segments
from tests.support.origins import PLAYLIST, hosted, served, text

TOKEN = "a.b-c $Number$ &\"<'#{$x}%é\n"


def carried(manifest):
    return b"token=t".join(split_at_uris(manifest.encode(), "Here:8080")[0]).decode()


@pytest.mark.parametrize("host", ["aiohttp", "fastapi"])
async def test_every_uri_leads_to_an_admitted_request(host):
    def admit(request):
        return (request.query.get("token"), request.query.get("user")) == (TOKEN, "7")

    async with served(15.1, host=host, admit=admit, carry=["token", "user"]) as (rig, client):
        query = {"token": TOKEN, "other": "x", "user": "7"}
        base, wanted = URL(rig.url), []
        master = m3u8.loads(await text(client, (base / "master.m3u8").with_query(query)))
        for entry in (*master.playlists, *master.media):
            url = base.join(URL(entry.uri)).update_query(_HLS_msn=1, _HLS_skip="YES")
            playlist = m3u8.loads(await text(client, url))
            parts = [part for segment in playlist.segments for part in segment.parts]
            kinds = (playlist.segment_map, playlist.segments, parts, playlist.rendition_reports)
            assert all(kinds)
            named = [item for kind in kinds for item in kind if item.uri] + [playlist.preload_hint]
            wanted += [url.join(URL(item.uri)) for item in named]
        mpd = await text(client, (base / "manifest.mpd").with_query(query))
        for rows in dash_segments(mpd).values():
            wanted += [base.join(URL(name)) for row in rows for name in (row[0], row[4])]
        await rig.play(2)
        for url in set(wanted):
            assert set(url.query) == {"token", "user"}
            async with client.get(url) as response:
                assert response.status == 200 and await response.read(), url


async def test_each_viewer_gets_its_own_token_in_a_playlist_of_any_size():
    async with served(15.1) as (_, client):
        plain = await text(client, PLAYLIST)
        for token in ("a", "b" * 2000):
            own = await text(client, f"{PLAYLIST}?token={token}")
            assert own != plain and own.replace(f"?token={token}", "") == plain
        assert await text(client, f"{PLAYLIST}?other=1") == plain
        async with client.get(f"{PLAYLIST}?token={'b' * 2050}") as response:
            assert response.status == 414


async def test_ffmpeg_plays_with_a_token():
    def count_pictures(url):
        with av.open(url, timeout=30) as container:
            return sum(1 for _ in container.decode(video=0))

    origin = packager.Origin(admit=lambda request: request.query.get("token") == "a.b")
    async with Rig(packager.MemorySink()) as rig:
        origin.add("one", rig.session)
        await rig.play(4)
    async with hosted(origin, "uvicorn") as url:
        assert await asyncio.to_thread(count_pictures, f"{url}one/master.m3u8?token=a.b") == 120


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("keys/1", "keys/1?token=t"),
        ("/keys?id=1#top", "/keys?id=1&token=t#top"),
        ("https://here:8080/key", "https://here:8080/key?token=t"),
        ("https://here/key", None),
        ("https://here:8080@elsewhere/key", None),
        ("https://elsewhere/key", None),
        ("//elsewhere/key", None),
        ("/\\elsewhere/key", None),
        (" //elsewhere/key", None),
        ("skd://here:8080", None),
        ("data:text/plain;base64,AAAA", None),
    ],
)
def test_a_key_gets_the_token_only_on_this_host(uri, expected):
    line = '#EXT-X-KEY:METHOD=SAMPLE-AES,URI="{}",KEYFORMAT="identity"\n'
    assert carried(line.format(uri)) == line.format(expected or uri)


def test_what_only_looks_like_a_uri_stays_text():
    lines = (
        '#EXT-X-MEDIA:TYPE=AUDIO,NAME="a,URI=",LANGUAGE="en",URI="audio1/media.m3u8{}"\n'
        '#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,NAME="b,URI=",LANGUAGE="en"\n'
        '#EXT-X-DATERANGE:ID="1.m4s",X-OWN-URI="page"\n\n'
    )
    assert carried(lines.format("")) == lines.format("?token=t")


def test_only_addresses_change_in_an_mpd():
    mpd = (
        '<MPD xmlns:dashif="d"><Label>&lt;SegmentTemplate media=&quot;a&quot;</Label>'
        '<Role value="a media=" id="b"/>'
        '<SegmentTemplate initialization="i.mp4{0}" media="$Time${0}"/>'
        "<dashif:Laurl>https://elsewhere/</dashif:Laurl><dashif:Laurl>/keys?a=1{1}</dashif:Laurl>"
        '<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="2027"/>'
        '<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="../time{0}"/></MPD>'
    )
    assert carried(mpd.format("", "")) == mpd.format("?token=t", "&amp;token=t")
    assert ET.fromstring(carried(mpd.format("", "")))[4].text == "/keys?a=1&token=t"


def test_a_token_keeps_its_spelling_but_cannot_end_its_uri():
    assert token_of("a=1&token=e=1~p=/*%2f+&token=e=1~p=/*%2f+", {"token"}) == "token=e=1~p=/*%2f+"
    assert token_of('token="<$#\udcff', {"token"}) == "token=%22%3C%24%23%FF"


SECRET = "0123456789abcdef"
#: From `openssl dgst`, as the manual has it.
SIGNED = "2000000000.718fe81cf4b79e8e0475a071afd9c99a1afa262054248190895f235213d3054a"


def test_a_signed_token_has_the_documented_form_and_expires(monkeypatch):
    signer = packager.TokenSigner(SECRET)
    monkeypatch.setattr(time, "time", lambda: 1999999940.0)
    assert signer.mint("news", 60) == SIGNED and signer.check("news", SIGNED)
    assert packager.TokenSigner(b"n" * 16, SECRET).check("news", SIGNED)
    assert not packager.TokenSigner(b"n" * 16).check("news", SIGNED)
    assert not signer.check("news2", SIGNED) and not signer.check("\udcff", SIGNED)
    for wrong in (None, "", SIGNED[:-1], f"3{SIGNED[1:]}", f"{SIGNED}\n", f"{SIGNED[:-1]}é"):
        assert not signer.check("news", wrong)
    monkeypatch.setattr(time, "time", lambda: 2000000000.0)
    assert not signer.check("news", SIGNED)


def test_a_weak_secret_and_a_wrong_lifetime_are_refused():
    for secret in ("short", b"", None):
        with pytest.raises(packager.UsageError, match="at least 16"):
            packager.TokenSigner(secret)
    for seconds in (0, -1, float("nan"), float("inf"), "60"):
        with pytest.raises(packager.UsageError, match="positive number of seconds"):
            packager.TokenSigner(SECRET).mint("news", seconds)


async def test_a_signed_token_opens_only_its_own_channel():
    signer = packager.TokenSigner(SECRET)
    async with served(admit=signer.admit) as (_, client):
        for path in ("", "master.m3u8", "manifest.mpd", "video1/1.m4s"):
            for token, status in ((signer.mint("one"), 200), (signer.mint("two"), 403), ("", 403)):
                async with client.get(f"{path}?token={token}") as response:
                    assert response.status == status
        assert await text(client, "../time")
