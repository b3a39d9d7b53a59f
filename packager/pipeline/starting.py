"""From a call's arguments to a run. This reads the files that options name, and so blocks."""

import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from packager.diagnostics import Diagnostics, RunLog
from packager.engine.layouts.base import Layout
from packager.errors import InputError, UsageError
from packager.limits import MIB, in_mib
from packager.options.profiles import Profile, load_settings
from packager.options.table import Settings
from packager.pipeline.budget import SHARED_LOOP, LoopBudget
from packager.pipeline.run import Run
from packager.sinks.choose import Output, Target, choose_target
from packager.sinks.delivery import Delivery

if TYPE_CHECKING:
    from packager.cmaf.tags import Attachment, Tags


def make_run(
    output: Output,
    profile: Profile,
    options: Mapping[str, object],
    *,
    budget: float = SHARED_LOOP,
    now: Callable[[], float] | None = None,
    wall: Callable[[], float] | None = None,
) -> Run:
    """Return the kind of run that is asked for.

    `now` is a channel's monotonic clock, and its wall clock too unless `wall` is given.
    """
    settings = load_settings(profile, options)
    target, log = target_of(output, settings), RunLog(settings.strict, settings.join)
    _check_kind(settings, bool(target.movie))
    diagnostics = log.new()
    common = (settings, diagnostics, _tags(settings, diagnostics))
    if settings.live:
        if target.movie:
            raise UsageError("a live channel needs a folder or a URL, not a single file")
        if settings.retain and target.location.lower().startswith("cmaf+"):
            raise UsageError("--retain cannot apply to CMAF ingest, whose receiver keeps the media")
        from packager.engine.layouts.live import LiveLayout
        from packager.pipeline.live_run import LiveRun

        clocks = (now or _monotonic, wall or now or time.time)
        return LiveRun(target, LiveLayout(*common, *clocks), log, LoopBudget(budget))
    if settings.add:
        from packager.engine.layouts.segmented import SegmentedLayout
        from packager.pipeline.adding import AddingRun

        given = [key for key, value in options.items() if value is not None]
        return AddingRun(target, SegmentedLayout(*common), log, LoopBudget(budget), given)
    layout: Layout
    if target.movie:
        from packager.engine.layouts.movie import MovieLayout

        layout = MovieLayout(*common, target.movie)
    elif settings.layout == "indexed":
        from packager.engine.layouts.indexed import IndexedLayout

        layout = IndexedLayout(*common)
    else:
        from packager.engine.layouts.segmented import SegmentedLayout

        layout = SegmentedLayout(*common)
    return Run(target, layout, log, LoopBudget(budget))


def target_of(output: Output, settings: Settings) -> Target:
    """Make the sink that the settings ask for, without opening it."""
    segment = float(settings.segment_duration)
    delivery = Delivery(
        durable=settings.durable,
        single_file=settings.single_file,
        ca_file=settings.ca_file,
        client_cert=settings.client_cert,
    )
    if settings.live:
        delivery = delivery._replace(
            live=True,
            timeout=max(2 * segment, 2),
            segment_seconds=segment,
            manifest_age=0 if settings.part_duration else int(segment / 2),
            media_age=max(60, round(settings.window)),
            leave_open=settings.leave_open,
        )
    if str(output).startswith("cmaf+") and settings.naming != Settings().naming:
        raise UsageError("a receiver of CMAF ingest names the segments and the manifests itself")
    delivery = delivery._replace(timeout=float(settings.output_timeout) or delivery.timeout)
    return choose_target(output, delivery, settings.header.value)


def _monotonic() -> float:
    """Where it can, this counts the time for which the machine sleeps, as a source does."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _check_kind(settings: Settings, one_file: bool) -> None:
    """Refuse what the kind of output cannot hold."""
    if settings.live and (settings.thumbnails or settings.chapters):
        raise UsageError("thumbnails and chapters are for titles, not for live channels")
    if settings.add and (one_file or settings.live):
        raise UsageError("--add is for a title with manifests, not a channel or one .mp4 file")
    if settings.add and settings.ad_cues:
        raise UsageError("added tracks are cut at the title's own ad cues; leave out --ad-cues")
    if one_file and settings.naming != Settings().naming:
        raise UsageError("one .mp4 file has no segments or manifests to name, and no base URL")
    if (settings.attach or "fdsm" in settings.boxes) and not one_file:
        raise UsageError("attached files and font tracks are for one .mp4 file")
    if "flute" in settings.hint and not (settings.attach or "fdsm" in settings.boxes):
        raise UsageError("--hint flute sends attached files; name some with --attach")
    if one_file and settings.thumbnails:
        raise UsageError("--thumbnails needs a folder or a URL, not a single file")
    encrypted = settings.encrypt != "none" or settings.add  # the title may be
    if (settings.clear_tracks or settings.session_keys) and not encrypted:
        raise UsageError("clear tracks and session keys need --encrypt cenc or cbcs")
    forms = (settings.dash_subtitles, settings.hls_subtitles)
    if one_file and (settings.session_keys or forms != ("segments", "webvtt")):
        raise UsageError("one file has no manifests for session keys, or their forms of subtitles")
    if not one_file and (form := settings.subtitle_format) in ("tx3g", "stxt", "sbtt"):
        raise UsageError(f"DASH and HLS players cannot show {form}; it is for one .mp4 file")
    if "cinf" in settings.boxes and settings.encrypt != "none":
        raise UsageError("an encrypted track cannot be marked as incomplete; leave out cinf")


def _tags(settings: Settings, diagnostics: Diagnostics) -> "Tags | None":
    if not any(
        (settings.title, settings.copyright, settings.cover, settings.chapters, *settings.attach)
    ):
        return None
    from packager.cmaf.tags import COVER_BYTES, Tags, image_type

    tags = Tags(settings.title, settings.copyright)
    if settings.attach:
        tags = tags._replace(attached=_attached(settings.attach))
    if settings.cover:
        tags = tags._replace(cover=_read("the cover", settings.cover, COVER_BYTES))
        if not image_type(tags.cover):
            raise UsageError(f"the cover {settings.cover} must be a JPEG or PNG picture")
    if settings.chapters:
        from packager.codecs.text.chapters import read_chapters

        try:
            data = _read("the chapters", settings.chapters, MIB)
            tags = tags._replace(chapters=read_chapters(data, diagnostics))
        except InputError as error:
            raise InputError(f"{settings.chapters}: {error}") from None
    return tags


def _attached(paths: tuple[str, ...]) -> "tuple[Attachment, ...]":
    from mimetypes import MimeTypes

    from packager.cmaf.tags import ATTACHED_BYTES, MOST_ATTACHED, Attachment, font_type

    if len(paths := tuple(dict.fromkeys(paths))) > MOST_ATTACHED:
        raise UsageError(f"at most {MOST_ATTACHED} files can be attached")
    types = MimeTypes()  # Python's own table, so that every machine gives the same
    types.add_type("text/x-ssa", ".ass")  # which it takes for audio
    files: dict[str, Attachment] = {}
    room = ATTACHED_BYTES
    for path in paths:
        data = _read("the attached file", path, ATTACHED_BYTES // 2)
        name = os.fsencode(os.path.basename(path)).decode(errors="replace")
        if name in files:
            raise UsageError(f"two attached files have the name {name}; rename one")
        if (room := room - len(data)) < 0:
            raise UsageError(f"the attached files may be {in_mib(ATTACHED_BYTES)} in all")
        guess, packed = types.guess_type(f"/{name}")
        content_type = font_type(data) or (not packed and guess) or "application/octet-stream"
        files[name] = Attachment(name, content_type, data)
    return tuple(files.values())


def _read(what: str, path: str, most: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise UsageError(f"cannot read {what} {path}: {cause}") from None
    if len(data) > most:
        raise UsageError(f"{what} {path} may be {in_mib(most)} at most")
    return data
