"""One address of a channel's input, through all its connections."""

import asyncio
from collections.abc import Callable, Coroutine
from fractions import Fraction
from time import monotonic
from typing import TYPE_CHECKING, Any, Final

from packager import codecs
from packager.diagnostics import logger
from packager.errors import InputError, PackagerError, UnsupportedError
from packager.events import InputBack, InputLost
from packager.options.inputs import Input, name_of, options_for, url_of
from packager.pipeline.inlet import Inlet, Listener, listening_address
from packager.pipeline.live_run import LiveRun
from packager.pipeline.reader import named_errors, open_input
from packager.sources.base import Source
from packager.urls import scheme_of

if TYPE_CHECKING:
    from packager.pipeline.srt_listener import SrtListener

#: Seconds from one try to connect to the next, at first and at most.
_FIRST_PAUSE: Final = 0.25
_LONGEST_PAUSE: Final = 5.0
#: Seconds of media after which a connection has been a good one.
_STEADY: Final = 5

Reading = Callable[[], Coroutine[Any, Any, None]]


class Link:
    """`connect`, and `read`. Unless it `is_over`, `reconnect` and read again. Always `close`."""

    def __init__(self, spec: Input, run: LiveRun, loop: bool, backup: bool = False) -> None:
        self.name = name_of(spec, backup)
        self.is_backup = backup
        self._spec, self._run, self._loop = spec, run, loop
        self._diagnostics = run.engine.log.new(self.name)
        self._is_network = scheme_of(url_of(spec)) not in ("", "file")
        self._inlet = spec.location if isinstance(spec.location, Inlet) else None
        self._listener: Listener | SrtListener | None = None
        timeout = float(run.settings.input_timeout)
        if address := listening_address(url_of(spec), options_for(spec)):
            self._inlet = Inlet()
            self._listener = Listener(address, self._inlet)
        elif scheme_of(url_of(spec)) == "srt":
            from packager.pipeline.srt_listener import listener_for

            with named_errors(self.name):
                if srt := listener_for(url_of(spec), options_for(spec), self._diagnostics):
                    self._listener, self._inlet, timeout = srt, srt.inlet, srt.timeout or timeout
        if self._inlet:
            self._inlet._attach(timeout, run.name)
        self._source: Source | None = None
        self._is_file = False
        self._connections = 0
        self._pause = _FIRST_PAUSE
        self._tried_at = 0.0
        self.is_lost = False

    async def connect(self) -> Source:
        """Open the input. One that may answer later is tried until it does."""
        while True:
            try:
                source = self._source = await self._open()
            except PackagerError as error:
                # A fault that no retry mends stops a channel from starting, but never takes it off.
                later = isinstance(error, InputError) or self._run.engine.streams
                if not (self._inlet or (self._is_network and later)):
                    raise
                await self._back_off(error)
            else:
                await self._run.worker.run(_load_parsers, source)
                self._is_file = bool(source.size) and not self._inlet
                self._connections += 1
                self.regain()
                return source

    async def read(self, reading: Reading) -> None:
        """Have a connection read."""
        await reading()

    def is_over(self, error: PackagerError | None) -> bool:
        """Hear how a connection ended. Raise an error that must end the input."""
        if error is None:
            return not (self._loop if self._is_file else self._is_network or self._inlet)
        replaceable = self._inlet or self._connections > 1
        passing = isinstance(error, (InputError, UnsupportedError) if replaceable else InputError)
        if passing and (self._is_network or self._inlet) and not self._run.settings.strict:
            return False
        if self._inlet:
            self._inlet._dismiss(error)
        raise error

    def has_next(self, error: PackagerError | None) -> bool:
        """Say whether the next connection is at hand, as when a file starts again."""
        return error is None and self._is_file

    async def reconnect(self, error: PackagerError | None, played: Fraction) -> Source | None:
        """Return the next connection, given how many seconds the last gave."""
        if self.has_next(error):
            await self._disconnect()
            return await self.connect() if played > 0 else None
        if played > _STEADY:
            self._pause = _FIRST_PAUSE
        self._tried_at = monotonic()
        await self._back_off(error)
        return await self.connect()

    async def close(self) -> None:
        """Leave no task, thread or socket."""
        try:
            if self._source is not None:
                await self._source.close()
        finally:
            if self._inlet:
                self._inlet._close()
            if self._listener:
                await self._listener.close()

    def lose(self, cause: str, logged: bool = True) -> None:
        """Tell that it is lost, unless that is known."""
        if not self.is_lost:
            self.is_lost = True
            if not logged:
                logger.warning("%s: %s", self.name, cause)
            event = InputLost(input=self.name, backup=self.is_backup, cause=cause)
            self._run.tell(event, counted=self._connections > 0)

    def regain(self) -> None:
        """Tell that it is back, if it was lost."""
        if self.is_lost:
            self.is_lost = False
            logger.info("%s is back", self.name)
            self._run.tell(InputBack(input=self.name, backup=self.is_backup))

    async def _open(self) -> Source:
        self._tried_at = monotonic()
        if self._listener:
            with named_errors(self.name):
                await self._listener.open(self._run.worker)
        stream = await self._inlet._accept() if self._inlet else None
        return await open_input(self._spec, self._run, self._diagnostics, stream)

    async def _disconnect(self) -> None:
        if self._source is not None:
            await self._source.close()
            self._source = None

    async def _back_off(self, error: PackagerError | None) -> None:
        """A try that has timed out was pause enough, and a port must not stay closed."""
        cause = str(error or f"{self.name}: the stream has ended")
        self.lose(cause.removeprefix(f"{self.name}: "))
        await self._disconnect()
        if self._inlet and self._inlet._dismiss(error):
            logger.warning("%s; waiting for the next publisher", cause)
            return
        if monotonic() - self._tried_at > max(self._pause, 1):
            logger.warning("%s; connecting again", cause)
        else:
            logger.warning("%s; connecting again in %.2g s", cause, self._pause)
            await asyncio.sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)


def _load_parsers(source: Source) -> None:
    """A codec's import would hold up every channel on the event loop."""
    for codec in filter(None, (codecs.lookup(track.codec) for track in source.tracks)):
        codec.parser()
