"""Calls in both directions between two of our own processes, over one private socket.

Any number of calls are under way at once, and to cancel one cancels it at the other end. Bytes flow
only as calls and answers, so whoever takes them sets the pace, and no queue can grow.
"""

import asyncio
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, Final

from packager.diagnostics import logger
from packager.errors import InputError, PackagerError

LOST: Final = "its worker process has ended"


class Wire:
    """One end. Whatever goes wrong with a call is raised as an InputError."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        functions: Mapping[str, Callable[..., Any]],
    ) -> None:
        self._reader, self._writer = reader, writer
        self._functions = dict(functions)
        self._numbers = count(1)
        self._asked: dict[int, asyncio.Future[Any]] = {}
        self._answering: dict[int, asyncio.Task[None]] = {}

    def tell(self, function: str, *arguments: object) -> None:
        """Begin a call whose answer is not wanted. Calls begin in the order they were made."""
        self._send("call", next(self._numbers), (function, arguments))

    async def call(self, function: str, *arguments: object) -> Any:
        """Return what a function of the other end returns."""
        if self._writer.is_closing():
            raise InputError(LOST)
        number = next(self._numbers)
        answer = self._asked[number] = asyncio.get_running_loop().create_future()
        self._send("call", number, (function, arguments))
        try:
            return await answer
        finally:
            if self._asked.pop(number, None):
                self._send("cancel", number, None)

    @contextmanager
    def lend(self, function: Callable[..., Any]) -> Iterator[str]:
        """Give a name by which the other end can call a function while the block runs."""
        self._functions[name := str(next(self._numbers))] = function
        try:
            yield name
        finally:
            del self._functions[name]

    async def run(self) -> None:
        """Take messages until the other end has gone."""
        try:
            with suppress(asyncio.IncompleteReadError, OSError):
                while True:
                    size = int.from_bytes(await self._reader.readexactly(4))
                    self._take(*pickle.loads(await self._reader.readexactly(size)))
        finally:
            self._writer.transport.abort()
            for number in list(self._asked):
                self._take("error", number, LOST)
            for task in self._answering.values():
                task.cancel()

    def _send(self, kind: str, number: int, value: object) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps((kind, number, value))
            self._writer.write(len(data).to_bytes(4) + data)

    def _take(self, kind: str, number: int, value: Any) -> None:
        if kind == "call":
            task = self._answering[number] = asyncio.create_task(self._answer(number, *value))
            task.add_done_callback(lambda _: self._answering.pop(number))
        elif kind == "cancel":
            if number in self._answering:
                self._answering[number].cancel()
        elif (answer := self._asked.pop(number, None)) and not answer.done():
            if kind == "error":
                answer.set_exception(InputError(value))
            else:
                answer.set_result(value)

    async def _answer(self, number: int, function: str, arguments: tuple[object, ...]) -> None:
        try:
            if function not in self._functions:
                raise InputError("its client has gone")
            value = self._functions[function](*arguments)
            self._send("result", number, await value if inspect.isawaitable(value) else value)
        except Exception as error:
            if not isinstance(error, PackagerError | OSError):
                logger.error("a call between processes failed: %r", error, exc_info=True)
            self._send("error", number, str(error) or type(error).__name__)
