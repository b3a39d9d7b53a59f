"""What a rule is, and the list of them all."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, Literal, NamedTuple, TypeVar, get_type_hints

from packager.analysis.validation import rules
from packager.isobmff.box import Box, Fault
from packager.mp4.tracks import StoredSample
from packager.sources.manifests.model import Resource

Severity = Literal["error", "warning"]
Where = Box | Fault | StoredSample | Resource | None
#: What a rule yields for each breach: a message, with a place if it is not the subject's own.
Breaches = Iterator[str | tuple[Where, str]]
Check = TypeVar("Check", bound=Callable[[Any], Breaches])


class Rule(NamedTuple):
    """One requirement. Its id is the name of its function, and so that name never changes."""

    id: str
    severity: Severity
    clause: str
    effect: str  # what a breach does to a player
    subject: type
    formats: Collection[str]  # the sample entry types that it is about; empty for all
    check: Callable[[Any], Breaches]


_RULES: dict[str, Rule] = {}


def _declare(severity: Severity, clause: str, effect: str, formats: Collection[str]) -> Any:
    def add(check: Check) -> Check:
        name = check.__name__.replace("_", "-")
        assert name not in _RULES, f"two rules have the id {name}"
        subject = next(iter(get_type_hints(check).values()))
        _RULES[name] = Rule(name, severity, clause, effect, subject, formats, check)
        return check

    return add


def shall(clause: str, effect: str, formats: Collection[str] = ()) -> Callable[[Check], Check]:
    """Declare a rule whose breach is an error. Its parameter's type says what it is called on."""
    return _declare("error", clause, effect, formats)  # type: ignore[no-any-return]


def should(clause: str, effect: str, formats: Collection[str] = ()) -> Callable[[Check], Check]:
    """Declare a rule whose breach is a warning."""
    return _declare("warning", clause, effect, formats)  # type: ignore[no-any-return]


@cache
def all_rules() -> tuple[Rule, ...]:
    """Return every rule, by module and then in the order of the source."""
    for module in iter_modules(rules.__path__):
        import_module(f"{rules.__name__}.{module.name}")
    return tuple(sorted(_RULES.values(), key=lambda rule: rule.check.__module__))


@cache
def rules_for(subject: type, entry_format: str) -> tuple[Rule, ...]:
    """Return the rules about a class of subject, under a sample entry type from `known_formats`."""
    about = (rule for rule in all_rules() if issubclass(subject, rule.subject))
    return tuple(rule for rule in about if not rule.formats or entry_format in rule.formats)


@cache
def known_formats() -> frozenset[str]:
    """Return the sample entry types that some rule names."""
    return frozenset(name for rule in all_rules() for name in rule.formats)


def unequal(fields: Iterable[tuple[str, object, object]], source: str) -> Iterator[str]:
    """Yield a message for each field, given with its stated and true values, that is wrong."""
    for name, stated, true in fields:
        if stated != true:
            yield f"{name} is {stated}, and {source} has {true}"
