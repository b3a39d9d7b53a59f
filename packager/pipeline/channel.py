"""A live channel that reads its own inputs, and outlasts their faults."""

import asyncio
from fractions import Fraction
from threading import Lock
from types import TracebackType
from typing import TYPE_CHECKING, Final, Self, Unpack

from packager.cmaf.clock import Clock
from packager.cmaf.header import Labels
from packager.diagnostics import in_channel, logger
from packager.engine.report import Report
from packager.errors import UsageError
from packager.options.inputs import Input, Inputs, as_inputs
from packager.options.profiles import Profile
from packager.options.table import Options
from packager.pipeline.controls import Controls
from packager.pipeline.live_input import LiveInput
from packager.pipeline.live_run import STARTING, LiveRun
from packager.pipeline.overwriting import Confirm
from packager.pipeline.reader import protect_inputs
from packager.pipeline.run import Run
from packager.pipeline.starting import make_run
from packager.sinks.choose import Output
from packager.values import Number
from packager.worker import all_of, to_the_end

if TYPE_CHECKING:
    from packager.cmaf.text import TextTrack

#: Seconds after which an input that keeps the others waiting is named.
_PATIENCE: Final = 5


def channel_of(specs: list[Input], run: Run, confirm: Confirm | None = None) -> "Channel":
    """Return a channel around a live run that has been made already."""
    channel = Channel.__new__(Channel)
    channel._attach(specs, run, "", False, False, confirm)
    return channel


def expect_restart(channel: "Channel", expected: bool) -> None:
    """Say whether a channel that is stopped, or fails, is to leave its manifests live."""
    channel._run.expect_restart(expected)


class Channel(Controls):
    """A live channel, which runs inside `async with` until its inputs end or the block is left.

    However it ends, what has come is published and the manifests are closed. A failure is raised
    by `wait`, or else on leaving the block.
    """

    _run: LiveRun

    def __init__(
        self,
        inputs: Inputs,
        output: Output,
        *,
        name: str = "",
        profile: Profile = "live",
        realtime: bool = False,
        loop: bool = False,
        frame_rate: Number | None = None,
        format: str | None = None,
        encoding: str | None = None,
        confirm: Confirm | None = None,
        **options: Unpack[Options],
    ) -> None:
        """`name` is put in its log records, errors and metrics.

        `confirm` is asked before an earlier title in the output loses tracks.
        """
        if not isinstance(name, str) or not name.isprintable():
            raise UsageError(f"a channel's name must be printable text, not {name!r}")
        with in_channel(name):
            specs = as_inputs(inputs, frame_rate, format, encoding)
            run = make_run(output, profile, {**options, "live": True})
            self._attach(specs, run, name, realtime, loop, confirm)

    def _attach(
        self,
        specs: list[Input],
        run: Run,
        name: str,
        realtime: bool,
        loop: bool,
        confirm: Confirm | None,
    ) -> None:
        assert isinstance(run, LiveRun)
        run.set_name(name)
        self.report: Report | None = None  # set when it has ended without a failure
        self._run = run
        self._confirm = confirm
        self._inputs = [LiveInput(spec, run, realtime, loop) for spec in specs]
        self._clocks: list[Clock] = []
        self._adding = Lock()  # the inputs' tracks are added on a thread
        self._task: asyncio.Task[Report] | None = None
        self._reading: asyncio.Task[None] | None = None
        self._entered = self._stopping = self._outcome_seen = False

    @property
    def name(self) -> str:
        """The name that it was given."""
        return self._run.name

    async def __aenter__(self) -> Self:
        """Open the output. The inputs are not waited for."""
        with in_channel(self.name):
            if self._entered:
                raise UsageError("a Channel can be entered only once")
            self._entered, run = True, self._run
            try:
                await protect_inputs([each.reader for each in self._inputs], run)
                await run.open()
            except BaseException:
                await to_the_end(self._close())
                raise
        self._clocks = [run.engine.clock() for _ in self._inputs]
        self._task = asyncio.create_task(self._live(), name="cmafpack-channel")
        self._patience = STARTING
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        assert self._task is not None
        self.stop()
        try:
            await to_the_end(self._task)
        except Exception:
            if error is None and not self._outcome_seen:
                raise

    def stop(self) -> None:
        """End the channel as if its inputs had ended. This returns at once."""
        if self._reading is not None and not self._stopping:
            self._reading.cancel()
        self._stopping = True

    async def wait(self) -> Report:
        """Wait for the channel's end. To cancel this wait does not end the channel."""
        if self._task is None:
            raise UsageError("the channel has not been started; use it inside `async with`")
        await asyncio.wait([self._task])
        self._outcome_seen = True
        return self._task.result()

    def _check_open(self) -> None:
        if self._task is None or self._stopping:
            with in_channel(self.name):
                raise UsageError("the channel is not running")

    def _text_track(self, labels: Labels, name: str) -> "TextTrack":
        with self._adding, in_channel(self.name):
            return super()._text_track(labels, name)

    def _cue(self, codec: str, data: bytes, time: Fraction | None) -> None:
        self._check_open()
        with in_channel(self.name):
            self._run.step(self._run.engine.add_event, self._clocks[0], codec, data, time, True)

    async def _live(self) -> Report:
        with in_channel(self.name):
            try:
                self.report = await self._read_and_finish()
            finally:
                await to_the_end(self._close())
        return self.report

    async def _read_and_finish(self) -> Report:
        self._reading = asyncio.create_task(self._read_while_stored())
        if self._stopping:
            self._reading.cancel()
        try:
            await self._reading
        except BaseException as error:
            stopped = isinstance(error, asyncio.CancelledError) and self._stopping
            self._stopping = True
            for each in self._inputs:
                each.stop()
            if not stopped:
                await self._run.abandon()
                raise
            return await self._run.stop()
        self._stopping = True
        return await self._run.finish()

    async def _read_while_stored(self) -> None:
        """An input that is silent would never meet the output's failure."""
        await all_of([self._read_all()], beside=[self._run.publisher.raise_failure()])

    async def _read_all(self) -> None:
        run = self._run
        waiting = list(self._inputs)

        async def connect(each: LiveInput) -> None:
            await each.connect()
            waiting.remove(each)

        def tell() -> None:
            for each in waiting if len(waiting) < len(self._inputs) else ():
                logger.warning("the channel waits for %s, which has not begun", each.reader.name)

        notice = asyncio.get_running_loop().call_later(_PATIENCE, tell)
        try:
            await all_of([connect(each) for each in self._inputs])
        finally:
            notice.cancel()
        await run.worker.run(self._add_tracks)
        await run.confirm_removal(self._confirm)
        # Subtitles from a pipe last for as long as the rest does.
        media = [each.read() for each in self._inputs if not each.reader.cue_pipe]
        await all_of(media, beside=[each.reader.follow_cues() for each in self._inputs])

    def _add_tracks(self) -> None:
        with self._adding:
            for each, clock in zip(self._inputs, self._clocks, strict=True):
                each.reader.add_tracks(clock)
            self._run.engine.prepare()

    async def _close(self) -> None:
        try:
            await all_of([each.close() for each in self._inputs])
        finally:
            await self._run.close()
