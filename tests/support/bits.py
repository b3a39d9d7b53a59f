"""A bit writer for making streams that no encoder here will make."""

import re


class Bits:
    """Collects syntax elements. Each method returns the writer, so that calls chain."""

    def __init__(self):
        self.text = ""

    def u(self, width, value):
        assert 0 <= value < 1 << width
        self.text += f"{int(value):0{int(width)}b}" if width else ""
        return self

    def flag(self, *values):
        self.text += "".join("01"[bool(value)] for value in values)
        return self

    def ue(self, *values):
        for value in values:
            self.u(2 * (value + 1).bit_length() - 1, value + 1)
        return self

    def se(self, *values):
        return self.ue(*(2 * value - 1 if value > 0 else -2 * value for value in values))

    def align(self):
        return self.u(-len(self.text) % 8, 0)

    def bytes(self):
        self.align()
        return int(self.text or "0", 2).to_bytes(len(self.text) // 8)

    def rbsp(self):
        """End with rbsp_trailing_bits, and add emulation prevention."""
        return escape(self.flag(1).bytes())


def escape(data):
    return re.sub(rb"\x00\x00(?=[\x00-\x03])", b"\0\0\3", data)
