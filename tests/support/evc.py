"""EVC and LCEVC streams with true headers and made-up picture data, and ways to parse them."""

import random

from packager import codecs
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from tests.support.bits import Bits, escape

B, P, INTRA = 0, 1, 2
NON_IDR, IDR, SPS, PPS, APS, FILLER, SEI = 0, 1, 24, 25, 26, 27, 28


def nal(kind, payload, level=0):
    return Bits().u(7, kind + 1).u(3, level).u(6, 0).bytes() + payload


def sps(sub_gop=0, main=False, size=(64, 48), level=60, crop=(), vui=None, chroma=1):
    """Baseline counts by sub-GOP. Main has ALF, DRA, lists and a count of 4 bits."""
    bits = Bits().ue(0).u(8, main).u(8, level).u(32, 0x1FFFFF * main).u(32, 0)
    bits.ue(chroma, *size, 2, 2).u(7, 0).flag(main, 0, main, main, 0, main)
    if main:
        bits.ue(0, 4).flag(0, 1).ue(0)
    else:
        bits.ue(sub_gop).ue(*[0] * (not sub_gop)).ue(2)
    bits.flag(crop).ue(*crop).flag(*[0] * bool(chroma)).flag(vui)
    bits.text += vui.text if vui else ""
    return nal(SPS, bits.bytes())


def hdr_vui():
    """Pixels of 4:3, BT.2100 PQ, 50 pictures a second, HRD parameters, and reordering by 2."""
    bits = Bits().flag(1).u(8, 14).flag(0, 1).u(3, 5).flag(0, 1).u(8, 9).u(8, 16).u(8, 9)
    bits.flag(0, 0, 0, 1).u(32, 1).u(32, 50).flag(1)
    bits.flag(1).ue(0).u(8, 0).ue(900, 900).flag(0).u(20, 0).flag(0, 0, 0)
    return bits.flag(1, 1).ue(0, 0, 9, 9, 2, 4)


def pps(tiles=1, dra=None, variant=0):
    bits = Bits().ue(0, 0, 0, 0, variant).flag(0, tiles == 1)
    if tiles > 1:
        bits.ue(tiles - 1, 0).flag(1, 0).ue(7)
    bits.ue(3).flag(0, dra is not None)
    if dra is not None:
        bits.u(5, dra)
    return nal(PPS, bits.flag(0, 0, 0).bytes())


def aps(identifier, dra=False, level=0):
    return nal(APS, bytes([identifier << 3 | dra, 0x55]), level)


def picture(kind=NON_IDR, level=0, slice_type=B, order=None, refers=(), keeps=(), **more):
    """One slice. With an `order`, it is of a Main stream, and its references are counts."""
    bits = Bits().ue(0)
    if "tile" in more:
        bits.flag(1).u(4, more["tile"])
    bits.ue(INTRA if kind == IDR else slice_type).flag(*[0] * kind)
    if order is not None:
        bits.flag("alf" in more)
        if "alf" in more:
            bits.u(5, more["alf"]).u(3, 0)
    if order is not None and kind == NON_IDR:
        bits.u(4, order % 16)
        for _ in range(2):
            bits.ue(len(refers) + len(keeps))
            last = order
            for other in (*refers, *keeps):
                bits.ue(abs(last - other)).flag(other > last)
                last = other
        if slice_type != INTRA:
            bits.flag(1).ue(*[max(len(refers) - 1, 0)] * (2 - slice_type))
    return nal(kind, bits.bytes() + b"\0\0\3\0\0\1 picture data", level)


def raw(units):
    return b"".join(len(unit).to_bytes(4) + unit for unit in units)


def split(data):
    found = []
    while data:
        end = 4 + int.from_bytes(data[:4])
        found.append(data[4:end])
        data = data[end:]
    return found


def block(kind, payload):
    size = len(payload)
    assert size < 128
    return (bytes([size << 5 | kind]) if size < 6 else bytes([0xE0 | kind, size])) + payload


def lcevc_config(size=(192, 128), level=1, profile=0, window=()):
    sequence = Bits().u(4, profile).u(4, level).u(2, 1).flag(window).u(5, 0).bytes()
    bits = Bits().flag(1).u(6, 63).flag(1).u(2, 1).u(2, 0).u(2, 1).flag(1, 0, 0, 1)
    bits.u(3, 2).flag(0).u(4, 2).u(6, 0).u(8, 0x10).u(8, 48).u(16, size[0]).u(16, size[1])
    return block(0, sequence + bytes(window)) + block(1, bits.bytes())


def lcevc(number=0, config=None):
    """A picture that can be told by its number. With a `config`, even b"", it is an IDR picture."""
    body = (config or b"") + block(2, b"\x80") + block(3, b"\0\0\1" + b"%05d" % number)
    return (b"\x79\xff" if config is None else b"\x7b\xff") + escape(body + b"\x80")


def enhancement(count, period, config=None):
    config = config or lcevc_config()
    return [lcevc(n, None if n % period else config) for n in range(count)]


def annexb(units):
    return b"".join(b"\0\0\0\1" + unit for unit in units)


def new_parser(codec, strict=False, **options):
    return codecs.require(codec).parser()(ParserOptions(**options), Diagnostics(strict=strict))


def parse(data, codec="evc", step=1 << 30, **options):
    """Return the samples and the warnings."""
    parser = new_parser(codec, **options)
    samples = [s for at in range(0, len(data), step) for s in parser.feed(data[at : at + step])]
    samples += parser.flush()
    parser.diagnostics.report()
    return samples, parser.diagnostics.messages


def units(sample):
    return split(b"".join(sample.parts))


def groups(sample):
    return {group.entry.kind: group for group in sample.groups}


def summary(samples):
    return [(units(s), s.flags, s.order, s.sap, sorted(groups(s))) for s in samples]


def mutants(data, count):
    """Yield copies with bytes changed, cut out, repeated and put in, and a size for chunks."""
    rng = random.Random(len(data))
    for _ in range(count):
        copy = bytearray(data)
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(min(len(copy), rng.choice([60, len(copy)])) + 1)
            span = rng.choice([1, 1, 1, 4, 30])
            new = [b"", rng.randbytes(span), bytes(span), copy[at : at + span] * 2]
            copy[at : at + span] = rng.choice(new)
        yield bytes(copy), rng.choice([1, 7, 100])
