"""Runs rules, and counts what they find."""

import re
from datetime import UTC, datetime
from fractions import Fraction
from threading import Event
from typing import Any, Final

from packager.analysis.validation.rule import Rule, Where, known_formats, rules_for
from packager.isobmff.box import Box, Fault
from packager.mp4.tracks import StoredSample
from packager.mp4.tree import fault_at
from packager.sources.manifests.model import Resource

#: Cases of one rule that are kept. The rest are only counted.
MAX_CASES: Final = 3
MAX_NOTES: Final = 50
_LONGEST_TEXT: Final = 500
#: Cases that are remembered while following, so that each counts once.
MAX_REMEMBERED: Final = 1 << 16
_MEASURED: Final = re.compile(r"(?<=averages )[0-9]+|[0-9.]+(?= (?:s|bit/s)\b)")


class StoppedError(Exception):
    """Whoever asked for the result no longer waits for it."""


class Findings:
    """The result of one validation."""

    def __init__(self) -> None:
        self.stop = Event()
        self.checked = {"files": 0, "samples": 0}
        #: While following, the time since 1970. A case that comes again then counts once.
        self.time: Fraction | None = None
        self.skipped: set[str] = set()  # the ids of rules that are not run
        self._seen: dict[int, None] = {}
        self._found: dict[str, dict[str, Any]] = {}
        self._notes: dict[str, None] = {}

    def check(
        self, subject: object, file: str, where: Where = None, entry_format: str = ""
    ) -> None:
        """Run the rules about a subject, which is at a place in a file or manifest."""
        if self.stop.is_set():
            raise StoppedError
        kind: type = type(subject)
        for rule in rules_for(kind, entry_format * (entry_format in known_formats())):
            for breach in () if rule.id in self.skipped else rule.check(subject):
                at, message = (where, breach) if isinstance(breach, str) else breach
                self._add(rule, message, file, at)

    def note(self, text: str) -> None:
        """Say what was not checked, and why."""
        if len(self._notes) < MAX_NOTES:
            self._notes[_plain(text)] = None

    def report(self, name: str) -> dict[str, Any]:
        """Return the result as plain values, errors first."""
        found = sorted(self._found.values(), key=lambda finding: finding["severity"])
        errors = sum(finding["severity"] == "error" for finding in found)
        return {
            "name": _plain(name),
            "valid": not errors,
            "errors": errors,
            "warnings": len(found) - errors,
            "checked": self.checked,
            "findings": found,
            "notes": list(self._notes),
        }

    def _add(self, rule: Rule, message: str, file: str, where: Where) -> None:
        place = {"file": file, **_place(where)}
        if self.time is not None:
            case = hash((rule.id, _MEASURED.sub("", message[:_LONGEST_TEXT]), *place.values()))
            known = self._seen.pop(case, True) is None
            self._seen[case] = None
            if len(self._seen) > MAX_REMEMBERED:
                del self._seen[next(iter(self._seen))]
            if known:
                return
            place["time"] = datetime.fromtimestamp(int(self.time), UTC).strftime("%FT%TZ")
        if rule.id not in self._found:
            facts = {name: getattr(rule, name) for name in ("id", "severity", "clause", "effect")}
            self._found[rule.id] = {**facts, "count": 0, "cases": []}
        finding = self._found[rule.id]
        finding["count"] += 1
        if len(finding["cases"]) < MAX_CASES:
            finding["cases"].append(
                {"message": _plain(message), **place, "file": _plain(place["file"])}
            )


def _place(where: Where) -> dict[str, Any]:
    if isinstance(where, Box):
        where = fault_at(where, "")
    if isinstance(where, Fault):
        return {"box": where.path, "offset": where.offset}
    if isinstance(where, StoredSample):
        return {
            "file": where.file.name,
            "track": where.track.track_id,
            "sample": where.number,
            "offset": where.offset,
        }
    return {"file": str(where)} if isinstance(where, Resource) else {}


def _plain(text: str) -> str:
    """Bound text from a file, and spell out the bytes of a file name that are not UTF-8."""
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT // 2]}...{text[-_LONGEST_TEXT // 2 :]}"
    return text.encode("utf-8", "backslashreplace").decode()
