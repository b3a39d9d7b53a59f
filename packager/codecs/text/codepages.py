"""Guessing the code page of text that is not Unicode.

charset-normalizer tells scripts apart, but a subtitle file has too few accents for it to tell the
Latin code pages from each other. For those, the accents must all belong to one language.
"""

import re
from typing import Final

# Code pages, the languages written in them, and the accented letters of those. Commonest first.
_LATIN: Final = (
    ("cp1252", "fr fra fre", "àâçéèêëîïôùûüœ"),
    ("cp1252", "de deu ger", "äöüßé"),
    ("cp1252", "es spa ca cat gl glg", "áéíñóúüçàï"),
    ("cp1252", "pt por", "áàâãçéêíóôõú"),
    ("cp1252", "it ita", "àèéìòù"),
    ("cp1252", "en eng nl nld dut", "éèëïöüáó"),
    ("cp1252", "sv swe fi fin et est", "åäöéõüšž"),
    ("cp1252", "da dan no nor nb nob", "åæøé"),
    ("cp1250", "pl pol", "ąćęłńóśźż"),
    ("cp1250", "cs ces cze", "áčďéěíňóřšťúůýž"),
    ("cp1250", "sk slk slo", "áäčďéíĺľňóôŕšťúýž"),
    ("cp1250", "hu hun", "áéíóöőúüű"),
    ("cp1250", "hr hrv sl slv bs bos sr srp", "čćđšž"),
    ("cp1250", "ro ron rum", "ăâîşţ"),
    ("cp1254", "tr tur", "çğ\u0131İöşüâî"),
    ("cp1252", "is isl ice", "áðéíóúýþæö"),
    ("cp1257", "lt lit", "ąčęėįšųūž"),
    ("cp1257", "lv lav", "āčēģīķļņšūž"),
    ("iso8859-2", "pl pol", "ąćęłńóśźż"),
    ("iso8859-2", "cs ces cze", "áčďéěíňóřšťúůýž"),
)
_OTHERS: Final = {
    "cp1251": "ru rus uk ukr bg bul be bel mk mkd mac sr srp",
    "cp1253": "el ell gre",
    "cp1255": "he heb",
    "cp1256": "ar ara fa fas per ur urd",
    "cp874": "th tha",
    "cp932": "ja jpn",
    "cp949": "ko kor",
    "gb18030": "zh zho chi",
    "cp950": "zh zho chi",
    "cp1258": "vi vie",
    "koi8-r": "ru rus",
}
_PUNCTUATION: Final = "\xa0«»\u2018\u2019\u201a“”„…\u2013—€£°©®™·•"
_WORD: Final = re.compile(rb"[A-Za-z\x80-\xff]+")
_SAMPLE: Final = 1 << 16


def likeliest(data: bytes, language: str = "") -> str:
    """Return the name of the encoding in which the bytes read best."""
    lines = b"\n".join(line for line in data.splitlines() if not line.isascii())
    sample = lines if len(lines) <= _SAMPLE else lines[:_SAMPLE].rpartition(b" ")[0]
    words = b" ".join(word for word in _WORD.findall(sample) if not word.isascii())
    code = language.lower().partition("-")[0]
    latin = [row for row in _LATIN if code in row[1].split()]
    others = [name for name, codes in _OTHERS.items() if code in codes.split()]
    # Accents seldom come three in a row, and the letters of other scripts seldom do not.
    clustered = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", words)))
    if (others and not latin) or 2 * clustered > len(re.findall(rb"[\x80-\xff]", words)):
        name = _other_script(sample, others or list(_OTHERS))
        if name or others:
            return name or others[0]
    return min((*latin, *_LATIN), key=lambda row: _strangers(words, row[0], row[2]))[0]


def _strangers(words: bytes, name: str, letters: str) -> int:
    """Count the characters that a language would not have."""
    text = words.decode(name, "replace")
    text = re.sub(r"(?<!\w)[¿¡]|(?<!\w\w)[ºª](?!\w)", "", text)
    known = letters + letters.upper() + _PUNCTUATION
    return sum(not char.isascii() and char not in known for char in text)


def _other_script(sample: bytes, names: list[str]) -> str | None:
    from charset_normalizer import from_bytes

    # In Thai these bytes are two obsolete letters. In Chinese and Korean they begin punctuation.
    if len(names) > 1 and re.search(rb"[\xa3\xa5]", sample):
        names = [name for name in names if name != "cp874"]
    # Markup and times would pass for English.
    text = re.sub(rb"(?<![\x80-\xff])[!-~]{2,}", b"", sample)
    best = from_bytes(text, cp_isolation=names, preemptive_behaviour=False).best()
    return best.encoding if best else None
