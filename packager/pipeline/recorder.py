"""Reading a running channel back: what it retains, a range of that as a title, and a picture."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent import futures
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from os import PathLike
from typing import Final

from packager.cmaf.track import StreamTrack
from packager.diagnostics import Diagnostics
from packager.engine.report import Report
from packager.errors import InputError, UnsupportedError, UsageError
from packager.files import same_file
from packager.manifests.dash import mpd
from packager.manifests.events import iso_time
from packager.media import Sample
from packager.options.inputs import Input
from packager.options.profiles import Profile, load_settings
from packager.pipeline.live_run import LiveRun
from packager.pipeline.package import package_title
from packager.pipeline.starting import make_run, target_of
from packager.presentation.live_state import read_state
from packager.presentation.periods import SAME_MOMENT
from packager.presentation.ranges import NotRetainedError, Range, Retained
from packager.sinks.base import Backend, sink_errors
from packager.sinks.choose import Output
from packager.sinks.custom import CustomSink
from packager.sources.base import HeldManifest
from packager.worker import Worker, to_the_end

#: Seconds for which an export waits for segments that are on their way to the sink.
_CATCH_UP: Final = 2


def reading(run: LiveRun) -> Callable[[], Retained]:
    """Return a blocking call that gives what the sink holds of a channel at this moment."""
    cache, live, timing = (
        run.publisher.cache,
        run.engine.layout.presentation,
        run.engine.layout.timing,
    )
    state, sealed, since = cache.state, list(live.recording.sealed), live.recording.since
    ended = cache.closed and live.ended
    if state is None:
        raise NotRetainedError("the channel has no segment yet")
    return lambda: Retained(read_state(state, run.target.name, timing), sealed, since, ended)


def clock_of(run: LiveRun) -> Fraction:
    """Return the media time that the channel's clock has reached."""
    layout = run.engine.layout
    return Fraction(layout.time.date()) - (layout.presentation.start_time or 0)


def now_of(run: LiveRun, retained: Retained) -> Fraction:
    """Return the time that seconds count back from: the live edge, unless that has stalled."""
    return max(retained.edge, clock_of(run)) if run.health == "stalled" else retained.edge


def dates(retained: Retained, start: Fraction, end: Fraction) -> str:
    """Spell a stretch of media time."""
    zero = retained.window.start_time or 0
    return f"from {iso_time(zero + start)} to {iso_time(zero + end)}"


async def export(
    run: LiveRun,
    output: Output,
    times: tuple[object, object],
    profile: Profile,
    source: Mapping[str, object],
    options: Mapping[str, object],
    patience: float,
) -> Report:
    """Package a range anew, from the channel's segments. `source` has options of that input.

    The first segment is waited for, for `patience` seconds.
    """
    moments = [_moment(value, name) for value, name in zip(times, ("start", "end"), strict=True)]
    async with Worker("export") as worker:
        settings = await worker.run(load_settings, profile, options)
        if settings.live:
            raise UsageError("an export is a title, and cannot have a live profile")
        await worker.run(_refuse_own_output, run, output)
        await _until(lambda: run.publisher.cache.state or run.health == "ended", patience)
        await _until(lambda: not run.publisher.busy or run.publisher.outage, _CATCH_UP)
        diagnostics = Diagnostics(strict=settings.strict)
        with run.engine.layout.presentation.holding():
            retained = await worker.run(reading(run))
            now, zero = now_of(run, retained), retained.window.start_time or 0
            start, end = (m and (now + m[0] if m[1] else m[0] - zero) for m in moments)
            has_key = bool(source["decrypt_key"])
            manifest = await worker.run(_manifest, retained, start, end, now, has_key, diagnostics)
            async with _files_of(run) as fetch:
                spec = Input(HeldManifest(manifest, "the recording", fetch), **source)  # type: ignore[arg-type]
                title = await worker.run(make_run, output, profile, options)
                report = await package_title([spec], title)
    return replace(report, warnings=(*diagnostics.messages, *report.warnings))


async def _until(condition: Callable[[], object], seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.01)


def _moment(value: object, name: str) -> tuple[Fraction, bool] | None:
    """Return seconds, and whether they count from now or from 1970."""
    if value is None:
        return None
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise UsageError(f"{name} needs a time zone, as datetime.now(UTC) has")
        return Fraction(value.timestamp()), False
    if isinstance(value, int | float | Fraction) and value is not False and -1e10 < value <= 0:
        return Fraction(value), True
    raise UsageError(
        f"{name} must be seconds before now, such as -30, or a datetime, not {value!r}"
    )


def _refuse_own_output(run: LiveRun, output: Output) -> None:
    target = run.target
    if isinstance(target.sink, CustomSink):
        same = output is target.sink.given
    elif target.sink.folder:
        same = isinstance(output, str | PathLike) and same_file(output, target.sink.folder)
    else:
        same = str(output).rstrip("/") == target.location.rstrip("/")
    if same:
        raise UsageError("an export would replace the channel itself; write it to another place")


def _manifest(
    retained: Retained,
    start: Fraction | None,
    end: Fraction | None,
    now: Fraction,
    has_key: bool,
    diagnostics: Diagnostics,
) -> bytes:
    """Return the static MPD of a range, and tell of all that it lacks."""
    first = retained.start if start is None else start
    last = now if end is None else end
    if start is not None and start >= last and (end is not None or start == now):
        raise UsageError("an export's start must be before its end")
    asked, has = dates(retained, first, last), dates(retained, retained.start, retained.edge)
    try:
        found = Range(retained, first, min(last, retained.edge))
        found.update(retained, now)
    except NotRetainedError:
        message = f"nothing is retained {asked}; the recording runs {has}"
        raise NotRetainedError(message) from None
    title = found.presentation
    keys = dict.fromkeys(key.kid for r in title.renditions for _, key in r.keys if key)
    if keys and not has_key:
        raise UsageError(
            f"the channel is encrypted, so an export needs decrypt_key for {', '.join(keys)}"
        )
    late = start is not None and found.start > start + SAME_MOMENT
    if late or title.end < last - 5 * SAME_MOMENT:
        kept = dates(retained, found.start, title.end)
        diagnostics.loss(f"the range {asked} is only partly retained, and the export runs {kept}")
    for rendition in title.renditions:
        if rendition.kind in ("video", "audio") and (holes := found.holes(rendition)):
            more = f", and in {len(holes) - 1} more places" * (len(holes) > 1)
            diagnostics.loss(f"{rendition.name} has no media {dates(retained, *holes[0])}{more}")
    if title.events:
        diagnostics.warn("the range has splices, which an export leaves out")
    return mpd(title)


@asynccontextmanager
async def _files_of(run: LiveRun) -> AsyncIterator[Callable[[str], bytes]]:
    """Give a call by which another thread reads the channel's files.

    It uses neither the thread nor the connections that store them, and works once they are closed.
    """
    loop, target = asyncio.get_running_loop(), run.target
    task = asyncio.current_task()
    sink: Backend = target.sink

    def fetch(name: str) -> bytes:
        data = None
        with sink_errors(), suppress(FileNotFoundError):
            if sink.folder:
                data = (sink.folder / name).read_bytes()
            else:
                read = asyncio.run_coroutine_threadsafe(sink.get(name), loop)
                while futures.wait([read], 0.05).not_done:
                    if task and task.cancelling() and read.cancel():
                        break
                data = None if read.cancelled() else read.result()
        if data is None:
            raise InputError(f"{target.name} does not give {name} back")
        return data

    if not sink.remote:
        yield fetch
        return
    sink = target_of(target.location, run.settings).sink
    try:
        await sink.open()
        yield fetch
    finally:
        await to_the_end(sink.close())


async def snapshot(run: LiveRun, width: object, patience: float) -> bytes:
    """Return the newest key frame of the largest video as a JPEG."""
    if width is not None and not (type(width) is int and 2 <= width <= 16384):
        raise UsageError(f"width must be a number of pixels from 2 to 16384, not {width!r}")

    def key_frames() -> list[tuple[StreamTrack, list[Sample]]]:
        cutters = ((t, t.segmenter) for t in run.engine.streams if t.kind == "video")
        return [(track, own.key_frame) for track, own in cutters if own and own.key_frame]

    await _until(
        lambda: key_frames() or run.publisher.cache.state or run.health == "ended", patience
    )
    videos, pictures = [t for t in run.engine.streams if t.kind == "video"], key_frames()
    if not pictures:
        if run.engine.streams and not videos:
            raise UsageError("the channel has no video to take a snapshot of")
        raise InputError("the channel has had no key frame yet")

    def rank(picture: tuple[StreamTrack, list[Sample]]) -> tuple[bool, int]:
        track, (first, *_) = picture
        video = first.description.video
        recent = first.pts / track.timescale > newest - 2 * run.engine.layout.timing.segment
        return recent, video.width * video.height if video else 0

    def encode() -> bytes:
        from packager.sources import stills

        for track, samples in sorted(pictures, key=rank, reverse=True):
            if frame := stills.decode(samples):
                turns, shape = stills.upright(frame, samples[-1].description, track.labels.matrix)
                height = frame.width if any("transpose" in turn for turn in turns) else frame.height
                across = width if isinstance(width, int) else round(height * shape)
                size = f"{across}:{max(2, round(across / shape))}"
                scale = f"scale={size}:out_color_matrix=bt601:out_range=full"
                filters = [*turns, scale, "format=yuvj420p", "setsar=1"]
                return stills.jpeg(stills.filtered([frame], filters), quantizer=3)
        raise UnsupportedError(f"FFmpeg cannot decode the channel's {videos[0].codec.name} video")

    newest = max(samples[0].pts / track.timescale for track, samples in pictures)
    async with Worker("snapshot") as worker:
        return await worker.run(encode)
