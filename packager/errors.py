"""The errors that the library raises."""

import re
from typing import Any

#: A key after its ID, or what is left of it. It is hidden even if it was put in the wrong place.
_KEY = r"(?i)([0-9a-f][0-9a-f-]{30,35} ?: ?(?:0x)?)[0-9a-f-]{4,}"
#: All that is known of a fault in a mapped file.
SHRUNK = "an input file became shorter, or could not be read, while it was in use"


class PackagerError(Exception):
    """The base of every error that cmafpack raises."""

    def __str__(self) -> str:
        return re.sub(_KEY, r"\1...", super().__str__())


class InputError(PackagerError):
    """The input is missing, damaged, past a limit, or not media."""


class UnsupportedError(PackagerError):
    """The input is valid, but needs a feature that cmafpack lacks."""


class UsageError(PackagerError):
    """A call, option or profile is wrong."""


class AbsentTrackError(UsageError):
    """A choice of tracks names one that is not there, or not yet."""

    matched: tuple[Any, ...] = ()  # the tracks that the rest of the choice takes


class OutputError(PackagerError):
    """The output cannot be written."""


class UntrustedError(InputError):
    """A server's certificate was refused."""


class BitstreamError(InputError):
    """One unit of a stream breaks its syntax. Parsers catch this and carry on at the next."""


class CutError(BitstreamError):
    """The data ends too soon. More of it, up to the index `need`, may put that right."""

    def __init__(self, need: int) -> None:
        super().__init__("the data ends inside an OBU")
        self.need = need
