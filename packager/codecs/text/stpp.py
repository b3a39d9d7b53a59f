"""Cues as TTML documents, one for each sample (ISO/IEC 14496-30; IMSC 1 text profile)."""

from typing import Final
from xml.etree.ElementTree import Element, SubElement, tostring

from packager.codecs.text.css import Sheet
from packager.codecs.text.markup import parse
from packager.codecs.text.model import Cue, Paragraph, Subtitles, clock, is_language, too_crowded
from packager.codecs.text.settings import parse_settings
from packager.codecs.text.ttml.profile import DESIGNATORS
from packager.codecs.text.ttml.tree import NAMESPACES
from packager.isobmff.entries import SampleEntry
from packager.isobmff.text import Mime, Stpp
from packager.limits import SEGMENT_BYTES

_DECLARATION: Final = b'<?xml version="1.0" encoding="UTF-8"?>\n'
# IMSC shows at most four regions at once, and none may overlap, so cues go into three bands.
_BANDS: Final = {"top": (5, "before"), "middle": (35, "center"), "bottom": (65, "after")}
_ROWS: Final = 16  # lines of text in the height of the picture
_TEXT: Final = {
    "tts:fontFamily": "proportionalSansSerif",
    "tts:fontSize": "75%",  # of a cell, so a twentieth of the picture, as in WebVTT
    "tts:lineHeight": "125%",
    "tts:color": "#ffffff",
}
_BACKGROUND: Final = {"tts:backgroundColor": "#000000cc"}


class DocumentWriter:
    """Writes TTML paragraphs as they were, and other cues in their likeness."""

    def __init__(self, subtitles: Subtitles, language: str) -> None:
        self._subtitles = subtitles
        self._language = language if is_language(language) and language != "und" else ""
        self._css: list[str] = []
        self._sheet = Sheet(())

    def describe(self) -> tuple[SampleEntry, str, tuple[str, ...]]:
        """Return the sample entry, the `codecs` parameter and the CMAF brands."""
        profile = self._subtitles.profile
        mime = "application/ttml+xml" + (f";codecs={profile}" if profile else "")
        entry = Stpp(
            namespace=" ".join(self._namespaces().values()), children=[Mime(content_type=mime)]
        )
        return (entry, f"stpp.ttml.{profile}", (profile,)) if profile else (entry, "stpp", ())

    def write(self, cues: list[Cue], start: int, end: int) -> bytes:
        """Return a sample. Its times are on the track's clock, and stay inside the sample."""
        if (css := self._subtitles.style_sheets) != self._css:
            self._css, self._sheet = list(css), Sheet(css)
        root = self._root()
        layout = SubElement(SubElement(root, "head"), "layout")
        body = SubElement(root, "body")
        regions: dict[str, Element] = {}
        around: list[dict[str, str]] | None = None
        parent = body
        size = 0
        shown = [(cue.paragraph or self._paragraph(cue), cue) for cue in cues]
        for paragraph, cue in sorted(shown, key=lambda pair: pair[0].order):
            regions |= {region.attrib["xml:id"]: region for region in paragraph.regions}
            # The source's body becomes a division, as its styles can differ from cue to cue.
            styles = [outer.attrib for outer in paragraph.ancestors if outer.attrib] or [{}]
            if styles != around:
                around, parent = styles, body
                for attributes in styles:
                    parent = SubElement(parent, "div", attributes)
            times = {"begin": clock(max(cue.start, start)), "end": clock(min(cue.end, end))}
            element = SubElement(parent, "p", times | paragraph.element.attrib)
            element.text = paragraph.element.text
            element.extend(paragraph.element)
            size += sum(len(str(part.attrib)) for part in element.iter()) + len(cue.text)
            if size > SEGMENT_BYTES:
                raise too_crowded(start)
        layout.extend(regions.values())
        return _DECLARATION + tostring(root, "unicode").encode()

    def _namespaces(self) -> dict[str, str]:
        own = ("", "ttp", "tts") if self._subtitles.document is None else NAMESPACES
        return {f"xmlns:{prefix}".rstrip(":"): NAMESPACES[prefix] for prefix in own}

    def _root(self) -> Element:
        root = Element("tt", self._namespaces() | {"xml:lang": self._language})
        if profile := self._subtitles.profile:
            name = "ttp:profile" if profile == "im1t" else "ttp:contentProfiles"
            root.set(name, DESIGNATORS[profile])
        if self._subtitles.document is not None:
            root.attrib |= self._subtitles.document.attrib
        return root

    def _paragraph(self, cue: Cue) -> Paragraph:
        band, align = self._place(cue.settings)
        element = Element("p", {"region": band, "tts:textAlign": align})
        base = _BACKGROUND | self._sheet.of_cue(cue.identifier)
        for content, tags in parse(cue.text):
            if isinstance(content, int):
                continue
            styles = dict(base)
            for tag in tags:
                styles |= self._sheet.of_tag(tag)
                if tag.name == "lang" and is_language(tag.annotation):
                    styles["xml:lang"] = tag.annotation
            if any(tag.name == "rt" for tag in tags):  # IMSC 1 has no ruby
                content = f"({content})"
            for index, line in enumerate(content.split("\n")):
                if index:
                    SubElement(element, "br")
                if line:
                    SubElement(element, "span", styles).text = line
        top, anchor = _BANDS[band]
        layout = {"xml:id": band, "tts:origin": f"5% {top}%", "tts:extent": "90% 30%"}
        layout |= {"tts:displayAlign": anchor, "tts:overflow": "visible"}
        # As in WebVTT, a later cue goes further from the edge than those that are there.
        order = -cue.number if band == "bottom" else cue.number
        return Paragraph(element, (Element("div", _TEXT),), order, (Element("region", layout),))

    def _place(self, text: str) -> tuple[str, str]:
        """Return the band and the alignment that are nearest to a cue's settings."""
        settings = parse_settings(text)[0]
        align = settings.get("align", "center")
        if "vertical" in settings:
            return "bottom", "center"
        line = settings.get("line", "")
        if not line and (region := self._subtitles.regions.get(settings.get("region", ""))):
            line = region.get("viewportanchor", "").partition(",")[2]
        height = _whole(line or "100%")
        if line and "%" not in line:
            height = 100 * (height + _ROWS if height < 0 else height) // _ROWS
        if align == "center" and "," not in (position := settings.get("position", "50%")):
            align = ("left", "center", "right")[_third(_whole(position))]
        return tuple(_BANDS)[_third(height)], align


def _whole(setting: str) -> int:
    return int(setting.partition(",")[0].rstrip("%").partition(".")[0])


def _third(per_cent: int) -> int:
    return (per_cent > 33) + (per_cent > 66)
