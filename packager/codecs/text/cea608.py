"""One channel of CEA-608 captions, as 47 CFR 79.101 has a receiver show it.

FFmpeg's decoder cannot tell CC1 from CC2, nor CC3 from CC4.
"""

from typing import Final

from packager.codecs.text.screen import BLANK, Cell, Change, Screen, display
from packager.codecs.text.styles import RunStyle
from packager.diagnostics import Diagnostics

_BASIC: Final = dict(zip(b"'*\\^_`{|}~\x7f", "'áéíóúç÷Ññ█", strict=True))
_SPECIAL: Final = "®°½¿™¢£♪à èâêîôû"
_EXTENDED: Final = {
    0x12: "ÁÉÓÚÜü‘¡*’—©℠•“”ÀÂÇÈÊËëÎÏïÔÙùÛ«»",  # noqa: RUF001
    0x13: "ÃãÍÌìÒòÕõ{}\\^_|~ÄäÖöß¥¤¦ÅåØø┌┐└┘",
}
_COLOURS: Final = ("", "#00ff00", "#0000ff", "#00ffff", "#ff0000", "#ffff00", "#ff00ff")
#: By the low bits of a preamble address code's first byte, and bit 5 of its second.
_ROWS: Final = (11, 11, 1, 2, 3, 4, 12, 13, 14, 15, 5, 6, 7, 8, 9, 10)
_LAST_ROW: Final = 15
#: A row has 32 columns, but some encoders write on.
_COLUMNS: Final = 64
#: Milliseconds for which typed characters join the cue that began their row, or scrolled for it.
_TYPING, _SCROLLING = 2000, 250
#: Pairs of padding that may come between a control code and its repetition.
_MOST_PADDING: Final = 2

# The miscellaneous control codes.
_RCL, _BS, _DER, _RU2, _RU4, _FON, _RDC = 0x20, 0x21, 0x24, 0x25, 0x27, 0x28, 0x29
_TR, _RTD, _EDM, _CR, _ENM, _EOC = 0x2A, 0x2B, 0x2C, 0x2D, 0x2E, 0x2F

Memory = dict[int, list[Cell]]


class CaptionDecoder:
    """Takes the cc_data of pictures in display order."""

    def __init__(self, channel: str, diagnostics: Diagnostics) -> None:
        """`channel` is CC1 to CC4."""
        self.channel = channel
        self.screen = Screen()
        self._diagnostics = diagnostics
        self._field, self._data_channel = divmod(int(channel[2]) - 1, 2)
        self.reset()

    def reset(self) -> None:
        """Forget all, as a receiver does on another station."""
        self._shown: Memory = {}
        self._hidden: Memory = {}
        self._mode = _RCL  # or _RDC, or _RU2 to _RU4
        self._knows_mode = False
        self._row, self._column, self._style = _LAST_ROW, 0, RunStyle()
        self._selected = False  # the characters of the field are for this data channel
        self._text_mode = False  # they are its text service, and not captions
        self._control, self._padding = (0, 0), 0
        self._typed = self._was_typing = self._redrawn = False

    def take(self, triplets: bytes, time: int) -> None:
        """Take the cc_data triplets of the picture that is shown at a time."""
        for at in range(0, len(triplets) - 2, 3):
            if triplets[at] & 7 == 4 | self._field:  # cc_valid, and cc_type
                self._pair(triplets[at + 1], triplets[at + 2])
        if self._typed or self._redrawn:
            rolls = _RU2 <= self._mode <= _RU4
            settings = "position:10% align:start" * rolls
            shown = display(self._shown, _LAST_ROW, self.screen, settings)
            completes = _TYPING if self._was_typing else _SCROLLING * rolls
            self.screen.show(time, Change(shown, 0 if self._redrawn else completes))
            self._was_typing, self._typed, self._redrawn = self._typed, False, False

    def _pair(self, one: int, two: int) -> None:
        first, second = one & 0x7F, two & 0x7F
        if not first and not second:
            self._padding += 1
            return
        repeats = (first, second) == self._control and self._padding <= _MOST_PADDING
        self._control, self._padding = (0, 0), 0
        if 0x10 <= first < 0x20:  # these are sent twice, so that one may be lost
            if one.bit_count() & two.bit_count() & 1 and second >= 0x20 and not repeats:
                self._control = (first, second)
                self._selected = first >> 3 & 1 == self._data_channel
                if self._selected:
                    self._command(first & 0x17, second)
        elif 0 < first < 0x10 and self._field:  # extended data services
            self._selected = False
        elif self._selected and not self._text_mode:
            for byte in (one, two):
                if (code := byte & 0x7F) >= 0x20:
                    if not byte.bit_count() & 1:
                        code = 0x7F
                        self._diagnostics.loss(f"the captions {self.channel} have parity errors")
                    self._write(_BASIC.get(code, chr(code)))

    def _command(self, first: int, second: int) -> None:
        if first in (0x14, 0x15) and second < 0x30:
            self._miscellaneous(second)
        elif self._text_mode:
            return
        elif second >= 0x40:
            self._address(_ROWS[(first & 7) << 1 | second >> 5 & 1], second & 0x1F)
        elif first == 0x11 and second < 0x30:  # a mid-row code takes a column
            self._write(" ")
            self._style = _styled(second, self._style.colour)
        elif first == 0x11:
            self._write(_SPECIAL[second - 0x30])
        elif first in _EXTENDED:  # it replaces the character that older receivers show
            self._column = max(self._column - 1, 0)
            self._write(_EXTENDED[first][second - 0x20])
        elif first == 0x17 and 0x21 <= second <= 0x23:
            self._column = min(self._column + second - 0x20, _COLUMNS - 1)

    def _miscellaneous(self, code: int) -> None:
        if code == _CR and not (self._knows_mode or self._text_mode):  # only roll-up has it
            self._mode, self._shown, self._hidden = _RU2, self._hidden, {}
        self._knows_mode |= code in (_RCL, _RDC, _CR, _EOC) or _RU2 <= code <= _RU4
        rolls = _RU2 <= self._mode <= _RU4
        if code in (_RCL, _RDC):
            self._mode, self._text_mode = code, False
        elif _RU2 <= code <= _RU4:
            if not rolls:
                self._hidden, self._row, self._column, self._style = {}, _LAST_ROW, 0, RunStyle()
                self._show({})
            self._mode, self._text_mode = code, False
            self._roll(self._row, 0)
        elif code in (_TR, _RTD):
            self._text_mode = True
        elif code == _EDM:
            self._show({})
        elif code == _ENM:
            self._hidden = {}
        elif code == _EOC:
            loaded, self._hidden = self._hidden, self._shown
            self._mode, self._text_mode, self._shown, self._redrawn = _RCL, False, loaded, True
        elif self._text_mode:
            return
        elif code == _CR and rolls:
            self._roll(self._row, 1)
            self._column, self._style = 0, RunStyle()
        elif code == _BS and self._column:
            self._column -= 1
            self._cells()[self._column] = BLANK
        elif code == _DER:
            self._cells()[self._column :] = [BLANK] * (_COLUMNS - self._column)
            self._redrawn |= self._mode != _RCL
        elif code == _FON:
            self._write(" ")

    def _address(self, row: int, attributes: int) -> None:
        if _RU2 <= self._mode <= _RU4:
            self._roll(row, 0)
        else:
            self._row, self._was_typing = row, False
        indents = attributes & 0x10
        self._column = 2 * (attributes & 0xE) if indents else 0
        self._style = _styled(attributes & 1 if indents else attributes, "")

    def _roll(self, base: int, by: int) -> None:
        """Move the window to end at a row, and scroll what it holds."""
        depth = self._mode - _RU2 + 2
        base = max(base, depth)
        moved = {row + base - self._row - by: cells for row, cells in self._shown.items()}
        self._row = base
        self._show({row: cells for row, cells in moved.items() if 0 <= base - row < depth})

    def _show(self, memory: Memory) -> None:
        self._redrawn |= memory != self._shown
        self._shown = memory

    def _cells(self) -> list[Cell]:
        """Return the cursor's row, in order to change it."""
        self._typed |= self._mode != _RCL
        memory = self._hidden if self._mode == _RCL else self._shown
        return memory.setdefault(self._row, [BLANK] * _COLUMNS)

    def _write(self, character: str) -> None:
        self._cells()[self._column] = (character, self._style)
        self._column = min(self._column + 1, _COLUMNS - 1)


def _styled(code: int, colour: str) -> RunStyle:
    """Italics keep the colour, and a colour ends them."""
    index, underline = code >> 1 & 7, bool(code & 1)
    if index == 7:
        return RunStyle(italic=True, underline=underline, colour=colour)
    return RunStyle(underline=underline, colour=_COLOURS[index])
