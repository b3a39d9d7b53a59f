"""Keys from a DASH-IF CPIX document, with its usage rules and the data of its DRM systems."""

import json
import re
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Final
from uuid import UUID
from xml.etree.ElementTree import Element, ParseError, fromstring

from packager.cmaf.encryption.keys import ANY, ContentKey, Rule, Scope, scope_of
from packager.cmaf.encryption.systems import is_url, system_name
from packager.cmaf.header import Signalling
from packager.errors import BitstreamError, UsageError
from packager.isobmff.protection import Pssh
from packager.isobmff.reader import read_boxes
from packager.manifests.protection import KEY_FORMATS, METHODS, key_tag
from packager.options.cpix_signalling import (
    Node,
    UnusableError,
    decoded,
    key_attributes,
    output_protection,
    protection_children,
)
from packager.options.labels import as_label

_BOOLEANS: Final = {"true": True, "1": True, "false": False, "0": False}
#: What is read of each element, or only tells of the document's making.
_KNOWN_CHILDREN: Final = {
    "CPIX": "ContentKeyList DRMSystemList ContentKeyPeriodList ContentKeyUsageRuleList "
    "UpdateHistoryItemList",
    "ContentKey": "Data HDCPData",
    "HDCPData": "HDCPOutputProtectionData",
    "DRMSystem": "PSSH ContentProtectionData HLSSignalingData URIExtXKey",
}


def read_cpix(text: str, place: str, scheme: str) -> list[Rule]:
    """Return each key with each of its scopes, in the order of their periods."""
    try:
        root = _root(text)
        unused: list[str] = []
        keys = {key.kid: key for key in _keys(root, scheme, unused)}
        if not scheme:
            return [(Scope(), key) for key in keys.values()]
        for system in root.iterfind(".//{*}DRMSystem"):
            _add_header(system, keys, scheme, unused)
        rules = _rules(root, keys) or [(Scope(), key) for key in keys.values()]
        if idle := len(keys.keys() - {key.kid for _, key in rules}):
            unused.append(f"keys with no usage rule that can hold are not used: {idle}")
        unused += _passed_over(root, scheme)
        for _, key in rules[:1]:
            key.unused = list(dict.fromkeys(unused))
        return rules
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def _root(text: str) -> Element:
    if "<!DOCTYPE" in text:  # without a DTD there are no entities
        raise UsageError("a CPIX document must have no DOCTYPE")
    try:
        root = fromstring(text)
    except (ParseError, ValueError) as error:  # it gives the place, and none of the text
        cause = error if isinstance(error, ParseError) else "it is not Unicode"
        raise UsageError(f"the XML is not well-formed: {cause}") from None
    if _name(root) != "CPIX":
        raise UsageError("the XML is not a CPIX document")
    return root


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _uuid(element: Element, attribute: str) -> bytes:
    try:
        return UUID(element.get(attribute, "").strip()).bytes
    except ValueError:
        raise UsageError(f"the {attribute} of a {_name(element)} is not a UUID") from None


def _binary(text: str | None, what: str, size: int = 0) -> bytes:
    try:
        data = b64decode("".join((text or "").split()), validate=True)
    except ValueError:
        raise UsageError(f"{what} is not base64") from None
    if size and len(data) != size:
        raise UsageError(f"{what} has {len(data)} bytes, and must have {size}")
    return data


def _keys(root: Element, scheme: str, unused: list[str]) -> Iterator[ContentKey]:
    seen = set()
    for number, element in enumerate(root.iterfind(".//{*}ContentKey"), 1):
        what = f"ContentKey {number}"
        if element.find(".//{*}EncryptedValue") is not None:
            raise UsageError(f"{what} is encrypted; ask the key server for plain values")
        if element.get("dependsOnKey"):
            raise UsageError(f"{what} is part of a key hierarchy, which is not supported")
        meant = element.get("commonEncryptionScheme", scheme).strip().lower()
        if scheme and meant != scheme:
            raise UsageError(f"{what} is for the scheme {meant[:4]!r}, and not for {scheme}")
        secret = _binary(element.findtext(".//{*}PlainValue"), f"the PlainValue of {what}", 16)
        stated = element.get("explicitIV") if scheme == "cbcs" else None
        iv = _binary(stated, f"the explicitIV of {what}", 16) if stated else b""
        kid = _uuid(element, "kid")
        if kid in seen:
            raise UsageError(f"{what} has the kid of an earlier one")
        if secret in (kid, iv):
            raise UsageError(f"{what} is the same as its kid or its IV, which are public")
        seen.add(kid)
        key = ContentKey(kid, secret, iv)
        for hdcp in element.iterfind("{*}HDCPData"):
            with _or_unused("HLSHDCPLevel", unused):
                key.hdcp_level = _matching(hdcp, "HLSHDCPLevel", "NONE|TYPE-[01]")
            for data in hdcp.iterfind("{*}HDCPOutputProtectionData"):
                with _or_unused("HDCPOutputProtectionData", unused):
                    key.output_protection = output_protection(decoded(data))
        yield key


@contextmanager
def _or_unused(what: str, unused: list[str]) -> Iterator[None]:
    try:
        yield
    except UnusableError as error:
        unused.append(f"{what} is not used where it {error}")


def _matching(element: Element, attribute: str, form: str) -> str:
    value = element.get(attribute, "").strip()
    if value and not re.fullmatch(form, value, re.A):
        raise UnusableError("has a value that manifests do not allow")
    return value


def _passed_over(root: Element, scheme: str) -> list[str]:
    """Tell of all that is there, and has no effect."""
    found = {
        _name(child)[:60]: None
        for parent in root.iter()
        if _name(parent) in _KNOWN_CHILDREN
        for child in parent
        if _name(child) not in _KNOWN_CHILDREN[_name(parent)].split()
        and (len(child) or child.attrib or (child.text or "").strip())
    }
    notes = [f"{', '.join(list(found)[:8])}: not used"] if found else []
    if scheme != "cbcs" and root.find(".//{*}ContentKey[@explicitIV]") is not None:
        notes.append("explicitIV is not used, as under cenc each sample has an IV of its own")
    times = {"start", "end", "startOffset", "endOffset", "duration"}
    if any(times.intersection(each.attrib) for each in root.iterfind(".//{*}ContentKeyPeriod")):
        notes.append("key periods give only the order of keys; --key-rotation sets their times")
    return notes


def _key_of(element: Element, keys: dict[bytes, ContentKey]) -> ContentKey:
    key = keys.get(_uuid(element, "kid"))
    if key is None:
        raise UsageError(f"a {_name(element)} has a kid that no ContentKey has")
    return key


def _add_header(
    element: Element, keys: dict[bytes, ContentKey], scheme: str, unused: list[str]
) -> None:
    key, system = _key_of(element, keys), _uuid(element, "systemId")
    name = system_name(system)
    box = _pssh(_binary(element.findtext("{*}PSSH"), "a PSSH"), system)
    own = Signalling(value=as_label(element.get("name", "")))
    for data in element.iterfind("{*}ContentProtectionData"):
        with _or_unused(f"robustness for {name}", unused):
            own = own._replace(robustness=_matching(data, "robustness", "[!-~]+"))
        with _or_unused(f"ContentProtectionData for {name}", unused):
            children = protection_children(decoded(data))
            stated = _box_among(children, system)
            box, own = (
                box or stated,
                own._replace(children=json.dumps(children) if children else ""),
            )
    with _or_unused(f"HLSAllowedCPC for {name}", unused):
        form = r"([\w.:-]+:)?[\w-]+(/[\w-]+)*"
        if labels := _matching(element, "HLSAllowedCPC", form):
            prefix = f"{KEY_FORMATS.get(name, name)}:" * (":" not in labels)
            own = own._replace(allowed_cpc=prefix + labels)
    media, session, uri = _key_tags(element, key, name, scheme, unused)
    own = own._replace(keys=media, session_keys=session)
    key.headers = {**key.headers, system: (box, uri if is_url(uri) else "", own)}


def _pssh(box: bytes, system: bytes) -> bytes:
    if not box:
        return b""
    try:
        (pssh,) = read_boxes(box, strict=True)
    except (BitstreamError, ValueError):
        raise UsageError("a PSSH is not one whole pssh box") from None
    if not isinstance(pssh, Pssh) or pssh.system_id != system:
        raise UsageError("a PSSH is not a pssh box of its DRMSystem")
    return bytes(Pssh(version=pssh.version, system_id=system, kids=pssh.kids, data=pssh.data))


def _box_among(children: list[Node], system: bytes) -> bytes:
    """Return the pssh box that the MPD is to state, so that init segments can agree with it."""
    texts = {name: text for name, _, text, _ in children}
    try:
        box = _pssh(_binary(texts.get("{urn:mpeg:cenc:2013}pssh"), ""), system)
        pro = _binary(texts.get("{urn:microsoft:playready}pro"), "")
    except UsageError:
        raise UnusableError("has a pssh or a pro that is damaged, or of another system") from None
    return box or (bytes(Pssh(system_id=system, data=pro)) if pro else b"")


def _key_tags(
    element: Element, key: ContentKey, name: str, scheme: str, unused: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...], str]:
    """Return the attribute lists for media playlists and the multivariant one, and URIExtXKey."""
    media: list[str] = []
    session: list[str] = []
    what = f"HLSSignalingData for {name}"
    for data in element.iterfind("{*}HLSSignalingData"):
        found = media if data.get("playlist", "media") == "media" else session
        with _or_unused(what, unused):
            for line in filter(None, map(str.strip, decoded(data).split("\n"))):
                with _or_unused(what, unused):
                    found.append(key_attributes(line, METHODS[scheme], key.kid))
    uri = _binary(element.findtext("{*}URIExtXKey"), "a URIExtXKey").decode("latin-1")
    if uri and not media:
        with _or_unused(f"URIExtXKey for {name}", unused):
            if '"' in uri:
                raise UnusableError("has a quotation mark")
            line = key_tag(scheme, key.kid.hex(), name, uri)
            media.append(key_attributes(line, METHODS[scheme], key.kid))
    return tuple(dict.fromkeys(media or session)), tuple(dict.fromkeys(session)), uri


def _rules(root: Element, keys: dict[bytes, ContentKey]) -> list[Rule]:
    periods = {p.get("id"): _order(p) for p in root.iterfind(".//{*}ContentKeyPeriod")}
    found = []
    for rule in root.iterfind(".//{*}ContentKeyUsageRule"):
        named = [each.get("periodId") for each in rule.iterfind("{*}KeyPeriodFilter")]
        if len(named) > 1 or (named and named[0] not in periods):
            raise UsageError("a usage rule may name one ContentKeyPeriod, which must exist")
        order = periods[named[0]] if named else 0
        found += [(order, scope, _key_of(rule, keys)) for scope in _scopes(rule)]
    return [(scope, key) for _, scope, key in sorted(found, key=lambda row: row[0])]


def _order(period: Element) -> int:
    if "index" in period.attrib or "start" not in period.attrib:
        return _number(period, "index", 0)
    try:
        start = datetime.fromisoformat(period.attrib["start"].strip())
    except ValueError:
        raise UsageError("the start of a ContentKeyPeriod is not a date and time") from None
    return int(start.replace(tzinfo=start.tzinfo or UTC).timestamp())


def _number(element: Element, attribute: str, default: int) -> int:
    text = element.get(attribute, str(default)).strip()
    if not (text.isascii() and text.isdecimal() and len(text) < 20):
        raise UsageError(f"the {attribute} of a {_name(element)} is not a whole number")
    return int(text)


def _range(element: Element, what: str) -> range:
    return ANY[_number(element, f"min{what}", 0) : _number(element, f"max{what}", ANY[-1]) + 1]


def _scopes(rule: Element) -> list[Scope]:
    """Filters of one type are alternatives, and those of different types must all hold."""
    formats, labels = [], []
    for element in rule:
        name = _name(element)
        if name == "VideoFilter" and {"minPixels", "maxPixels", "hdr"} >= set(element.attrib):
            hdr = element.get("hdr", "").strip().lower()
            if hdr and hdr not in _BOOLEANS:
                raise UsageError("the hdr of a VideoFilter is neither true nor false")
            formats.append(Scope("video", pixels=_range(element, "Pixels"), hdr=_BOOLEANS.get(hdr)))
        elif name == "AudioFilter":
            formats.append(Scope("audio", channels=_range(element, "Channels")))
        elif name == "LabelFilter":
            labels.append(element.get("label", ""))
        elif name != "KeyPeriodFilter":
            # CPIX forbids using a rule that is only partly understood.
            raise UsageError(
                f"this {name[:40]} is not supported; filter by pixels, hdr, channels or label"
            )
    if not formats and not labels:
        labels = rule.get("intendedTrackType", "all").split("+")
    words = [label.strip().lower() for label in labels] or ["all"]
    tracks = [Scope() if word == "all" else scope_of(word) for word in words]
    if None in tracks:
        raise UsageError(
            "a label or a lone intendedTrackType must be ALL, VIDEO, AUDIO, SD, HD, UHD or a track "
            "such as video2"
        )
    pairs = ((one, other) for one in filter(None, tracks) for other in formats or [Scope()])
    return [_both(*pair) for pair in pairs if len({pair[0].kind, pair[1].kind} - {""}) < 2]


def _both(tracks: Scope, formats: Scope) -> Scope:
    one, other = tracks.pixels, formats.pixels
    pixels = range(max(one.start, other.start), min(one.stop, other.stop))
    return formats._replace(kind=tracks.kind or formats.kind, name=tracks.name, pixels=pixels)
