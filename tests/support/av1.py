"""AV1 streams for tests: real ones from SVT-AV1, and bare headers written field by field."""

import struct
from fractions import Fraction
from functools import cache

import av

from packager.bitstream import obu as obus
from packager.codecs.av1.parser import Av1Parser
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics

DELIMITER = b"\x12\0"
KEY, INTER, INTRA_ONLY, SWITCH = range(4)


def pack(*fields):
    """Join (width, value) pairs, and end with trailing bits."""
    text = "".join(f"{int(value):0{width:d}b}" for width, value in fields if width) + "1"
    text += "0" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def obu(kind, payload, spatial_id=None):
    header = [kind << 3 | 2] if spatial_id is None else [kind << 3 | 6, spatial_id << 3]
    return bytes(header) + obus.leb128(len(payload)) + payload


def sequence(
    size=(64, 48), *, level=0, tier=0, colour=None, cdef=0, delay=0, layers=0, rate=0, buffer=0
):
    """An 8-bit 4:2:0 sequence header with 7-bit order hints. `buffer` needs `rate`."""
    fields = [(5, 0), (1, rate > 0)]
    if rate:
        fields += [(32, 1), (32, rate), (1, 1), (1, 1), (1, buffer > 0)]
    if buffer:
        fields += [(5, 15), (32, 1), (5, 9), (5, 9)]
    fields += [(1, delay > 0), (5, 0), (12, layers), (5, level), (level > 7, tier)]
    if buffer:
        fields += [(1, 1), (16, buffer), (16, buffer), (1, 0)]
    if delay:
        fields += [(1, 1), (4, delay - 1)]
    fields += [(4, 15), (4, 15), (16, size[0] - 1), (16, size[1] - 1), (8, 0)]
    fields += [(1, 1), (2, 0), (2, 0), (3, 6), (1, 0), (1, cdef), (1, 0), (2, 0)]
    fields += [(1, colour is not None), *((8, point) for point in colour or ()), (5, 0)]
    return obu(obus.SEQUENCE_HEADER, pack(*fields))


def frame(
    kind=INTER, *, shown=True, refresh=1, ref=0, hint=0, render=None, spatial_id=None, model=False
):
    """A frame whose header is right as far as the render size, for `sequence`."""
    resets = kind == SWITCH or (kind == KEY and shown)
    fields = [(1, 0), (2, kind), (1, shown), (not shown, 1), (not resets, 0), (1, 0)]
    fields += [(kind != SWITCH, 0), (7, hint), (3 * (kind == INTER), 7), (model, 0)]
    fields += [(8 * (not resets), refresh), (56 * (kind == SWITCH), 0)]
    if kind in (INTER, SWITCH):
        fields += [(1, 0), *[(3, ref)] * 7]
    if kind == SWITCH:
        fields += [(16, 63), (16, 47)]
    fields += [(1, render is not None), *((16, side - 1) for side in render or ())]
    return obu(obus.FRAME, pack(*fields) + b"\xaa" * 20, spatial_id)


def show(slot):
    return obu(obus.FRAME_HEADER, pack((1, 1), (3, slot)))


def metadata(kind, fields):
    return obu(obus.METADATA, obus.leb128(kind) + fields + b"\x80")


def low_overhead(units):
    return b"".join(DELIMITER + unit for unit in units)


def ivf(units, times=None, time_base=Fraction(1, 25)):
    head = b"DKIF\0\0\x20\0AV01"
    head += struct.pack("<4xII8x", time_base.denominator, time_base.numerator)
    return head + b"".join(
        struct.pack("<Iq", len(unit) + 2, time) + DELIMITER + unit
        for unit, time in zip(units, times or range(len(units)), strict=True)
    )


def annexb_unit(unit):
    """Put all the OBUs in one frame unit, without their size fields."""

    def sized(data):
        return obus.leb128(len(data)) + data

    data = DELIMITER + unit
    bare = [
        bytes([data[start] & ~2, layer][: 1 + (data[start] >> 2 & 1)]) + data[payload:end]
        for _, layer, start, payload, end in obus.split_obus(data)
    ]
    return sized(sized(b"".join(map(sized, bare))))


def annexb(units):
    return b"".join(map(annexb_unit, units))


FRAMINGS = [low_overhead, annexb, ivf]


@cache
def encode(count=24, params="keyint=8", size=(128, 96), pix_fmt="yuv420p"):
    """Return temporal units from SVT-AV1, without delimiters."""
    encoder = av.CodecContext.create("libsvtav1", "w")
    encoder.width, encoder.height = size
    encoder.pix_fmt = pix_fmt
    encoder.time_base = Fraction(1, 25)
    encoder.options = {"preset": "10", "svtav1-params": f"lp=1:{params}"}
    graph = av.filter.Graph()
    source = graph.add("testsrc2", f"size={size[0]}x{size[1]}")
    graph.link_nodes(source, graph.add("format", pix_fmt), graph.add("buffersink")).configure()
    packets = []
    for _ in range(count):
        picture = graph.pull()
        picture.pict_type = 0
        packets += encoder.encode(picture)
    return tuple(bytes(p).removeprefix(DELIMITER) for p in packets + encoder.encode(None))


def decode(units):
    """Return the luma of each picture that dav1d puts out."""
    decoder = av.CodecContext.create("libdav1d", "r")
    decoder.thread_count = 1
    frames = [f for unit in units for f in decoder.decode(av.Packet(unit))] + decoder.decode(None)
    return [f.to_ndarray(format="gray").tobytes() for f in frames]


def parser(strict=False, **options):
    return Av1Parser(ParserOptions(**options), Diagnostics(strict=strict))


def parse(data, chunk=0, strict=False, **options):
    """Return the samples of a raw stream, and the warnings."""
    reader = parser(strict, **options)
    chunk = chunk or len(data) or 1
    samples = [s for at in range(0, len(data), chunk) for s in reader.feed(data[at : at + chunk])]
    samples += reader.flush()
    reader.diagnostics.report()
    return samples, reader.diagnostics.messages


def contents(samples):
    return [b"".join(sample.parts) for sample in samples]
