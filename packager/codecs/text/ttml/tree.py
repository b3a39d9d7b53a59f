"""XML as a tree of TTML's own vocabulary, with fixed prefixes in place of namespaces."""

import re
from typing import Final
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from packager.codecs.text.model import quoted
from packager.errors import BitstreamError

TT: Final = "http://www.w3.org/ns/ttml"
NAMESPACES: Final = {
    "": TT,
    "ttp": f"{TT}#parameter",
    "tts": f"{TT}#styling",
    "ttm": f"{TT}#metadata",
    "ittp": f"{TT}/profile/imsc1#parameter",
    "itts": f"{TT}/profile/imsc1#styling",
    "ebutts": "urn:ebu:tt:style",
}
#: The attribute that holds an element's line number. No XML name can collide with it.
LINE: Final = "#line"

_PREFIXES: Final = {uri: prefix for prefix, uri in NAMESPACES.items()} | {
    f"{TT}#style": "tts",
    "http://www.w3.org/XML/1998/namespace": "xml",
    "": "",
}
_DRAFT: Final = re.compile(r"^http://www\.w3\.org/2006/\d\d/ttaf1")
_DEEPEST: Final = 64
_MOST_ELEMENTS: Final = 500_000
_NO_ENTITIES: Final = "entities are not expanded; write the character itself, or &amp; for &"


def parse(text: str) -> Element:
    """Return the root of a document. Nothing outside the text is ever read."""
    document = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(document))
    parser = expat.ParserCreate("utf-8", "}")
    parser.buffer_text = parser.specified_attributes = True
    builder = TreeBuilder()
    depth = count = 0

    def refuse(problem: str) -> None:
        raise BitstreamError(f"line {parser.CurrentLineNumber + skipped}: {problem}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth += 1
        count += 1
        if depth > _DEEPEST or count > _MOST_ELEMENTS:
            refuse(f"TTML may have {_MOST_ELEMENTS} elements, nested {_DEEPEST} deep")
        values = {_name(key): " ".join(value.split()) for key, value in attributes.items()}
        builder.start(_name(name), values | {LINE: str(parser.CurrentLineNumber + skipped)})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_name(name))

    def entity(name: str, *_: object) -> None:
        refuse(f"the XML has the entity {quoted(name)}, but {_NO_ENTITIES}")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = entity
    try:
        parser.Parse(document.encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        line = document.split("\n")[error.lineno - 1 :][:1]
        remedy = f"; {_NO_ENTITIES}" if "&" in "".join(line) else ""
        raise BitstreamError(
            f"line {error.lineno + skipped}: the TTML is not well-formed XML ({cause}){remedy}"
        ) from None
    root = builder.close()
    if root.tag != "tt":
        raise BitstreamError("the XML's root is not TTML's <tt>")
    return root


def _name(expanded: str) -> str:
    uri, _, local = expanded.rpartition("}")
    prefix = _PREFIXES.get(uri)
    if prefix is None:
        prefix = _PREFIXES.get(_DRAFT.sub(TT, uri), "foreign")
    return f"{prefix}:{local}" if prefix else local
