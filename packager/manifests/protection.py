"""How manifests tell of encryption: ContentProtection and EXT-X-KEY."""

from base64 import b64decode, b64encode
from functools import lru_cache
from typing import Final
from uuid import UUID

from packager.cmaf.encryption.systems import SYSTEM_IDS
from packager.cmaf.header import Protection
from packager.isobmff.protection import Pssh
from packager.manifests.hls_tags import quoted, tag
from packager.manifests.sets import Member, switching_sets
from packager.manifests.xml import Element

_CENC: Final = "urn:mpeg:cenc:2013"
#: The DASH-IF's identifier, which is what players look for a ClearKey licence server under.
_CLEARKEY: Final = "urn:uuid:e2719d58-a985-b3c9-781a-b030af78d30e"
KEY_FORMATS: Final = {
    "clearkey": "org.w3.clearkey",
    "widevine": SYSTEM_IDS["widevine"].urn,
    "playready": "com.microsoft.playready",
    "fairplay": "com.apple.streamingkeydelivery",
}
_VALUES: Final = {"widevine": "Widevine", "playready": "MSPR 2.0", "fairplay": "FairPlay"}


def content_protection(protection: Protection) -> list[Element]:
    """Return the descriptors of an adaptation set (23001-7 11.2)."""
    common = Element(
        "ContentProtection",
        xmlns__cenc=_CENC,
        schemeIdUri="urn:mpeg:dash:mp4protection:2011",
        value=protection.scheme,
        cenc__default_KID=UUID(protection.kid),
    )
    elements = [common]
    for name, url, box in protection.systems:
        if name == "fairplay":  # it is for HLS
            continue
        element = Element(
            "ContentProtection", schemeIdUri=SYSTEM_IDS[name].urn, value=_VALUES.get(name)
        )
        element.add("cenc:pssh", box, xmlns__cenc=_CENC)
        elements.append(element)
        if name == "playready":
            element.add("mspr:pro", _data(box), xmlns__mspr="urn:microsoft:playready")
        elif name == "clearkey":
            element = Element("ContentProtection", schemeIdUri=_CLEARKEY, value="ClearKey1.0")
            elements.append(element)
        if url:
            element.add("dashif:Laurl", url, xmlns__dashif="https://dashif.org/CPS")
    return elements


def other_keyed_sets(members: list[Member], set_ids: dict[str, int], name: str) -> str:
    """Return the sets that are apart from a rendition's only because their keys differ."""
    ladders = switching_sets((r, facts._replace(protection=None)) for r, facts in members)
    ladder = next(each for each in ladders if any(r.name == name for r, _ in each))
    others = {set_ids[rendition.name] for rendition, _ in ladder} - {set_ids[name]}
    return ",".join(map(str, sorted(others)))


@lru_cache(maxsize=64)
def key_tags(protection: Protection | None) -> str:
    """Return the lines that give the next segments a key, or none (RFC 8216bis 4.4.4.4)."""
    if protection is None:
        return tag("KEY", METHOD="NONE")
    lines = []
    for name, url, box in protection.systems:
        uri = url if name == "fairplay" else f"data:text/plain;base64,{box}"
        if name == "clearkey":  # hls.js takes the bytes of this URI for the key ID
            uri = f"data:text/plain;base64,{b64encode(bytes.fromhex(protection.kid)).decode()}"
        elif name == "playready":
            uri = f"data:text/plain;charset=UTF-16;base64,{_data(box)}"
        lines.append(
            tag(
                "KEY",
                METHOD="SAMPLE-AES" if protection.scheme == "cbcs" else "SAMPLE-AES-CTR",
                URI=quoted(uri),
                KEYID=None if name == "fairplay" else f"0x{protection.kid.upper()}",
                KEYFORMAT=quoted(KEY_FORMATS[name]),
                KEYFORMATVERSIONS='"1"',
            )
        )
    return "\n".join(lines)


def _data(box: str) -> str:
    return b64encode(Pssh.parse(b64decode(box)[8:]).data).decode()
