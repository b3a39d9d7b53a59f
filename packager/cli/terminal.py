"""Messages on standard error, in which text from a file stays text."""

import argparse
import logging
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from packager.errors import UsageError


def printable(text: str) -> str:
    """Spell out what a terminal would obey rather than show."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(message: str) -> None:
    """Print one line, in one write, as other processes may share the stream."""
    print(f"cmafpack: {printable(message)}\n", end="", file=sys.stderr, flush=True)


class Messages(logging.Handler):
    """Prints what the library logs."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        say(level + record.getMessage())


class Store(argparse.Action):
    """What an option with a value does: the last counts, and a warning tells of any other."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        values, place = self.target(parser, namespace)
        if (self.dest, place) in parser.given:
            value = self.combine(values[self.dest], value)
        parser.given.add((self.dest, place))
        values[self.dest] = value

    def target(self, parser: "Parser", namespace: Any) -> tuple[dict[str, Any], int]:
        """Return where the value is kept, and a number that tells that place from others."""
        return vars(namespace), 0

    def combine(self, earlier: Any, value: Any) -> Any:
        """Return the value of an option that is given again."""
        if value != earlier:  # neither is shown, since a URL may hold a password
            say(f"warning: {self.option_strings[-1]} is repeated, and only the last one counts")
        return value


class StoreList(Store):
    """An option whose value is a list with commas, which each repetition adds to."""

    def combine(self, earlier: Any, value: Any) -> Any:
        if isinstance(value, list):
            return earlier + value
        return ",".join(filter(None, (earlier, value)))


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and whose inputs may stand between its options."""

    #: An option that each positional argument is passed to, so that their order is kept.
    positional_as = ""

    def __init__(self, **options: Any) -> None:
        # Abbreviations would break whenever a later release adds an option.
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, Store)
        self.given: set[tuple[str, int]] = set()  # the options so far, each with its place

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        self.given.clear()
        if self.positional_as and args is not None:
            args = self._in_order(list(args))
        return super().parse_known_args(args, namespace)

    def _in_order(self, words: list[str]) -> list[str]:
        ordered: list[str] = []
        while words:
            word = words.pop(0)
            action = self._option_string_actions.get(word)
            if word == "--":
                return ordered + [f"{self.positional_as}={rest}" for rest in words]
            if word == "-" or not word.startswith("-"):
                word = f"{self.positional_as}={word}"
            elif action is not None and action.nargs != 0 and words and words[0][:2] != "--":
                word = f"{action.option_strings[-1]}={words.pop(0)}"
            elif action is None and word.partition("=")[0] not in self._option_string_actions:
                self._suggest(word.partition("=")[0])
            ordered.append(word)
        return ordered

    def _suggest(self, word: str) -> None:
        from difflib import get_close_matches

        if word.startswith("--"):
            close = get_close_matches(word, self._option_string_actions, n=1)
            self.error(f"unknown option {word}" + (f"; did you mean {close[0]}?" if close else ""))
