"""VVC headers with no picture data, for what the conformance streams do not show."""

from tests.support.bits import Bits

TRAIL, STSA, RADL, RASL, IDR_W_RADL, IDR, CRA, GDR = 0, 1, 2, 3, 7, 8, 9, 10


def nal(kind, bits, level=0, layer=0):
    return bytes([layer, kind << 3 | level + 1]) + bits.rbsp()


def sps(*, size=(64, 64), crop=0, level=51, tick=None, fields=False, vui=None, sub_profiles=()):
    """Main 10 with two sub-layers, LMCS, and order counts of four bits."""
    bits = Bits().u(8, 0).u(3, 1).u(2, 1).u(2, 0).flag(1)
    bits.u(7, 1).flag(0).u(8, level).flag(1, 0, 0).align().flag(0).align().u(8, len(sub_profiles))
    for each in sub_profiles:
        bits.u(32, each)
    bits.flag(1, 0).ue(*size).flag(1).ue(0, 0, 0, crop).flag(0).ue(2).flag(0, 0)
    bits.u(4, 0).flag(0).u(4, 0).flag(0).ue(4, 2, 0)  # order counts and the picture buffer
    bits.ue(0).flag(0).ue(0, 0).flag(0).ue(0, 0).flag(0, 0, 0, 0, 1).se(0).ue(0, 0, 0)
    bits.flag(0, 0, 1, 0, 0, 0, 0, 1).ue(0)  # filters and reference lists
    bits.u(7, 0).ue(5).u(4, 0).ue(0).u(13, 0).flag(tick is not None)
    if tick:
        bits.u(32, tick[0]).u(32, tick[1]).flag(0, 0, 0, 1).ue(0)
    bits.flag(fields, vui is not None)
    if vui:
        bits.ue(len(vui) - 1).align().u(8 * len(vui), int.from_bytes(vui))
    return nal(15, bits.flag(0))


def vui(aspect, colour):
    bits = Bits().flag(1, 0, 0, 0, 1, 1).u(8, 255).u(16, aspect[0]).u(16, aspect[1]).flag(0, 1)
    return bits.u(8, colour[0]).u(8, colour[1]).u(8, colour[2]).flag(colour[3], 0, 1).bytes()


def pps(size=(64, 64), qp=0):
    bits = Bits().u(11, 0).ue(*size).flag(0, 0, 0, 1, 0, 0).ue(0, 0).u(4, 0).se(qp)
    return nal(16, bits.u(6, 0))


def aps(tag, *, suffix=False, level=0):
    """An LMCS set with the id 0, told from others by `tag`."""
    return nal(17 + suffix, Bits().u(3, 1).u(5, 0).flag(0).ue(tag, 0, 0).u(17 - tag, 0), level)


def sei(kind, payload):
    return nal(
        23, Bits().u(8, kind).u(8, len(payload)).u(8 * len(payload), int.from_bytes(payload))
    )


def picture(kind, order, *, uses=0, level=0, lmcs=False, unreferenced=False, recovery=0):
    """One slice. It is predicted from the picture `uses` order counts before it, if any."""
    bits = Bits().flag(1, kind >= IDR_W_RADL, unreferenced)
    if kind >= IDR_W_RADL:
        bits.flag(kind == GDR)
    bits.flag(*([1, 0] if uses else [0])).ue(0).u(4, order % 16)
    if kind == GDR:
        bits.ue(recovery)
    bits.flag(lmcs).u(3 * lmcs, 0)
    if uses:
        bits.flag(0).ue(1)
    bits.u(kind >= IDR_W_RADL, 0)
    if kind not in (IDR_W_RADL, IDR):
        (bits.ue(1, abs(uses) - 1).flag(uses > 0) if uses else bits.ue(0)).ue(0)
    return nal(kind, bits.se(0).flag(1).align().u(16, 0xABCD), level)
