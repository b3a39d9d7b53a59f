"""The tags of a presentation, from its options and from its inputs."""

from fractions import Fraction

from packager.cmaf.clock import Clock
from packager.cmaf.tags import COVER_BYTES, MOST_CHAPTERS, Tags, image_type
from packager.diagnostics import Diagnostics
from packager.errors import UsageError
from packager.limits import in_mib
from packager.options.table import Settings


def given_tags(settings: Settings) -> Tags:
    """Return those of the options. This reads the cover's file."""
    cover = b""
    if settings.cover:
        try:
            with open(settings.cover, "rb") as file:
                cover = file.read(COVER_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise UsageError(f"cannot read the cover {settings.cover}: {cause}") from None
        if len(cover) > COVER_BYTES or not image_type(cover):
            limit = in_mib(COVER_BYTES)
            raise UsageError(f"the cover {settings.cover} must be a JPEG or PNG of {limit} at most")
    return Tags(settings.title, settings.copyright, cover)


def with_found(tags: Tags | None, found: Tags, clock: Clock, diagnostics: Diagnostics) -> Tags:
    """Add an input's tags where there are none yet."""
    offset = clock.offsets[0]
    chapters = tuple((max(start + offset, Fraction(0)), title) for start, title in found.chapters)
    if len(chapters) > MOST_CHAPTERS:
        diagnostics.warn(f"only the first {MOST_CHAPTERS} of {len(chapters)} chapters are kept")
    return (tags or Tags()).over(found._replace(chapters=chapters))
