"""The character sets of teletext (EN 300 706 15). Each string begins at code 0x20."""

# ruff: noqa: RUF001

import unicodedata
from typing import Final

LATIN: Final = "".join(map(chr, range(0x20, 0x7F))) + "■"
#: The Latin G2 set. Its column 4 has the diacritical marks.
SUPPLEMENTARY: Final = (
    " ¡¢£$¥#§¤‘“«←↑→↓°±²³×µ¶·÷’”»¼½¾¿ ˋˊˆ˜ˉ˘˙¨.˚ˏˍ˝˛ˇ"
    "—¹®©™♪₠‰α   ⅛⅜⅝⅞ΩÆÐªĦ ĲĿŁØŒºÞŦŊŉĸæđðħıĳŀłøœßþŧŋ■"
)
_MARKS: Final = (
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u0323\u030a\u0327\u0332\u030b\u0328\u030c"
)


def _national(option: str) -> str:
    return LATIN.translate(str.maketrans("#$@[\\]^_`{|}~", option))


def _cyrillic(signs: str, letters: str) -> str:
    return signs + LATIN[7:32] + letters + letters[:-1].lower() + "■"


_ENGLISH: Final = _national("£$@←½→↑#—¼‖¾÷")
_GERMAN: Final = _national("#$§ÄÖÜ^_°äöüß")
_SWEDISH: Final = _national("#¤ÉÄÖÅÜ_éäöåü")
_ITALIAN: Final = _national("£$é°ç→↑#ùàòèì")
_FRENCH: Final = _national("éïàëêùî#èâôûç")
_SPANISH: Final = _national("ç$¡áéíóú¿üñèà")
_CZECH: Final = _national("#ůčťžýířéáěúš")
_TURKISH: Final = _national("₺ğİŞÖÇÜĞışöçü")
_WESTERN: Final = (_ENGLISH, _GERMAN, _SWEDISH, _ITALIAN, _FRENCH, _SPANISH, _CZECH, LATIN)

#: Table 32, by a region's four bits and the three of a national option. "" is one that we lack.
_SETS: Final = {
    **dict(enumerate(_WESTERN)),
    0x08: _national("#ńąŻŚŁćóężśłź"),
    0x16: _TURKISH,
    0x1D: _national("#ËČĆŽĐŠëčćžđš"),
    0x1F: _national("#¤ŢÂŞĂÎıţâşăî"),
    0x20: _cyrillic(' !"#$%&', "ЧАБЦДЕФГХИЈКЛМНОПЌРСТУВЃЉЊЗЋЖЂШЏ"),
    0x22: _national("#õŠÄÖŽÜÕšäöžü"),
    0x23: _national("#$ŠėęŽčūšąųžį"),
    0x24: _cyrillic(' !"#$%ы', "ЮАБЦДЕФГХИЙКЛМНОПЯРСТУЖВЬЪЗШЭЩЧЫ"),
    0x25: _cyrillic(' !"#$%ї', "ЮАБЦДЕФГХИЙКЛМНОПЯРСТУЖВЬІЗШЄЩЧЇ"),
    0x36: _TURKISH,
    0x37: LATIN[:28] + "«=»?ΐΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡʹΣΤΥΦΧΨΩΪΫάέήίΰαβγδεζηθικλμνξοπρςστυφχψωϊϋόύώ■",
    0x47: "",  # Arabic
    0x55: "",  # Hebrew
    0x57: "",  # Arabic
}
#: A receiver is made for its region. Where a page names none, its language stands for that.
_LANGUAGES: Final = {
    0x08: "pol",
    0x16: "tur",
    0x1D: "hrv scr slv srp scc bos",
    0x1F: "ron rum",
    0x20: "srp scc mkd mac",
    0x22: "est",
    0x23: "lav lit",
    0x24: "rus bul",
    0x25: "ukr",
    0x37: "ell gre",
    0x55: "heb",
    0x57: "ara",
}


def primary_set(option: int, designated: int | None, language: str) -> str:
    """Return the G0 set for a header's national option, and any code from X/28 or M/29."""
    if designated is not None:
        return _SETS.get(designated & ~7 | option, _WESTERN[option])
    own = (code for code, names in _LANGUAGES.items() if language in names.split())
    return _SETS[next((code for code in own if code & 7 == option), option)]


def accented(letter: str, mark: int) -> str:
    """Return a letter with one of the diacritical marks 1 to 15."""
    return unicodedata.normalize("NFC", letter + _MARKS[mark - 1])
