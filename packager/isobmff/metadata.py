"""Timed metadata (14496-12 12.3, 12.9), and the tags and chapters of QuickTime and iTunes."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox, Record
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fields import (
    array,
    blob,
    children,
    fourcc,
    reserved,
    string,
    text,
    uint,
    when,
)


class Metx(SampleEntry, kind="metx", inside="stsd"):
    """A sample entry for XML metadata."""

    content_encoding: str = string()
    namespace: str = string()
    schema_location: str = string()
    children: Sequence[Box] = children()


class Mett(SampleEntry, kind="mett", inside="stsd"):
    """A sample entry for text metadata."""

    content_encoding: str = string()
    mime_format: str = string()
    children: Sequence[Box] = children()


class BoxedEntry(SampleEntry, kind=("urim", "mebx", "svcM", "mp4s"), inside="stsd"):
    """A sample entry that adds only boxes."""

    children: Sequence[Box] = children()


class Uri(FullBox, kind="uri "):
    """The URI that names a form of metadata."""

    uri: str = string()


class UriI(FullBox, kind="uriI"):
    """Initialization data for that form."""

    uri_initialization_data: bytes = blob()


class KeyTable(Container, kind="keys", inside="mebx"):
    """The keys of boxed metadata."""


class LocalKey(Container, kind="*", inside="keys"):
    """One key, whose number in the samples is the type of the box."""


class Keyd(Box, kind="keyd"):
    """The name of a key."""

    key_namespace: str = fourcc()
    key_value: str = text()


class TagKey(Record):
    """The name of a QuickTime tag."""

    key_size: int = uint(32)
    key_namespace: str = fourcc("mdta")
    key_value: str = text(lambda key: key.key_size - 8)


class Keys(FullBox, kind="keys", inside="meta"):
    """The names of the tags in ilst."""

    entries: Sequence[TagKey] = array(TagKey, prefix=32)


class Ilst(Container, kind="ilst"):
    """Tags."""


class TagItem(Container, kind="*", inside="ilst"):
    """One tag. The type of the box is its name, or an index into keys."""


class TagName(FullBox, kind=("mean", "name"), inside="----"):
    """The namespace or name of a free-form tag."""

    value: str = text()


class TagData(Box, kind="data"):
    """The value of a tag. Type 1 is UTF-8, 13 is JPEG and 14 is PNG."""

    type_indicator: int = uint(32, 1)
    locale: int = uint(32)
    value: bytes = blob()


class Chapter(Record):
    """A chapter, whose start is in units of 100 ns."""

    start: int = uint(64)
    title: str = text(prefix=8)


class Chpl(FullBox, kind="chpl"):
    """Nero's chapter list."""

    reserved_1: int = when(lambda box: box.version, reserved(32))
    chapters: Sequence[Chapter] = array(Chapter, prefix=8)
