"""What a CPIX document gives for the manifests. Only what is understood is passed on."""

import re
from base64 import b64decode
from typing import Final
from xml.etree.ElementTree import Element, ParseError, fromstring

from packager.manifests.protection import PREFIXES

_MPD: Final = "urn:mpeg:dash:schema:mpd:2011"
_MOST_BYTES: Final = 1 << 16
_DEEPEST: Final = 8
_ATTRIBUTE: Final = r'([A-Z0-9-]+)=("[ !#-~]*"|[\w.-]+)'
_KEY_TAG: Final = rf"#EXT-X-(?:SESSION-)?KEY:({_ATTRIBUTE}(?:, ?{_ATTRIBUTE})*)"

#: An element: its namespace and name, its attributes, its text and its children.
Node = tuple[str, dict[str, str], str, list["Node"]]


class UnusableError(Exception):
    """Says why a piece of signalling is left out. It quotes none of it."""


def decoded(element: Element) -> str:
    """Return the text that an element holds in base64."""
    try:
        data = b64decode("".join((element.text or "").split()), validate=True)
        text = data.decode("utf-8-sig")
    except ValueError:
        raise UnusableError("is not UTF-8 in base64") from None
    if len(data) > _MOST_BYTES:
        raise UnusableError(f"is larger than {_MOST_BYTES >> 10} KiB")
    return text.strip()


def _elements(text: str, wrapper: str) -> tuple[Element | None, list[Element]]:
    """Parse a fragment. Return the descriptor that is around it, if any, and its elements."""
    # Key servers count on the usual prefixes being declared in the MPD.
    known = "".join(f' xmlns:{prefix}="{uri}"' for uri, prefix in PREFIXES.items())
    text = re.sub(r"\A<\?xml[^>]*>", "", text)
    try:
        root = fromstring(f'<a xmlns="{_MPD}"{known}>{text}</a>')
    except ParseError:
        raise UnusableError("is not well-formed XML") from None
    if any(text and text.strip() for text in (root.text, *(child.tail for child in root))):
        raise UnusableError("has text outside its elements")
    if len(root) == 1 and root[0].tag == f"{{{_MPD}}}{wrapper}":
        return root[0], list(root[0])
    return None, list(root)


def _node(element: Element, depth: int = 1) -> Node:
    # The schema allows only other namespaces here, so nothing can pass for a part of the MPD.
    if not element.tag.startswith("{") or element.tag.startswith(f"{{{_MPD}}}"):
        raise UnusableError("has an element with no namespace of its own")
    text = (element.text or "").strip()
    if len(element) and (text or any((child.tail or "").strip() for child in element)):
        raise UnusableError("mixes text and elements")
    if depth > _DEEPEST:
        raise UnusableError(f"is nested more than {_DEEPEST} deep")
    for name in (element.tag, *element.attrib):
        if "__" in name.rpartition("}")[2] or name.startswith("{http://www.w3.org/"):
            raise UnusableError("has a name that XML or cmafpack reserves")
    children = [_node(child, depth + 1) for child in element]
    return element.tag, element.attrib, text.replace("\r", ""), children


def protection_children(text: str) -> list[Node]:
    """Return what ContentProtectionData puts under a ContentProtection element."""
    return [_node(each) for each in _elements(text, "ContentProtection")[1]]


def output_protection(text: str) -> tuple[str, str]:
    """Return the scheme and the value of an OutputProtection element."""
    element, children = _elements(text, "OutputProtection")
    scheme = "" if element is None or children else element.get("schemeIdUri", "")
    if element is None or not re.fullmatch(r"[a-z]+:[\w:/.#-]+", scheme, re.A):
        raise UnusableError("is not one empty OutputProtection element with a schemeIdUri")
    return scheme, element.get("value", "")


def key_attributes(line: str, method: str, kid: bytes) -> str:
    """Return the attribute list of an EXT-X-KEY or an EXT-X-SESSION-KEY (RFC 8216bis 4.4.4.4)."""
    if not re.match("#EXT-X-(SESSION-)?KEY:", line):
        raise UnusableError("has a line that is no key tag")
    match = re.fullmatch(_KEY_TAG, line, re.A)
    pairs = re.findall(_ATTRIBUTE, match[1]) if match else []
    stated = dict(pairs)
    # No variable is defined, so a reference to one would make players refuse the playlist.
    if len(stated) < len(pairs) or not re.fullmatch('".+"', stated.get("URI", "")) or "{$" in line:
        raise UnusableError("has a malformed key tag")
    if stated.get("METHOD") != method:
        raise UnusableError(f"has a key tag whose METHOD is not {method}")
    if stated.get("KEYID", kid.hex()).lower().removeprefix("0x") != kid.hex():
        raise UnusableError("has a key tag with the KEYID of another key")
    return ",".join(f"{name}={value}" for name, value in pairs)
