"""Values that a channels file takes from the environment or a file, and that no message shows."""

import os
from pathlib import Path
from typing import Any, Final

from packager.errors import UsageError
from packager.options.documents import decode
from packager.urls import public_name

_FILE_BYTES: Final = 8192


class Secrets:
    """Resolves `{ env = "NAME" }` and `{ file = "PATH" }`, wherever a string may stand."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._shown: dict[str, str] = {}  # what a message has in the place of each

    def resolve(self, value: Any, place: str = "") -> Any:
        """Return a document with the values in the place of their references."""
        if isinstance(value, list):
            return [self.resolve(each, place) for each in value]
        if isinstance(value, dict):
            match list(value.items()):
                case [("env" | "file" as kind, str(name))]:
                    value = (
                        self._variable(name, place) if kind == "env" else self._file(name, place)
                    )
                    self._shown[value] = "***"
                case _:
                    prefix = f"{place}." * bool(place)
                    return {key: self.resolve(each, prefix + key) for key, each in value.items()}
        if isinstance(value, str) and public_name(value) != value:
            self._shown.setdefault(value, public_name(value))
        return value

    def hide(self, message: str) -> str:
        """Take them out of a message that quotes a wrong value, and the passwords of URLs too."""
        for value, shown in self._shown.items():
            message = message.replace(repr(value), repr(shown))
        return message

    @staticmethod
    def _variable(name: str, place: str) -> str:
        if not (value := os.environ.get(name, "").strip()):
            raise UsageError(f"{place}: the environment variable {name} is empty or not set")
        return value

    def _file(self, name: str, place: str) -> str:
        path = self._folder / os.path.expanduser(name)
        try:
            with path.open("rb") as file:
                data = file.read(_FILE_BYTES + 1)
            text = decode(data).strip()
        except UnicodeDecodeError:
            text = ""
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise UsageError(f"{place}: cannot read {path}: {cause}") from None
        if not text or not text.isprintable() or len(data) > _FILE_BYTES:
            advice = '; to play a file, write { path = "..." }' * place.endswith("inputs")
            raise UsageError(f"{place}: {path} must hold one line of text{advice}")
        return text
