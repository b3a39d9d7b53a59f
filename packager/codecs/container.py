"""What a container says of a video track, which its bitstream may have left unsaid."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from packager.isobmff.box import Box
from packager.isobmff.entries import Colr, Pasp, VisualSampleEntry
from packager.media import Colour, Description


class ContainerFacts(NamedTuple):
    """Boxes for the sample entry, and a pixel aspect ratio that overrides the bitstream's."""

    boxes: tuple[Box, ...] = ()
    pixel_aspect: Fraction | None = None

    @property
    def any(self) -> bool:
        """Whether there is anything to apply."""
        return bool(self.boxes or self.pixel_aspect)

    def apply(self, description: Description) -> Description:
        """Add what the description lacks. Where both speak of colour, the bitstream is right."""
        entry, video = description.entry, description.video
        if not self.any or video is None or not isinstance(entry, VisualSampleEntry):
            return description
        children = {_topic(box): box for box in entry.children}
        for box in self.boxes:
            if isinstance(box, Colr) and box.colour_type == "nclx":
                colour = _merge(video.colour, box)
                if colour is not None and colour != video.colour:
                    video = video._replace(colour=colour)
                    children["colr"] = Colr(
                        colour_primaries=colour.primaries,
                        transfer_characteristics=colour.transfer,
                        matrix_coefficients=colour.matrix,
                        full_range_flag=int(colour.full_range),
                    )
            else:
                children.setdefault(_topic(box), box)
        if aspect := self.pixel_aspect:
            video = video._replace(pixel_aspect=aspect)
            children["pasp"] = Pasp(h_spacing=aspect.numerator, v_spacing=aspect.denominator)
        merged = VisualSampleEntry(**{f.name: getattr(entry, f.name) for f in entry.fields})
        merged.kind = entry.kind
        merged.children = list(children.values())
        return replace(description, entry=merged, video=video)


def _topic(box: Box) -> str:
    """A sample entry holds one box on each topic."""
    if isinstance(box, Colr) and box.colour_type != "nclx":
        return box.colour_type
    return "dvcC" if box.kind in ("dvvC", "dvwC") else box.kind


def _merge(colour: Colour | None, box: Colr) -> Colour | None:
    stated = (box.colour_primaries, box.transfer_characteristics, box.matrix_coefficients)
    if colour is None:
        merged = Colour(*stated, bool(box.full_range_flag))
        return None if merged == Colour() else merged
    primaries, transfer, matrix = (
        theirs if ours == 2 else ours for ours, theirs in zip(colour, stated, strict=False)
    )
    return Colour(primaries, transfer, matrix, colour.full_range)
