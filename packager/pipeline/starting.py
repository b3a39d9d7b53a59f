"""From a call's arguments to a run. This reads profiles, keys and the cover, and so blocks."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from packager.diagnostics import RunLog
from packager.engine.layouts.base import Layout
from packager.errors import UsageError
from packager.limits import in_mib
from packager.options.profiles import Profile, load_settings
from packager.options.table import Settings
from packager.pipeline.budget import SHARED_LOOP, LoopBudget
from packager.pipeline.run import Run
from packager.sinks.choose import Output, Target, choose_target
from packager.sinks.delivery import Delivery

if TYPE_CHECKING:
    from packager.cmaf.tags import Tags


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
    target, log = target_of(output, settings), RunLog(settings.strict)
    common = (settings, log.new(), _tags(settings))
    if settings.live:
        if target.movie:
            raise UsageError("a live channel needs a folder or a URL, not a single file")
        from packager.engine.layouts.live import LiveLayout
        from packager.pipeline.live_run import LiveRun

        clocks = (now or _monotonic, wall or now or time.time)
        return LiveRun(target, LiveLayout(*common, *clocks), log, LoopBudget(budget))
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
    delivery = delivery._replace(timeout=float(settings.output_timeout) or delivery.timeout)
    return choose_target(output, delivery, settings.header.value)


def _monotonic() -> float:
    """Where it can, this counts the time for which the machine sleeps, as a source does."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _tags(settings: Settings) -> "Tags | None":
    if not (settings.title or settings.copyright or settings.cover):
        return None
    from packager.cmaf.tags import COVER_BYTES, Tags, image_type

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
