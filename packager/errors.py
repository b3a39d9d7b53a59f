"""The errors that the library raises."""


class PackagerError(Exception):
    """The base of every error that cmafpack raises."""


class InputError(PackagerError):
    """The input is missing, damaged, past a limit, or not media."""


class UnsupportedError(PackagerError):
    """The input is valid, but needs a feature that cmafpack lacks."""


class UsageError(PackagerError):
    """A call, option or profile is wrong."""


class OutputError(PackagerError):
    """The output cannot be written."""


class BitstreamError(InputError):
    """One unit of a stream breaks its syntax. Parsers catch this and carry on at the next."""
