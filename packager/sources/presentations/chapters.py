"""The chapters that a manifest lists."""

import json
from fractions import Fraction

from packager.errors import InputError
from packager.sources.manifests import values
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import Manifest


def listed_chapters(manifest: Manifest, fetcher: Fetcher) -> list[tuple[Fraction, str]]:
    """Return their starts and names, from an MPD's events or Apple's JSON. This blocks."""
    chapters = []
    for start, scale, time, name in manifest.chapter_events:
        ticks = values.integer(time, "@presentationTime")
        chapters.append((start + Fraction(ticks, values.integer(scale, "@timescale", 1)), name))
    if manifest.chapters_uri:
        data, _ = fetcher.document(values.resolve(manifest.location, manifest.chapters_uri))
        try:
            for each in json.loads(data):
                name = each["titles"][0]["title"] if each.get("titles") else ""
                at = values.decimal(f"{each['start-time']:.3f}", "start-time")
                chapters.append((at, name.encode().decode()))  # fails for a lone surrogate
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError("their file is not a JSON list of chapters") from None
    return sorted((time, " ".join(name.split())) for time, name in chapters)
