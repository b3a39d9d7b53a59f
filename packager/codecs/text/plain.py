"""Cues as plain text, under the sample entries stxt and sbtt (14496-12 12.5.3, 12.6.3)."""

from collections.abc import Sequence

from packager.codecs.text.markup import parse
from packager.codecs.text.model import Cue
from packager.isobmff.box import Box
from packager.isobmff.text import TextSampleEntry
from packager.media import Description


class PlainWriter:
    """Writes the samples of one track, which keep only the words of their cues."""

    def __init__(self, kind: str) -> None:
        entry = TextSampleEntry(kind=kind, mime_format="text/plain")
        self.description = Description(kind="text", codec="plain_text", codecs=kind, entry=entry)

    def write(self, cues: Sequence[Cue]) -> bytes:
        """Return the lines of some cues. FFmpeg would refuse an empty sample in a fragment."""
        return "\n".join(map(_words, cues)).encode(errors="replace") or b"\n"


def _words(cue: Cue) -> str:
    return "".join(
        f"({content})" if any(tag.name == "rt" for tag in tags) else content
        for content, tags in parse(cue.text)
        if isinstance(content, str)
    )


def is_plain(entry: Box | None) -> bool:
    """Say whether an entry's samples are plain text, and not HTML, SVG or compressed."""
    return (
        isinstance(entry, TextSampleEntry)
        and not entry.content_encoding
        and entry.mime_format.partition(";")[0].strip().lower() in ("text/plain", "")
    )
