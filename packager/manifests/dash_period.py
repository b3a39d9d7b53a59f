"""One Period of an MPD (ISO/IEC 23009-1 5.3)."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Final

from packager.cmaf.header import ROLE_SCHEME
from packager.manifests.events import iso_time
from packager.manifests.excerpts import Excerpt
from packager.manifests.sets import bases, switching_sets
from packager.manifests.xml import Element
from packager.media import SRD_SCHEME
from packager.presentation.format import Format
from packager.presentation.model import Presentation
from packager.presentation.rendition import Rendition

CICP: Final = "urn:mpeg:mpegB:cicp:"
COLOUR_NAMES: Final = ("ColourPrimaries", "TransferCharacteristics", "MatrixCoefficients")
_MIME_TYPES: Final = {"video": "video/mp4", "audio": "audio/mp4"}
_ACCESSIBILITY: Final = ("description", "caption", "enhanced-audio-intelligibility")
#: The order in which the schema wants a Representation's descriptors.
DESCRIPTORS: Final = (
    "FramePacking",
    "AudioChannelConfiguration",
    "ContentProtection",
    "EssentialProperty",
    "SupplementalProperty",
)


def add_adaptation_sets(
    period: Element,
    presentation: Presentation,
    found: list[Excerpt],
    start: Fraction,
    ids: dict[str, int],
    clock: Element | None = None,
) -> None:
    """Fill a Period that begins at media time `start`.

    `ids` numbers all the renditions, and `clock` is a running channel's UTCTiming.
    """
    timing = None if presentation.ended else presentation.timing
    template: dict[str, object] = {}
    if timing and timing.part:
        early = float(timing.segment - min(timing.part, Fraction(1, 25)))
        template = {"availabilityTimeOffset": f"{early:.3f}", "availabilityTimeComplete": False}
    by_name = {excerpt.rendition.name: excerpt for excerpt in found}
    sets = [
        [by_name[rendition.name] for rendition, _ in members]
        for members in switching_sets((e.rendition, e.span.format) for e in found)
    ]
    set_ids = {
        e.rendition.name: ids[members[0].rendition.name] for members in sets for e in members
    }
    for members in sets:
        first = members[0].rendition
        formats = [excerpt.span.format for excerpt in members]
        element = period.add("AdaptationSet", **_set_attributes(members, set_ids[first.name]))
        partners = _enhancing_sets(found, set_ids, set_ids[first.name])
        if any(excerpt.span.format.protection for excerpt in found):
            from packager.manifests.protection import content_protection, other_keyed_sets

            if formats[0].protection:
                element.children.extend(content_protection(formats[0].protection))
            everyone = [(e.rendition, e.span.format) for e in found]
            partners = other_keyed_sets(everyone, set_ids, first.name) or partners
        if first.trick_of in set_ids:
            scheme = "http://dashif.org/guidelines/trickmode"
            element.add("EssentialProperty", schemeIdUri=scheme, value=set_ids[first.trick_of])
        for place in formats[0].properties:
            if place.scheme == SRD_SCHEME:  # H.1 does not allow it on a Representation
                element.add(place.element, schemeIdUri=place.scheme, value=place.value)
        if partners:
            scheme = "urn:mpeg:dash:adaptation-set-switching:2016"
            element.add("SupplementalProperty", schemeIdUri=scheme, value=partners)
        if len({facts.colour for facts in formats}) == 1:
            element.children.extend(_colour(formats[0]))
        for scheme in presentation.schemes if first.kind == presentation.renditions[0].kind else ():
            element.add("InbandEventStream", schemeIdUri=scheme)
        if clock and presentation.start_time is not None and members is sets[0]:
            element.add(
                "ProducerReferenceTime",
                id=0,
                type="encoder",
                inband=True,
                wallClockTime=iso_time(presentation.start_time + start),
                presentationTime=round(start * formats[0].timescale),
            ).children.append(clock)
        if len({excerpt.rendition.labels.label for excerpt in members}) == 1 and first.labels.label:
            element.add("Label", first.labels.label)
        if not first.trick_of:
            element.children.extend(_captions(members, presentation))
        if roles := first.labels.roles or ("subtitle",) * (first.kind == "text"):
            for role in (role for role in roles if role in _ACCESSIBILITY):
                element.add("Accessibility", schemeIdUri=ROLE_SCHEME, value=role)
            for role in roles:
                element.add("Role", schemeIdUri=ROLE_SCHEME, value=role)
        elif any(excerpt.rendition.labels.default for excerpt in members):
            element.add("Role", schemeIdUri=ROLE_SCHEME, value="main")
        if presentation.is_side_loaded(first):
            _side_load(element, first)
            continue
        for excerpt in members:
            representation = _representation(excerpt, by_name)
            if len({facts.colour for facts in formats}) > 1:
                representation.children.extend(_colour(excerpt.span.format))
            if len({other.rendition.labels.label for other in members}) > 1:
                representation.add(
                    "Label", excerpt.rendition.labels.label or excerpt.rendition.name
                )
            _address(representation, excerpt, start, template)
            element.children.append(representation)


def _side_load(element: Element, rendition: Rendition) -> None:
    """Make a set one of subtitles that are a single file."""
    element.set(mimeType="text/vtt", segmentAlignment=None, startWithSAP=None)
    element.set(subsegmentAlignment=None, subsegmentStartsWithSAP=None)
    rate = rendition.labels.bitrate or rendition.average
    own = element.add("Representation", id=rendition.name, bandwidth=rate)
    own.add("BaseURL", f"{rendition.name}/{rendition.side_loaded_name}")


def _enhancing_sets(found: list[Excerpt], set_ids: dict[str, int], own: int) -> str:
    """An enhancement in a codec of its own is a step of its base's ladder, in another set."""
    codecs = {excerpt.rendition.name: excerpt.span.format.codec for excerpt in found}
    ladders: dict[int, set[int]] = {}
    for excerpt in found:
        name = excerpt.rendition.name
        for base in excerpt.span.format.needs:
            if codecs.get(base, codecs[name]) != codecs[name]:
                ladders.setdefault(set_ids[base], {set_ids[base]}).add(set_ids[name])
    partners = {other for ladder in ladders.values() if own in ladder for other in ladder}
    return ",".join(map(str, sorted(partners - {own})))


def _set_attributes(members: list[Excerpt], number: int) -> dict[str, object]:
    first = members[0]
    saps = [excerpt.span.sap for excerpt in members]
    sap = max(saps) if all(saps) else None
    indexed = first.span.index is not None
    attributes: dict[str, object] = {
        "id": number,
        "contentType": first.rendition.kind.replace("metadata", "application"),
        "mimeType": _MIME_TYPES.get(first.rendition.kind, "application/mp4"),
        "lang": first.rendition.labels.language or None,
        "subsegmentAlignment" if indexed else "segmentAlignment": _aligned(members) or None,
        "subsegmentStartsWithSAP" if indexed else "startWithSAP": sap,
    }
    if first.rendition.kind == "video":
        formats = [excerpt.span.format for excerpt in members]
        shapes = {facts.pixel_aspect * facts.width / facts.height for facts in formats}
        attributes["par"] = _ratio(shapes.pop()) if len(shapes) == 1 else None
        attributes["maxWidth"] = max(facts.width for facts in formats)
        attributes["maxHeight"] = max(facts.height for facts in formats)
    return attributes


def _aligned(members: list[Excerpt]) -> bool:
    """Say whether the segments that all members have begin at the same times."""
    if len(members) == 1:
        return True
    starts = [list(_starts(excerpt)) for excerpt in members]
    begin = max(times[0] for times in starts) - 0.001
    if len({excerpt.number for excerpt in members}) > 1:  # their windows have moved on unevenly
        starts = [[time for time in times if time >= begin] for times in starts]
    ends = [e.runs[-1].end / e.span.format.timescale for e in members]
    starts = [[time for time in times if time < min(ends) - 0.001] for times in starts]
    if len({len(times) for times in starts}) > 1:
        return False
    return all(max(times) - min(times) <= 0.001 for times in zip(*starts, strict=True))


def _starts(excerpt: Excerpt) -> Iterator[float]:
    scale = excerpt.span.format.timescale
    for run in excerpt.runs:
        for start in range(run.start, run.end, run.duration):
            yield start / scale


def _ratio(value: Fraction) -> str:
    return f"{value.numerator}:{value.denominator}"


def _colour(facts: Format) -> list[Element]:
    """Players may ignore these, which is what lets one that does not know them play at all."""
    return [
        Element("SupplementalProperty", schemeIdUri=CICP + name, value=value)
        for name, value in zip(COLOUR_NAMES, facts.colour or (), strict=False)
        if value != 2
    ]


def _captions(members: list[Excerpt], presentation: Presentation) -> Iterator[Element]:
    """SCTE 214-1 7.2. The stream does not tell the captions' languages."""
    names = {name: "und" for each in members for name in each.span.format.captions}
    names |= {name: "und" for each in members for name, _ in each.rendition.labels.captions}
    stated = (each.labels.captions for each in presentation.renditions if not each.trick_of)
    for name, tag in (pair for pairs in stated for pair in pairs):
        if name in names:
            import langcodes

            names[name] = langcodes.Language.get(tag).to_alpha3("B") if tag != "und" else tag
    channels = [f"{name}={code}" for name, code in names.items() if name.startswith("CC")]
    services = [f"{n[7:]}=lang:{code}" for n, code in names.items() if n.startswith("SERVICE")]
    for standard, values in (("608", channels), ("708", services)):
        if values:
            scheme = f"urn:scte:dash:cc:cea-{standard}:2015"
            yield Element("Accessibility", schemeIdUri=scheme, value=";".join(values))


def _representation(excerpt: Excerpt, by_name: dict[str, Excerpt]) -> Element:
    rendition, facts = excerpt.rendition, excerpt.span.format
    full = by_name.get(rendition.trick_of)
    # 5.3.5.2: the bandwidth is that of all that must be fetched to play it.
    needed = bases(facts.needs, {name: each.span.format for name, each in by_name.items()})
    fetched = [by_name[name] for name in needed | {rendition.name}]
    element = Element(
        "Representation",
        id=rendition.name,
        bandwidth=sum(
            each.rendition.labels.bitrate or each.bandwidth or each.span.bandwidth
            for each in fetched
        ),
        dependencyId=" ".join(facts.needs) or None,
        associationId=facts.describes or None,
        associationType="cdsc" if facts.describes else None,
        codecs=facts.codecs,
        scte214__supplementalCodecs=facts.supplemental_codecs or None,
        scte214__supplementalProfiles=" ".join(facts.supplemental_brands) or None,
        audioSamplingRate=facts.sample_rate or None,
    )
    if rendition.kind == "video":
        element.set(width=facts.width, height=facts.height, sar=_ratio(facts.pixel_aspect))
        element.set(frameRate=facts.frame_rate, scanType="interlaced" if facts.interlaced else None)
    if full and full.span.format.frame_rate and facts.frame_rate:
        speed = max(1, round(full.span.format.frame_rate / facts.frame_rate))
        element.set(maxPlayoutRate=speed, codingDependency=False)
    for descriptor in sorted(facts.properties, key=lambda p: DESCRIPTORS.index(p.element)):
        if descriptor.scheme != SRD_SCHEME:
            element.add(descriptor.element, schemeIdUri=descriptor.scheme, value=descriptor.value)
    return element


def _address(element: Element, excerpt: Excerpt, start: Fraction, more: dict[str, object]) -> None:
    rendition, span = excerpt.rendition, excerpt.span
    scale = span.format.timescale
    timing = {"timescale": scale, "presentationTimeOffset": round(start * scale) or None}
    if span.index is not None:
        first, end = span.index
        element.add("BaseURL", f"{rendition.name}/{span.init}")
        base = element.add("SegmentBase", **timing, indexRange=f"{first}-{end - 1}")
        base.add("Initialization", range=f"0-{first - 1}")
        return
    template = element.add(
        "SegmentTemplate",
        **timing,
        initialization=f"{rendition.name}/{span.init}",
        media=f"{rendition.name}/{rendition.files.template}",
        startNumber=None if rendition.files.by_time else excerpt.number,
        **more,
    )
    rows, time = template.add("SegmentTimeline").rows, None
    for run in excerpt.runs:
        at = "" if run.start == time else f' t="{run.start}"'
        repeats = f' r="{run.segments - 1}"' if run.segments > 1 else ""
        rows.append(f'<S{at} d="{run.duration}"{repeats}/>')
        time = run.end
