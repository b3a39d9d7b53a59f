"""How manifests tell of encryption: ContentProtection and EXT-X-KEY."""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Final
from uuid import UUID

from packager.cmaf.encryption.systems import SYSTEM_IDS
from packager.cmaf.header import Protection, Signalling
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
METHODS: Final = {"cbcs": "SAMPLE-AES", "cenc": "SAMPLE-AES-CTR"}
#: Some players look for these prefixes, and not for the namespaces.
PREFIXES: Final = {
    _CENC: "cenc",
    "urn:microsoft:playready": "mspr",
    "https://dashif.org/CPS": "dashif",
    "http://dashif.org/guidelines/clearKey": "clearkey",
    "urn:marlin:mas:1-0:services:schemas:mpd": "mas",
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
    elements, names = [common], [name for name, _, _ in protection.systems]
    for name, url, box in protection.systems:
        own = dict(protection.signalling).get(name, Signalling())
        if name == "fairplay" and not own.children:  # it is for HLS
            continue
        element = Element(
            "ContentProtection",
            schemeIdUri=SYSTEM_IDS[name].urn if name in SYSTEM_IDS else name,
            value="ClearKey1.0" if name == _CLEARKEY else own.value or _VALUES.get(name),
            robustness=own.robustness or None,
        )
        elements.append(element)
        # The key server's elements replace ours, but for a licence server that the user names.
        url = "" if name == "fairplay" else url
        theirs = [_supplied(*node) for node in json.loads(own.children or "[]")]
        theirs = [each for each in theirs if not (url and each.tag.lower().endswith(":laurl"))]
        tags = {each.tag for each in theirs}
        if box and "cenc:pssh" not in tags:
            element.add("cenc:pssh", box, xmlns__cenc=_CENC)
        if name == "playready" and "mspr:pro" not in tags:
            element.add("mspr:pro", _data(box), xmlns__mspr="urn:microsoft:playready")
        element.children.extend(theirs)
        if name == "clearkey" and _CLEARKEY not in names:
            element = Element("ContentProtection", schemeIdUri=_CLEARKEY, value="ClearKey1.0")
            elements.append(element)
        if url:
            element.add("dashif:Laurl", url, xmlns__dashif="https://dashif.org/CPS")
    if protection.output_protection:
        scheme, value = protection.output_protection
        elements.append(Element("OutputProtection", schemeIdUri=scheme, value=value or None))
    return elements


def _supplied(name: str, attributes: dict[str, str], text: str, children: list[Any]) -> Element:
    """Build a key server's element anew, so that it is escaped, and declares its namespaces."""
    declared: dict[str, str] = {}

    def prefixed(name: str) -> str:
        uri, _, local = name.removeprefix("{").rpartition("}")
        if not uri:
            return local
        return f"{declared.setdefault(uri, PREFIXES.get(uri, f'ns{len(declared)}'))}:{local}"

    own, stated = prefixed(name), {prefixed(key): value for key, value in attributes.items()}
    namespaces = {f"xmlns:{prefix}": uri for uri, prefix in declared.items()}
    element = Element(own, text, **namespaces, **stated)
    element.children.extend(_supplied(*child) for child in children)
    return element


def other_keyed_sets(members: list[Member], set_ids: dict[str, int], name: str) -> str:
    """Return the sets that are apart from a rendition's only by their keys, or by having none."""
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
        if supplied := dict(protection.signalling).get(name, Signalling()).keys:
            lines += [f"#EXT-X-KEY:{attributes}" for attributes in supplied]
        elif name in KEY_FORMATS:
            uri = url if name == "fairplay" else f"data:text/plain;base64,{box}"
            if name == "clearkey":  # hls.js takes the bytes of this URI for the key ID
                uri = f"data:text/plain;base64,{b64encode(bytes.fromhex(protection.kid)).decode()}"
            elif name == "playready":
                uri = f"data:text/plain;charset=UTF-16;base64,{_data(box)}"
            lines.append(key_tag(protection.scheme, protection.kid, name, uri))
    return "\n".join(lines)


def key_tag(scheme: str, kid: str, system: str, uri: str) -> str:
    """Return one system's EXT-X-KEY."""
    return tag(
        "KEY",
        METHOD=METHODS[scheme],
        URI=quoted(uri),
        KEYID=None if system == "fairplay" else f"0x{kid.upper()}",
        KEYFORMAT=quoted(KEY_FORMATS.get(system, system)),
        KEYFORMATVERSIONS='"1"',
    )


def session_key_tags(keys: Iterable[Protection], all_keys: bool) -> list[str]:
    """Return the tags that a key server has given and, with `all_keys`, the rest (4.4.6.5)."""
    lists: list[str] = []
    for key in dict.fromkeys(keys):
        for system in key.systems:
            supplied = dict(key.signalling).get(system[0], Signalling()).session_keys
            lists += supplied
            if all_keys and not supplied:
                lines = key_tags(key._replace(systems=(system,))).splitlines()
                lists += [line.partition(":")[2] for line in lines]
    # No two may differ only in KEYID, as those of keys that share a URI would.
    unique = {re.sub(r",KEYID=\w+", "", attributes): attributes for attributes in lists}
    return [f"#EXT-X-SESSION-KEY:{attributes}" for attributes in unique.values()]


def _data(box: str) -> str:
    return b64encode(Pssh.parse(b64decode(box)[8:]).data).decode()
