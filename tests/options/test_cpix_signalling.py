"""What a CPIX document gives for the manifests arrives there, and nothing else does."""

import xml.etree.ElementTree as ET
from base64 import b64decode, b64encode
from uuid import UUID

import pytest

from packager.cmaf.encryption.systems import SYSTEM_IDS
from packager.isobmff.protection import Pssh
from packager.manifests.listing import relocated
from tests.manifests.test_control import assert_sound
from tests.support.encryption import KEYS, KIDS, cpix
from tests.support.output import CLIP, tree
from tests.support.presentation import run

WIDEVINE, MARLIN = SYSTEM_IDS["widevine"], UUID("5e629af5-38da-4063-8977-97ffbd9902d4")
BOX = bytes(Pssh(system_id=WIDEVINE.bytes, data=b"from the server"))
PSSH = f"<cenc:pssh>{b64encode(BOX).decode()}</cenc:pssh>"
TAG = 'METHOD=SAMPLE-AES,URI="skd://a/b",KEYFORMAT="com.apple.streamingkeydelivery"'


def part(name, text, attributes=""):
    return f"<{name} {attributes}>{b64encode(text.encode()).decode()}</{name}>"


def system(uuid, *parts, attributes=""):
    start = f'<DRMSystem kid="{UUID(KIDS[0])}" systemId="{uuid}" {attributes}>'
    return start + "".join(parts) + "</DRMSystem>"


def packaged(out, document, **options):
    (path := out.with_name("keys.xml")).write_text(document)
    report = run(CLIP, out, **{"encrypt": "cbcs", "key_file": path} | options)
    return tree(out), report.warnings


def descriptors(files):
    found = ET.fromstring(files["manifest.mpd"]).iterfind(".//{*}ContentProtection")
    return {each.get("schemeIdUri"): each for each in found}


def test_it_all_arrives(out):
    own = '<i:id xmlns:i="urn:x" xmlns:j="urn:y" j:a="&quot;>"><j:b>&lt;/MPD> é</j:b></i:id>'
    laurl = "<dashif:Laurl>https://theirs.example/?a&amp;b</dashif:Laurl>"
    systems = [
        system(WIDEVINE, part("ContentProtectionData", PSSH + laurl, 'robustness="HW_SECURE_ALL"')),
        system(MARLIN, part("ContentProtectionData", own), attributes='name="Marlin"'),
        system(
            SYSTEM_IDS["fairplay"],
            part("HLSSignalingData", f"#EXT-X-KEY:{TAG}\r\n", 'playlist="media"'),
            part("HLSSignalingData", f"#EXT-X-SESSION-KEY:{TAG}", 'playlist="multiVariant"'),
            attributes='HLSAllowedCPC="AppleMain/Main"',
        ),
    ]
    output = part("HDCPOutputProtectionData", '<OutputProtection schemeIdUri="urn:a" value="2.2"/>')
    hdcp = f'<HDCPData HLSHDCPLevel="TYPE-1">{output}</HDCPData><Data>'
    document = cpix(1, systems="".join(systems)).replace("<Data>", hdcp)
    files, warnings = packaged(out, document)
    assert not warnings
    widevine, marlin = (descriptors(files)[each.urn] for each in (WIDEVINE, MARLIN))
    assert [b64decode(each.text) for each in widevine.iterfind("{*}pssh")] == [BOX]
    assert BOX in files["video1/init.mp4"] and widevine.get("robustness") == "HW_SECURE_ALL"
    assert widevine.findtext("{https://dashif.org/CPS}Laurl") == "https://theirs.example/?a&b"
    assert marlin.get("value") == "Marlin" and marlin[0].attrib == {"{urn:y}a": '">'}
    assert marlin.findtext("{urn:x}id/{urn:y}b") == "</MPD> é"
    assert b'<OutputProtection schemeIdUri="urn:a" value="2.2"/>' in files["manifest.mpd"]
    assert f"\n#EXT-X-KEY:{TAG}\n".encode() in files["video1/media.m3u8"]
    master = relocated("master.m3u8", files["master.m3u8"], "new").decode()
    assert f"\n#EXT-X-SESSION-KEY:{TAG}\n" in master and master.count("SESSION-KEY") == 1
    assert 'HDCP-LEVEL=TYPE-1,ALLOWED-CPC="com.apple.streamingkeydelivery:AppleMain/Main"' in master
    assert_sound(out)
    warnings = run(CLIP, out, add=True, key_file=out.with_name("keys.xml")).warnings
    assert ["just like video1" in warning for warning in warnings] == [True]
    added = tree(out)
    assert added["video2/media.m3u8"] == files["video1/media.m3u8"]
    assert added["manifest.mpd"].count(b"<AdaptationSet") == 1

    files, warnings = packaged(
        out.with_name("other"), document, drm="widevine=https://ours.example/"
    )
    urls = descriptors(files)[WIDEVINE.urn].iterfind("{*}Laurl")
    assert [each.text for each in urls] == ["https://ours.example/"]
    assert len(warnings) == 2 and all("--drm does not name it" in each for each in warnings)


def xml(text):
    return part("ContentProtectionData", text)


def hls(text):
    return part("HLSSignalingData", text)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (xml("</ContentProtection><BaseURL>x</BaseURL><ContentProtection>"), "not well-formed"),
        (xml("</a><a>"), "not well-formed"),
        (xml('<!DOCTYPE a [<!ENTITY b "c">]><cenc:a>&b;</cenc:a>'), "not well-formed"),
        (xml("<cenc:a><BaseURL>x</BaseURL></cenc:a>"), "no namespace"),
        (xml('<a xmlns=""/>'), "no namespace"),
        (xml('<cenc:a b__c="1"/>'), "reserves"),
        (xml("words"), "text outside"),
        (xml("<cenc:a>" * 999 + "</cenc:a>" * 999), "nested"),
        (xml("<cenc:pssh>AAAA</cenc:pssh>"), "damaged"),
        ("<ContentProtectionData>!</ContentProtectionData>", "base64"),
        (hls("#EXT-X-ENDLIST\nother.m4s"), "no key tag"),
        (hls(f"#EXT-X-KEY:{TAG}\r#EXT-X-ENDLIST"), "malformed"),
        (hls('#EXT-X-KEY:METHOD=SAMPLE-AES,URI="{$a}"'), "malformed"),
        (hls('#EXT-X-KEY:METHOD=AES-128,URI="a"'), "METHOD is not SAMPLE-AES"),
        (hls(f"#EXT-X-KEY:{TAG},KEYID=0x{KIDS[1]}"), "another key"),
        (part("URIExtXKey", 'a",IV="b'), "quotation mark"),
        (part("SmoothStreamingProtectionHeaderData", "a"), "SmoothStreaming"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_not_used_is_told_of_and_changes_nothing(out, given, reason):
    files, (warning,) = packaged(out, cpix(1, systems=system(WIDEVINE, given)))
    assert reason in warning and "not used" in warning
    run(CLIP, out, encrypt="cbcs", key=KEYS[0], drm="widevine")
    assert files == tree(out)


def test_idle_keys_and_signatures_are_told_of(out):
    document = cpix(2, [(0, "<VideoFilter/>")], system(SYSTEM_IDS["fairplay"]))
    signed = document.replace("</CPIX>", "<Signature>a</Signature></CPIX>")
    _, warnings = packaged(out, signed, encrypt="cenc")
    for warning, word in zip(warnings, ("no usage rule", "Signature", "cbcs"), strict=True):
        assert word in warning
