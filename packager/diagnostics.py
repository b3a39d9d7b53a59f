"""Warnings about one input, each kind given once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from packager.errors import InputError, PackagerError, UnsupportedError

logger = logging.getLogger("packager")
_channel: ContextVar[str] = ContextVar("channel", default="")


def _name_the_channel(record: logging.LogRecord) -> bool:
    name = record.channel = _channel.get()
    if name:
        record.msg = f"{name.replace('%', '%%') if record.args else name}: {record.msg}"
    return True


logger.addFilter(_name_the_channel)


@contextmanager
def in_channel(name: str) -> Iterator[None]:
    """Put a name in the block's error, and in its log records and those of the tasks it starts."""
    token = _channel.set(name)
    try:
        yield
    except PackagerError as error:
        if name:
            error.args = (f"{name}: {error}",)
        raise
    finally:
        _channel.reset(token)


class Diagnostics:
    """Logs advice at once, and counts damage until `report` is called."""

    def __init__(
        self, name: str = "", *, strict: bool = False, said: set[str] | None = None
    ) -> None:
        """Advice that is among those `said` of other inputs is not repeated."""
        self.name = name
        self._said = said
        self.strict = strict
        self.messages: list[str] = []
        self.total = 0  # of all that was ever counted
        self.damaged = False  # something was noted that strict mode would have refused
        self.video_skipped = False  # the input has video, of which none is carried
        self._warned: set[str] = set()
        self._damage: dict[str, tuple[int, int, str]] = {}

    def warn(self, message: str, *, kind: str = "") -> None:
        """Log a warning, unless one of its kind (by default, its text) was logged before."""
        if self._said is None or message not in self._said:
            self._log_once(message, kind)
        if self._said is not None:
            self._said.add(message)

    def _log_once(self, message: str, kind: str) -> None:
        kind = kind or message
        if kind not in self._warned:
            self._warned.add(kind)
            self._log(message)

    def damage(self, kind: str, offset: int, *, count: int = 1, detail: str = "") -> None:
        """Note damage at a byte offset of the input. In strict mode, raise instead.

        `kind` is a fixed phrase that names what is counted, such as "corrupt NAL units dropped".
        `detail` explains this case; that of the first is shown.
        """
        if self.strict:
            cause = f": {detail}" if detail else ""
            raise InputError(f"damage at byte {offset}, refused by --strict ({kind}{cause})")
        self.damaged = True
        self.tally(kind, offset, count=count, detail=detail)

    def loss(self, message: str, *, kind: str = "") -> None:
        """Warn of damage that has no byte offset, such as a missing end. In strict mode, raise."""
        if self.strict:
            raise InputError(f"{message}; this is refused by --strict")
        self.damaged = True
        self._log_once(message, kind)

    def skip_video(self, cause: str) -> None:
        """Warn that an input's only video is left out. In strict mode, raise."""
        if self.strict:
            raise UnsupportedError(
                f"{cause}; --strict refuses to skip the only video, unless --tracks leaves it out"
            )
        self.note_skipped_video()
        self.warn(f"{cause}, so it is skipped, and this input gives no video")

    def note_skipped_video(self) -> None:
        """Have the report say that an input's only video is left out."""
        self.video_skipped = True

    def tally(self, kind: str, offset: int, *, count: int = 1, detail: str = "") -> None:
        """Count something for `report` that a sound stream may have, and so is never refused."""
        self.total += count
        first, total, first_detail = self._damage.get(kind, (offset, 0, detail))
        self._damage[kind] = (min(first, offset), total + count, first_detail)

    def rename(self, name: str) -> None:
        """Report the damage so far, and have later messages name another input."""
        self.report()
        self.name = name

    def report(self) -> None:
        """Log one line for each kind of damage noted since the last report."""
        for kind, (offset, count, detail) in sorted(self._damage.items(), key=lambda d: d[1]):
            cause = f" ({detail})" if detail else ""
            self._log(f"{kind}: {count}, first at byte {offset}{cause}")
        self._damage.clear()

    def _log(self, message: str) -> None:
        line = f"{self.name}: {message}" if self.name else message
        if len(self.messages) < 1000:  # a channel may run for years
            self.messages.append(line)
        logger.warning("%s", line)


class Unheard(Diagnostics):
    """For a parser that only looks ahead. The track's own will say what is wrong."""

    def _log(self, message: str) -> None:
        pass


class RunLog:
    """The diagnostics of all the inputs and tracks of one run."""

    def __init__(self, strict: bool, joins: bool = False) -> None:
        """If the run `joins` its inputs, there may be a thousand that deserve the same advice."""
        self._strict = strict
        self._said: set[str] | None = set() if joins else None
        self._all: list[Diagnostics] = []

    def new(self, name: str = "") -> Diagnostics:
        """Return a place for warnings, which end up in the report."""
        self._all.append(Diagnostics(name, strict=self._strict, said=self._said))
        return self._all[-1]

    @property
    def total(self) -> int:
        """How much damage has been counted."""
        return sum(each.total for each in self._all)

    @property
    def damaged(self) -> bool:
        """Whether an input has damage that strict mode would have refused."""
        return any(each.damaged for each in self._all)

    @property
    def video_skipped(self) -> tuple[str, ...]:
        """The names of the inputs whose only video is left out."""
        return tuple(dict.fromkeys(each.name for each in self._all if each.video_skipped))

    def report(self) -> tuple[str, ...]:
        """Log the damage that was counted since the last call, and return all warnings."""
        for each in self._all:
            each.report()
        return tuple(line for each in self._all for line in each.messages)
