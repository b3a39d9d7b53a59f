"""What manifests and pssh boxes tell of keys."""

import xml.etree.ElementTree as ET
from base64 import b64decode, b64encode
from uuid import UUID

import m3u8
import pytest

import packager
from packager.isobmff.protection import Pssh
from packager.isobmff.reader import find_all, read_boxes
from tests.support.encryption import (
    KEYS,
    KIDS,
    SCHEMES,
    SECRETS,
    cpix,
    in_base64,
    keyings,
    shaka_encrypt,
)
from tests.support.output import CLIP, elements, track_pieces
from tests.support.presentation import clip, run
from tests.support.shared import checker

WIDEVINE = UUID("edef8ba9-79d6-4ace-a3c8-27dcd51d21ed")
PLAYREADY = UUID("9a04f079-9840-4286-ab92-e65be0885f95")
FAIRPLAY = UUID("94ce86fb-07ff-4f43-adb8-93d2fa968ca2")


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("movie") / "movie.mp4", 4)


def files_of(inputs, **options):
    sink = packager.MemorySink()
    run(inputs, sink, **{"encrypt": "cbcs", "key": KEYS[0], "segment_duration": 1} | options)
    return sink.files


def headers(data):
    return [bytes(box) for box in find_all(read_boxes(data), Pssh)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_pssh_boxes_are_those_of_shaka_packager(movie, scheme):
    systems = "--protection_systems=CommonSystem,Widevine,PlayReady"
    theirs = headers(shaka_encrypt(movie, "video", scheme, systems).read_bytes())
    files = files_of(movie, encrypt=scheme, drm="clearkey,widevine,playready")
    assert sorted(headers(files["video1/init.mp4"])) == sorted(theirs)
    listed = {b64decode(element.text) for element in elements(files["manifest.mpd"], "pssh")}
    assert listed == set(theirs)


def test_each_system_has_its_descriptor_and_its_tag(movie):
    url = "https://licence.example/a?b=1,2&c={kid}"
    drm = [f"clearkey={url},widevine", f"playready={url}", "fairplay=skd://asset/{kid}"]
    files, url = files_of(movie, drm=drm), url.format(kid=KIDS[0])
    common, *systems = elements(files["manifest.mpd"], "AdaptationSet")[0].findall(
        "{*}ContentProtection"
    )
    assert common.get("value") == "cbcs"
    assert common.get("{urn:mpeg:cenc:2013}default_KID") == str(UUID(KIDS[0]))
    assert [each.findtext("{*}Laurl") for each in systems] == [None, url, None, url]
    assert [each.get("schemeIdUri") for each in systems[2:]] == [WIDEVINE.urn, PLAYREADY.urn]
    pro = systems[3].findtext("{urn:microsoft:playready}pro")
    assert ET.fromstring(b64decode(pro)[10:].decode("utf-16-le")).findtext(".//{*}LA_URL") == url
    for name in ("video1/media.m3u8", "video1/iframes.m3u8", "audio1/media.m3u8"):
        keys = m3u8.loads(files[name].decode()).keys
        assert {key.method for key in keys} == {"SAMPLE-AES"}
        assert {key.keyformat: key.uri.rpartition(",")[2] for key in keys} == {
            "org.w3.clearkey": in_base64(KIDS[0]),
            WIDEVINE.urn: systems[2].findtext("{*}pssh"),
            "com.microsoft.playready": pro,
            "com.apple.streamingkeydelivery": f"skd://asset/{KIDS[0]}",
        }
    assert not list(checker().schema().iter_errors(files["manifest.mpd"].decode()))


def test_a_playlist_names_each_segments_key(movie):
    files = files_of(movie, encrypt="cenc", key=KEYS[:3], key_rotation=1, clear_lead=1)
    for name in ("video1", "audio1"):
        keys = [each.key for each in m3u8.loads(files[f"{name}/media.m3u8"].decode()).segments]
        assert keys[0] is None and {key.method for key in keys[1:]} == {"SAMPLE-AES-CTR"}
        assert [key.uri[-24:] for key in keys[1:]] == [in_base64(KIDS[n]) for n in (1, 2, 0)]
        assert bytes.fromhex(KIDS[2]) in headers(files[f"{name}/3.m4s"])[0]


def test_renditions_with_other_keys_are_in_sets_that_name_each_other():
    def sets(*keys):
        return elements(files_of([CLIP, CLIP], key=keys)["manifest.mpd"], "AdaptationSet")

    assert len(sets(KEYS[0])) == 1
    apart = sets(KEYS[0], f"video2={KEYS[1]}")
    switching = "*[@schemeIdUri='urn:mpeg:dash:adaptation-set-switching:2016']"
    assert [each.find(switching).get("value") for each in apart] == ["2", "1"]


def test_cpix_supplies_the_iv_the_pssh_and_the_uri(tmp_path):
    box, iv = bytes(Pssh(system_id=WIDEVINE.bytes, data=b"from the server")), bytes(range(16))
    row = f'<DRMSystem kid="{UUID(KIDS[0])}" systemId="{{0}}"><{{1}}>{{2}}</{{1}}></DRMSystem>'
    systems = row.format(WIDEVINE, "PSSH", b64encode(box).decode())
    systems += row.format(FAIRPLAY, "URIExtXKey", b64encode(b"skd://theirs").decode())
    document = cpix(1, systems=systems, attributes=f'explicitIV="{b64encode(iv).decode()}"')
    (tmp_path / "keys.xml").write_text(document)
    files = files_of(CLIP, key=None, key_file=tmp_path / "keys.xml")
    assert headers(files["video1/init.mp4"]) == [box]
    assert b'URI="skd://theirs"' in files["video1/media.m3u8"]
    assert {row[1] for row in keyings(b"".join(track_pieces(files)))} == {iv}
    given = files_of(CLIP, key=f"{KIDS[0]}:{SECRETS[0]}:{iv.hex()}")
    assert given["video1/1.m4s"] == files["video1/1.m4s"]
