"""Where keys come from: an option, a file, the environment or a callback."""

import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Final

from packager.cmaf.encryption.keys import Keyring, Rule, parse_keys
from packager.errors import UsageError
from packager.options.table import Settings
from packager.values import as_words

KeyCallback = Callable[[int], Awaitable[object]]

VARIABLE: Final = "CMAFPACK_KEYS"
_FILE_BYTES: Final = 16 << 20


def given_keys(settings: Settings, output: str) -> Keyring | KeyCallback:
    """Return the keys of a run, or what is to be asked for them."""
    key, path = settings.key.value, settings.key_file
    if callable(key):
        if path:
            raise UsageError("give either a key callback or a key file")
        callback: KeyCallback = key
        return callback
    if path and Path(os.path.realpath(path)).is_relative_to(os.path.realpath(output)):
        raise UsageError("the key file is inside the output folder, which is served; move it")
    rules = read_keys(key, path, settings.encrypt)
    if not rules:
        raise UsageError(f"--encrypt needs --key KID:KEY, --key-file FILE, or {VARIABLE}")
    return Keyring(rules)


def read_keys(key: object, path: str | os.PathLike[str] | None, scheme: str = "") -> list[Rule]:
    """Return the keys of the option and of the file or, if neither is given, the environment's.

    With no scheme they are for decryption, and what they are meant for does not matter.
    """
    if key is None and not path:
        return _read(os.environ.get(VARIABLE, ""), VARIABLE, scheme)
    rules = [] if key is None else parse_keys(as_words(key, "key"))
    if path:
        place = f"the key file {os.fspath(path)}"
        try:
            with open(path, "rb") as file:
                data = file.read(_FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            raise UsageError(f"cannot read {place}: {getattr(error, 'strerror', error)}") from None
        if len(data) > _FILE_BYTES:
            raise UsageError(f"{place} is larger than {_FILE_BYTES >> 20} MiB")
        if not (found := _read(_decode(data), place, scheme)):
            raise UsageError(f"{place} has no keys")
        rules += found
    return rules


def answered_keys(answer: object, scheme: str) -> Keyring:
    """Read what a callback has returned."""
    place = "the key callback's answer"
    if isinstance(answer, bytes):
        answer = _decode(answer)
    return Keyring(rule for text in as_words(answer, place) for rule in _read(text, place, scheme))


def _read(text: str, place: str, scheme: str) -> list[Rule]:
    if text.lstrip().startswith("<"):
        from packager.options.cpix import read_cpix

        return read_cpix(text.strip(), place, scheme)
    return parse_keys([text], place)


def _decode(data: bytes) -> str:
    """Keys are ASCII, so a code page can spoil only a comment or a space."""
    from packager.codecs.text.encoding import evident_encoding

    try:
        text = data.decode(evident_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.replace("\ufeff", "").rstrip("\0\x1a")
