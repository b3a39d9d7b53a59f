"""`edit`: changing what the manifests of a title say."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Final, Unpack

from packager.engine.layouts.base import track_report
from packager.engine.layouts.segmented import documents
from packager.engine.report import Report, TrackReport
from packager.errors import UsageError
from packager.options.edits import as_changes, relabelled, renamed
from packager.options.labels import with_roles
from packager.options.profiles import load_settings
from packager.options.table import OPTIONS, Options
from packager.pipeline.amending import Amender
from packager.pipeline.starting import target_of
from packager.presentation.model import Presentation
from packager.presentation.rendition import Rendition
from packager.sinks.choose import Output
from packager.values import as_words, check_names
from packager.worker import Worker, to_the_end

_KEYS: Final = [
    key for key, each in OPTIONS.items() if each.group and "edit" in each.group.commands
]
_OF_MANIFESTS: Final = frozenset(key for key in _KEYS if OPTIONS[key].in_receipt)


async def edit(
    output: Output,
    *,
    remove: str | Sequence[str] = (),
    set: Mapping[str, object] | str | Sequence[str] = (),
    **options: Unpack[Options],
) -> Report:
    """Change a title in a folder, at a URL or in a `Sink`, and write no media. Return its tracks.

    Args:
        remove: The names of tracks to delete, or "thumbnails" or "chapters".
        set: Settings of tracks, as in `{"audio2.language": "de"}` or `"audio2.language=de"`.
        options: Those about manifests, and about reaching the output. Others stay as they are.
    """
    check_names(options, _KEYS, "option of edit")
    names = [name.strip() for word in as_words(remove, "remove") for name in word.split(",")]
    changes, given = as_changes(set), [key for key, value in options.items() if value is not None]
    async with Worker("core") as worker:
        settings = await worker.run(load_settings, "default", options)
        target = await worker.run(target_of, output, settings)
        if target.movie:
            raise UsageError("edit changes manifests, and one .mp4 file has none")
        amender = Amender(target.sink)
        try:
            await amender.open()
            title = await amender.read(target, settings, worker)
            title.rename(renamed(title.naming, settings, given))
            await worker.run(_apply, title, names, changes)
            # With nothing to change, only what a run that was killed has begun is completed.
            if names or changes or _OF_MANIFESTS.intersection(given) or await amender.was_cut_off():
                await amender.commit(title, await worker.run(documents, title), worker)
        finally:
            await to_the_end(amender.close())
    return Report(output=target.name, tracks=tuple(map(_report, title.renditions)), warnings=())


def _apply(title: Presentation, names: list[str], changes: list[tuple[str, str, object]]) -> None:
    others = ["thumbnails"] * bool(title.thumbnails) + ["chapters"] * bool(title.chapters)
    check_names(names, [*title.declared, *others], "track")
    chapters = () if "chapters" in names else title.chapters
    title.set_navigation(chapters, None if "thumbnails" in names else title.thumbnails)
    title.remove([name for name in names if name not in others])
    check_names([track for track, _, _ in changes], title.declared, "track")
    for track, key, value in changes:
        rendition = title.declared[track]
        title.declare(track, rendition.kind, relabelled(rendition, key, value))
    marked = [title.declared[track] for track, key, _ in changes if key == "default"]
    _make_default(title, [each for each in marked if each.labels.default])
    for trick in (each for each in title.renditions if each.trick_of):
        labels = title.declared[trick.trick_of].labels._replace(bitrate=trick.labels.bitrate)
        if any(track == trick.trick_of for track, _, _ in changes):
            title.declare(trick.name, trick.kind, labels)
    title.finish()  # the bit rate of subtitles is that of their form


def _make_default(title: Presentation, chosen: list[Rendition]) -> None:
    """DASH tells the default by the role main, which is implied only where there is no other."""
    for each in title.renditions:
        roles = each.labels.roles or ("subtitle",) * (each.kind == "text")
        if each in chosen and roles:
            title.declare(each.name, each.kind, with_roles(each.labels, (*roles, "main")))
        elif each not in chosen and any(other.kind == each.kind for other in chosen):
            title.declare(each.name, each.kind, relabelled(each, "default", False))


def _report(rendition: Rendition) -> TrackReport:
    """A title's record does not count samples."""
    seconds = sum([Fraction(span.ticks, span.format.timescale) for span in rendition.spans])
    size = sum(sum(span.sizes) for span in rendition.spans)
    return track_report(rendition, Fraction(seconds), 0, rendition.count, size)
