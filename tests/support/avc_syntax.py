"""Writes tiny H.264 streams. Macroblocks are I_PCM, so FFmpeg shows which picture is which."""

from dataclasses import dataclass

from tests.support.bits import Bits, escape

DELIMITER = b"\x09\xf0"
_SLICE_TYPES = {"P": 0, "B": 1, "I": 2}
_PCM = {"P": 30, "B": 48, "I": 25}


def annexb(units):
    return b"".join(b"\0\0\0\1" + unit for unit in units)


def prefixed(units, width=4):
    return b"".join(len(unit).to_bytes(width) + unit for unit in units)


def sei(*messages):
    """Make an SEI NAL unit from (type, payload) pairs."""
    body = b"".join(
        bytes([kind]) + b"\xff" * (len(data) // 255) + bytes([len(data) % 255]) + data
        for kind, data in messages
    )
    return b"\x06" + escape(body + b"\x80")


def recovery_point(frames=0):
    return sei((6, Bits().ue(frames).flag(1, 0).u(2, 0).flag(1).bytes()))


@dataclass
class Syntax:
    """One SPS and one PPS, and the slices that go with them."""

    profile: int = 77
    constraints: int = 0
    level: int = 30
    sps_id: int = 0
    pps_id: int = 0
    width: int = 1  # in macroblocks
    rows: int = 1  # in map units
    fields: bool = False
    frame_num_bits: int = 4
    order_type: int = 0
    cycle: tuple = (4,)
    gaps: bool = False
    reorder: int | None = 2
    pic_struct: bool = False
    hrd: bool = False
    colour: tuple | None = None
    aspect: tuple | None = None
    qp: int = 0
    redundancy: bool = False
    groups: Bits | None = None  # from num_slice_groups_minus1 to the end of the map
    pcm: bool = True  # without macroblocks, slices are a few bytes long and cannot be decoded

    def sets(self):
        return [self.sps(), self.pps()]

    def sps(self):
        return b"\x67" + self.sequence_data().rbsp()

    def sequence_data(self):
        bits = Bits().u(8, self.profile).u(8, self.constraints).u(8, self.level).ue(self.sps_id)
        if self.profile not in (66, 77, 88):
            bits.ue(1, 0, 0).flag(0, 0)
        bits.ue(self.frame_num_bits - 4, self.order_type)
        if self.order_type == 0:
            bits.ue(1)  # five bits of pic_order_cnt_lsb
        elif self.order_type == 1:
            bits.flag(0).se(-2, 1).ue(len(self.cycle)).se(*self.cycle)
        bits.ue(3).flag(self.gaps).ue(self.width - 1, self.rows - 1).flag(not self.fields)
        if self.fields:
            bits.flag(0)
        bits.flag(1, 0, 1)  # direct_8x8_inference, no cropping, VUI
        self._vui(bits)
        return bits

    def _vui(self, bits):
        bits.flag(self.aspect)
        if self.aspect:
            bits.u(8, 255).u(16, self.aspect[0]).u(16, self.aspect[1])
        bits.flag(0, self.colour)
        if self.colour:
            bits.u(3, 5).flag(self.colour[3], 1).u(24, int.from_bytes(bytes(self.colour[:3])))
        bits.flag(0, 1).u(32, 1).u(32, 50).flag(1, self.hrd)
        if self.hrd:  # delays of 7 and 6 bits
            bits.ue(0).u(8, 0).ue(99, 99).flag(0).u(5, 9).u(5, 6).u(5, 5).u(5, 0)
        bits.flag(0).u(self.hrd, 0).flag(self.pic_struct, self.reorder is not None)
        if self.reorder is not None:
            bits.flag(1).ue(0, 0, 9, 9, self.reorder, 4)

    def pps(self):
        bits = Bits().ue(self.pps_id, self.sps_id).flag(0, 1)
        bits.text += (self.groups or Bits().ue(0)).text
        bits.ue(0, 0).flag(0).u(2, 0).se(self.qp, 0, 0).flag(0, 0, self.redundancy)
        return b"\x68" + bits.rbsp()

    def slice(
        self, kind, frame_num=0, order=0, *, field=None, first_mb=0, redundant=0, bottom=0,
        reset=False, shade=128, partition=False, cycle=(0, 0), idr_id=0,
    ):  # fmt: skip
        """`kind` is IDR, I, P or B, in lower case for a non-reference picture."""
        idr, reference, kind = kind == "IDR", kind.isupper(), kind[0].upper()
        bits = Bits().ue(first_mb, _SLICE_TYPES[kind], self.pps_id)
        bits.u(self.frame_num_bits, frame_num % (1 << self.frame_num_bits))
        if self.fields:
            bits.flag(*([1, field == "bottom"] if field else [0]))
        if idr:
            bits.ue(idr_id)
        if self.order_type == 0:
            bits.u(5, order % 32)
        elif self.order_type == 1:
            bits.se(order)
        if self.order_type < 2 and not field:
            bits.se(bottom)
        if self.redundancy:
            bits.ue(redundant)
        bits.u({"I": 0, "P": 2, "B": 4}[kind], 0)  # no overrides or list modifications
        if idr:
            bits.flag(0, 0)
        elif reference:
            bits.flag(reset).ue(*([5, 0] if reset else []))
        bits.se(0).u(*cycle)
        for _ in range(self.pcm * self.width * self.rows * (1 + (self.fields and not field))):
            bits.ue(*([] if kind == "I" else [0]), _PCM[kind]).align()
            bits.text += f"{shade:08b}" * 384
        return bytes([0x60 * reference | (5 if idr else 2 if partition else 1)]) + bits.rbsp()

    def gop(self, count):
        """Return the slices of an IDR picture and the P pictures after it."""
        return [self.slice("P" if n else "IDR", n, 2 * n, shade=16 + n % 200) for n in range(count)]
