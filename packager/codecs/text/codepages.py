"""Guessing the code page of text that is not Unicode."""

from charset_normalizer import from_bytes


def likeliest(data: bytes, language: str = "") -> str:
    """Return the name of the encoding in which the bytes read best."""
    best = from_bytes(data).best()
    return best.encoding if best else "cp1252"
