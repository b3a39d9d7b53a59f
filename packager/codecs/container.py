"""What a container says of a video track, which its bitstream may have left unsaid."""

from dataclasses import replace
from fractions import Fraction
from typing import Final, NamedTuple

from packager.codecs import load, require
from packager.codecs.dolby_vision import compatibility_brands
from packager.isobmff.box import Box
from packager.isobmff.dolby_vision import DoviConfig
from packager.isobmff.entries import Colr, Pasp, VisualSampleEntry
from packager.media import BASE, Colour, Description, VideoFormat

#: Dolby Vision profiles whose base layer looks wrong to any other decoder.
_INCOMPATIBLE: Final = (1, 3, 5)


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
        kind = entry.kind
        stated = next((box for box in self.boxes if isinstance(box, DoviConfig)), None)
        found = children.get("dvcC")
        # The box knows the level and the layers, which RPUs do not tell. If the two disagree on
        # the profile, the stream has been converted since the box was written.
        if stated and isinstance(found, DoviConfig) and found.dv_profile == stated.dv_profile:
            children["dvcC"] = stated
            kind, description = _with_dolby_vision(description, kind, stated, video)
        merged = entry.replace(kind=kind, children=list(children.values()))
        description = replace(description, entry=merged, video=video)
        if restate := require(description.codec).restate:
            description = load(restate)(description)
        return description


def _with_dolby_vision(
    description: Description, kind: str, config: DoviConfig, video: VideoFormat
) -> tuple[str, Description]:
    """Return the sample entry's type, and the description with the names that a box implies."""
    dolby_entries = require(description.codec).dolby_entries
    dolby_kind = dolby_entries.get(kind, kind)
    if dolby_kind not in dolby_entries.values():
        return kind, description
    codecs = f"{dolby_kind}.{config.dv_profile:02}.{config.dv_level:02}"
    brands = (*(brand for brand in description.brands if not brand.startswith("db")), "dby1")
    alone = replace(
        description, codecs=codecs, brands=brands, supplemental_codecs="", supplemental_brands=()
    )
    if not config.bl_present_flag:  # an enhancement layer in a track of its own
        return dolby_kind, replace(alone, references=(("vdep", (BASE,)),), needs=(BASE,))
    # Boxes of the first profiles have no compatibility id, and so say 0 whatever they hold.
    if config.dv_profile in _INCOMPATIBLE or (
        config.dv_profile >= 10 and not config.dv_bl_signal_compatibility_id
    ):
        return dolby_kind, alone
    if kind == dolby_kind:  # the bitstream showed that there is no compatible base layer
        return kind, alone
    compatible = compatibility_brands(config, (video.colour or Colour()).transfer)
    return kind, replace(
        description,
        brands=(*brands, *compatible),
        supplemental_codecs=codecs,
        supplemental_brands=compatible,
    )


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
