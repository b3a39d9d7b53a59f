"""One page, picked from the PES packets of a teletext service. Clauses are those of EN 300 706."""

from collections.abc import Iterator
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.text.screen import BLANK, Cell, Change, Screen, display
from packager.codecs.text.styles import RunStyle
from packager.codecs.text.teletext.characters import LATIN, SUPPLEMENTARY, accented, primary_set
from packager.codecs.text.teletext.hamming import BAD, CHARACTERS, NIBBLES, triplet
from packager.diagnostics import Diagnostics

_REVERSED: Final = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_UNIT: Final = 44
_LAST_ROW: Final = 23
_COLOURS: Final = ["#" + "".join("ff" if n & bit else "00" for bit in (1, 2, 4)) for n in range(8)]
_BLACK, _WHITE = 0, 7
# The spacing attributes of 12.2.
_END_BOX, _START_BOX, _DOUBLE_HEIGHT, _DOUBLE_SIZE = 0x0A, 0x0B, 0x0D, 0x0F
_CONCEAL, _ESCAPE, _BLACK_BACKGROUND, _NEW_BACKGROUND = 0x18, 0x1B, 0x1C, 0x1D
#: Milliseconds after its header in which rows count as coming with it.
_TRANSMISSION: Final = 500


class PageDecoder:
    """Shows rows as they come, since the header that ends a page may be the next subtitle's."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.screen = Screen()
        self._diagnostics = diagnostics
        self._entry, self._position = b"", 0
        self.reset()

    def reset(self) -> None:
        """Forget the page, as a receiver does on another station."""
        self._rows: dict[int, bytes] = {}
        self._enhancements: dict[int, bytes] = {}  # packets X/26, by their designation codes
        self._designated: dict[int, tuple[int, int]] = {}  # G0 sets, from packets 28 and 29
        self._option = 0
        self._receiving = self._serial = self._boxed = self._inhibited = False

    def take(self, data: Buffer, entry: bytes, position: int = 0) -> Change | None:
        """Take a PES packet's payload. `entry` is the page's in the teletext descriptor."""
        if entry != self._entry:
            self._entry = entry
            self.reset()
        self._position = position
        began = changed = False
        for packet in _packets(bytes(data)):
            low, high = packet[:2].translate(NIBBLES)
            if BAD in (low, high):
                if self._receiving:
                    self._damage()
                continue
            ours, number = low & 7 == entry[3] & 7, low >> 3 | high << 1
            if number == 0 and (ours or self._serial):  # 7.2.1: a header ends the page before it
                self._receiving = ours and self._header(packet[2:10].translate(NIBBLES))
                began |= self._receiving
            elif ours and number == 29:
                self._designate(number, packet[2:])
            elif ours and self._receiving:
                self._store(number, packet[2:])
                changed = True
        if not (began or changed):
            return None
        return Change(display(self._cells(), _LAST_ROW, self.screen), 0 if began else _TRANSMISSION)

    def _damage(self) -> None:
        self._diagnostics.damage("teletext packets with errors", self._position)

    def _header(self, nibbles: bytes) -> bool:
        """9.3.1. Say whether the page is ours."""
        units, tens, _, erases, _, kind, control, mode = nibbles
        wanted = divmod(self._entry[4], 16)
        if (tens, units) != wanted:
            if tens in (wanted[0], BAD) and units in (wanted[1], BAD):
                self._damage()
            return False
        if erases & 8:  # C4. Where it is lost, the last subtitle had better go.
            self._rows, self._enhancements = {}, {}
            self._designated.pop(28, None)
        if kind != BAD:
            self._boxed = bool(kind & 0xC)  # C5 and C6
        if control != BAD:
            self._inhibited = bool(control & 8)  # C10
        if mode != BAD:
            self._serial = bool(mode & 1)  # C11, and then C12 to C14
            self._option = (mode & 2) << 1 | (mode & 4) >> 1 | mode >> 3
        return True

    def _store(self, number: int, data: bytes) -> None:
        if number <= _LAST_ROW:
            row = data.translate(CHARACTERS)
            if BAD in row:  # what was sent before stays
                self._damage()
                old = self._rows.get(number, b" " * len(row))
                row = bytes(a if b == BAD else b for a, b in zip(old, row, strict=True))
            self._rows[number] = row
        elif number == 26 and (code := NIBBLES[data[0]]) != BAD:
            self._enhancements[code] = data[1:]
        elif number == 28:
            self._designate(number, data)

    def _designate(self, number: int, data: bytes) -> None:
        """9.4.2 and 9.5.1: the default and the second G0 set of a page, or of a magazine."""
        first, second = triplet(data[1:4]), triplet(data[4:7])
        if NIBBLES[data[0]] not in (0, 4) or first is None or second is None:
            return
        if number == 29 or not first & 0xF:  # the function is that of a basic page
            self._designated[number] = (first >> 7 & 0x7F, first >> 14 | (second & 7) << 4)

    def _cells(self) -> dict[int, list[Cell]]:
        if self._inhibited or not self._rows:
            return {}
        default, second = self._designated.get(28) or self._designated.get(29) or (None, 0x7F)
        primary = primary_set(self._option, default, self._entry[:3].decode("latin-1").lower())
        if not primary:
            self._diagnostics.loss("teletext in Arabic or Hebrew script is left out")
            return {}
        sets = (primary, (second != 0x7F and primary_set(second & 7, second, "")) or primary)
        placed = dict(self._enhanced(primary))
        rows: dict[int, list[Cell]] = {}
        covered = 0  # by the lower half of the row above
        for number, row in sorted(self._rows.items()):
            if number != covered:
                over = {column: text for (at, column), text in placed.items() if at == number}
                rows[number] = list(_row(row, sets, over, self._boxed))
                covered = number + 1 if _DOUBLE_HEIGHT in row or _DOUBLE_SIZE in row else 0
        return rows

    def _enhanced(self, primary: str) -> Iterator[tuple[tuple[int, int], str]]:
        """12.3: yield the characters that packets X/26 put at a row and a column."""
        basic, row = LATIN if primary[0x21] == "A" else primary, 0  # with no national option
        for _, data in sorted(self._enhancements.items()):
            for bits in (triplet(data[at : at + 3]) for at in range(0, len(data), 3)):
                if bits is None:
                    self._damage()
                    continue
                address, mode, code = bits & 0x3F, bits >> 6 & 0x1F, (bits >> 11) - 0x20
                if address >= 40:
                    if mode == 0x1F:
                        return
                    row = (address - 40 or 24) if mode in (1, 4) else 0 if mode == 7 else row
                elif code < 0:
                    continue
                elif mode == 0x0F:
                    yield (row, address), SUPPLEMENTARY[code]
                elif mode in (0x09, 0x10):
                    yield (row, address), "@" if (mode, code) == (0x10, 0x0A) else basic[code]
                elif mode > 0x10:
                    yield (row, address), accented(basic[code], mode - 0x10)


def _packets(data: bytes) -> Iterator[bytes]:
    """EN 300 472 4.3: yield the address and the 40 bytes of each data unit that is teletext."""
    at = 1
    while at + 2 + _UNIT <= len(data):
        if data[at] in (2, 3) and data[at + 1] == _UNIT:
            yield data[at + 4 : at + 2 + _UNIT].translate(_REVERSED)
        at += 2 + data[at + 1]


def _row(row: bytes, sets: tuple[str, str], over: dict[int, str], boxed: bool) -> Iterator[Cell]:
    """On a page that is `boxed`, only what is in a box shows. Mosaics are left out."""
    colour, background, which = _WHITE, _BLACK, 0
    in_box = mosaic = concealed = False
    for column, code in enumerate(row):
        if code in (_BLACK_BACKGROUND, _NEW_BACKGROUND):
            background = colour if code == _NEW_BACKGROUND else _BLACK
        text = " " if code < 0x20 or (mosaic and code & 0x20) else sets[which][code - 0x20]
        style = RunStyle(
            colour=_COLOURS[colour] if colour != _WHITE or background else "",
            background=_COLOURS[background] if background else "",
        )
        yield BLANK if concealed or (boxed and not in_box) else (over.get(column, text), style)
        if code < 0x20 and not code & 8:
            colour, mosaic, concealed = code & 7, code > 7, False
        elif code in (_START_BOX, _END_BOX):
            in_box = code == _START_BOX
        concealed |= code == _CONCEAL
        which ^= code == _ESCAPE
