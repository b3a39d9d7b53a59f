"""Which profile of IMSC a TTML source still meets once it is cut into samples."""

import re
from itertools import combinations
from typing import Final
from xml.etree.ElementTree import Element

from packager.codecs.text.ttml.styles import Area
from packager.codecs.text.ttml.tree import TT

#: The designators of the text profiles of IMSC 1 and 1.1, by their names in a `codecs` parameter.
DESIGNATORS: Final = {"im1t": f"{TT}/profile/imsc1/text", "im2t": f"{TT}/profile/imsc1.1/text"}

_MOST_REGIONS: Final = 4
_ADDED_BY_1_1: Final = re.compile(
    r"tts:(?:ruby|position|shear|textCombine|textEmphasis|textShadow|luminanceGain|disparity)"
)
_GEOMETRY: Final = frozenset({"tts:origin", "tts:extent"})


def profile(root: Element, areas: list[Area | None]) -> str:
    """Return the profile that a document declares or plainly meets, or "" if there is none."""
    declared = f"{root.get('ttp:profile')} {root.get('ttp:contentProfiles')}".split()
    for name, designator in DESIGNATORS.items():
        if designator in declared:
            return name
    known = [area for area in areas if area]
    if not len(areas) == len(known) <= _MOST_REGIONS or not _apart_and_inside(known):
        return ""
    found = "im1t"
    for element in root.iter():
        if element.tag in ("body", "div", "p", "span") and _GEOMETRY & element.attrib.keys():
            return ""
        for name, value in element.items():
            if not name.startswith("tts:"):
                continue
            units = set(re.findall(r"\d(px|c|rw|rh)\b", value)) if name != "tts:color" else set()
            if "c" in units and not value.startswith("#"):
                return ""
            if "px" in units and "tts:extent" not in root.attrib:
                return ""
            if _ADDED_BY_1_1.match(name) or units & {"rw", "rh"}:
                found = "im2t"
    return found


def _apart_and_inside(areas: list[Area]) -> bool:
    def overlap(a: Area, b: Area) -> bool:
        return all(a[i] < b[i] + b[i + 2] and b[i] < a[i] + a[i + 2] for i in (0, 1))

    inside = all(0 <= area[i] <= 1 - area[i + 2] for area in areas for i in (0, 1))
    return inside and not any(overlap(a, b) for a, b in combinations(areas, 2))
