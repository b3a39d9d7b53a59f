"""Numbers and words as users write them, checked and made exact."""

from collections.abc import Collection, Iterable
from fractions import Fraction

from packager.errors import UsageError

Number = int | float | str | Fraction


def _exact(value: object) -> Fraction | None:
    """A float is read as the decimal that it prints as."""
    if isinstance(value, bool):
        return None
    text = str(value).strip().replace(":", "/")
    try:
        # A long exponent would make a number too large to compute with.
        return Fraction(text) if len(text.lower().partition("e")[2]) < 4 else None
    except (ValueError, ZeroDivisionError):
        return None


def as_seconds(value: object, name: str, *, zero: bool = False) -> Fraction:
    """Return a length of time."""
    seconds = _exact(value)
    seconds = seconds and seconds.limit_denominator(1_000_000_000)
    if seconds is None or seconds < 0 or not (seconds or zero):
        least = "0 or more" if zero else "more than 0"
        raise UsageError(f"{name} must be a number of seconds, {least}, not {value!r}")
    return seconds


def as_delay(value: object) -> Fraction:
    """Return a shift in time, either way."""
    seconds = None if ":" in str(value) else _exact(value)
    if seconds is None or abs(seconds) > 3600:
        raise UsageError(
            f"the delay must be seconds, 3600 at most, such as 0.5 or -1024/48000, not {value!r}"
        )
    return seconds.limit_denominator(1_000_000_000)


def as_time(value: object, name: str) -> Fraction:
    """Return a place in a title, given as seconds, MM:SS or HH:MM:SS."""
    *whole, last = str(value).strip().split(":")
    seconds = _exact(last)
    if seconds is None or seconds < 0 or len(whole) > 2 or not all(map(str.isdecimal, whole)):
        raise UsageError(f"{name} takes times such as 90, 1:30.5 or 0:01:30, not {value!r}")
    minutes = sum(int(part) * 60**place for place, part in enumerate(reversed(whole)))
    return 60 * minutes + seconds.limit_denominator(1_000_000_000)


def as_frame_rate(value: object) -> Fraction:
    """Return a frame rate. 29.97 and its like stand for the exact NTSC rates."""
    rate = _exact(value)
    if rate is None or not Fraction(1, 3600) <= rate <= 10_000:
        raise UsageError(
            f"the frame rate must be a positive number such as 25, 29.97 or 30000/1001, "
            f"not {value!r}"
        )
    ntsc = Fraction(round(rate * Fraction(1001, 1000)) * 1000, 1001)
    rounded = rate.denominator > 1 and not {"/", ":"} & set(str(value))
    # At low rates the tolerance would take in numbers that are meant as they stand.
    if rounded and rate > 5 and abs(rate - ntsc) < Fraction(1, 200):
        return ntsc
    return rate.limit_denominator(100_000)


def check_names(names: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse a name that is not known, and suggest the one that was probably meant."""
    for name in names:
        if name not in known:
            from difflib import get_close_matches

            sure = get_close_matches(name.lower(), list(known), 1, 0.8)
            close = " or ".join(map(repr, sure or get_close_matches(name.lower(), list(known), 2)))
            hint = f"did you mean {close}?" if close else f"choose from {', '.join(known)}"
            raise UsageError(f"unknown {what} {name!r}; {hint}")


def as_text(value: object, name: str) -> str:
    """Refuse what is not a string."""
    if not isinstance(value, str):
        raise UsageError(f"{name} must be a string, not {value!r}")
    return value


def as_choice(value: object, name: str, words: Collection[str]) -> str:
    """Return one of some words."""
    check_names([word := as_text(value, name)], words, name)
    return word


def as_words(value: object, name: str) -> tuple[str, ...]:
    """Return the value of an option that takes a string, or a list of them."""
    words = [value] if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise UsageError(f"{name} must be a string or a list of strings")
    return tuple(word for word in words if word)


def as_bitrate(value: object) -> int:
    """Return bits in a second, from a number that may end in k or M."""
    text = str(value).strip()
    scale = {"k": 10**3, "m": 10**6}.get(text[-1:].lower(), 1)
    number = _exact(text[:-1] if scale > 1 else value)
    if number is None or not 1 <= number * scale < 1 << 32:
        raise UsageError(f"a bitrate must be a number such as 128000, 128k or 4.5M, not {value!r}")
    return round(number * scale)
