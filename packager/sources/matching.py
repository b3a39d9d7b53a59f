"""Which earlier track each track of a new connection, or of a new PMT, carries on."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import product

from packager.sources.base import SourceTrack


def match_tracks(
    vacant: Sequence[SourceTrack], arrivals: Sequence[SourceTrack], kept: Sequence[SourceTrack] = ()
) -> dict[int, int]:
    """Map places in `arrivals` to places in `vacant`. `kept` are the tracks that go on as they are.

    The likest pair is taken first. Order decides only between tracks that nothing tells apart.
    """
    kinds = Counter(track.kind for track in (*vacant, *arrivals, *kept, *kept))
    candidates = []
    for (old, was), (new, now) in product(enumerate(vacant), enumerate(arrivals)):
        if was.kind != now.kind or (was.codec != now.codec and was.kind not in ("video", "audio")):
            continue
        # Languages never swap. But the only sound of a programme goes on in any language.
        if kinds[was.kind] == 2 or not changes_language(was, now):
            same = was.language == now.language or _language(was) == _language(now)
            named = was.role == now.role, was.label == now.label
            candidates.append(((same, *named, was.codec == now.codec, was.id == now.id), old, new))
    pairs: dict[int, int] = {}
    for _, old, new in sorted(candidates, key=lambda each: each[0], reverse=True):
        if new not in pairs and old not in pairs.values():
            pairs[new] = old
    return pairs


def changes_language(was: SourceTrack, now: SourceTrack) -> bool:
    """Say whether both state a language, and not the same."""
    return was.language != now.language and "" != _language(was) != _language(now) != ""


def _language(track: SourceTrack) -> str:
    """Return one spelling for each language, as ISO 639-2 has both ger and deu."""
    from langcodes import standardize_tag

    with suppress(ValueError):
        return standardize_tag(track.language or "und").removeprefix("und")
    return track.language
