"""An MPD as a tree. Entities are never expanded, and nothing outside the document is read."""

from typing import Final
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from packager.errors import InputError

_NAMESPACES: Final = ("", "urn:mpeg:dash:schema:mpd:2011")
_DEEPEST: Final = 64
_MOST_ELEMENTS: Final = 2_000_000


def parse(data: bytes) -> Element:
    """Return the root. The MPD's own elements have bare names, and others "namespace}name"."""
    parser = expat.ParserCreate(namespace_separator="}")
    parser.buffer_text = True
    builder = TreeBuilder()
    names: list[str] = []
    room = iter(range(_MOST_ELEMENTS))

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(names) >= _DEEPEST or next(room, None) is None:
            raise InputError(f"an MPD may have {_MOST_ELEMENTS} elements, nested {_DEEPEST} deep")
        namespace, _, local = name.rpartition("}")
        names.append(local if namespace.lower() in _NAMESPACES else name)
        builder.start(names[-1], attributes)

    def doctype(*_: object) -> None:
        # Without a DTD there are no entities, and no default attributes.
        raise InputError(
            f"line {parser.CurrentLineNumber}: the MPD has a DOCTYPE, "
            "whose entities are never expanded; remove it"
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(names.pop())
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"the MPD is not well-formed XML: {error}") from None
    root = builder.close()
    if root.tag != "MPD":
        raise InputError(f"the root of the XML is {root.tag[:100]}, not MPD")
    return root
