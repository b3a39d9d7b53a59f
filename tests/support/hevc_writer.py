"""Writes HEVC headers that no encoder at hand produces. The slices hold no real picture."""

from tests.support.bits import Bits, escape

TRAIL_N, TRAIL_R, TSA_N, TSA_R, STSA_N, STSA_R, RADL_N, RADL_R, RASL_N, RASL_R = range(10)
BLA_W_LP, BLA_W_RADL, BLA_N_LP, IDR_W_RADL, IDR_N_LP, CRA = range(16, 22)
VPS, SPS, PPS, AUD, EOS, EOB, FILLER, PREFIX_SEI, SUFFIX_SEI = range(32, 41)
B, P, INTRA = range(3)
SLICE_DATA = b"\xaa\xbb\xcc"


def u(width, value):
    return Bits().u(width, value).text


def ue(*values):
    return Bits().ue(*values).text


def se(*values):
    return Bits().se(*values).text


def rbsp(bits):
    """Add the stop bit. Spaces are ignored."""
    bits = bits.replace(" ", "") + "1"
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def nal(kind, payload=b"", level=0, layer=0):
    return (kind << 9 | layer << 3 | level + 1).to_bytes(2) + escape(payload)


def sei(*messages, kind=PREFIX_SEI):
    return nal(kind, b"".join(bytes([t, len(body)]) + body for t, body in messages) + b"\x80")


def _profile(sub_layers, profile=1, tier=0, level=93, compatible=0x60000000, constraints=0x90):
    general = u(3, tier) + u(5, profile) + u(32, compatible) + u(48, constraints << 40)
    # Each lower sub-layer states a level of its own: 30, 60 and so on.
    present = ("01" * (sub_layers - 1)).ljust(16 * (sub_layers > 1), "0")
    return general + u(8, level) + present + "".join(u(8, 30 * n) for n in range(1, sub_layers))


def clock(scale, tick):
    return "1" + u(32, tick) + u(32, scale) + "0"


def vps(sub_layers=1, rate=None):
    bits = "0000 11 000000" + u(3, sub_layers - 1) + u(1, sub_layers == 1) + u(16, 0xFFFF)
    bits += _profile(sub_layers) + "0" + ue(5, 2, 0) + u(6, 0) + ue(0)
    return nal(VPS, rbsp(bits + (clock(*rate) + ue(0) if rate else "0") + "0"))


def layered_vps(references, sizes):
    """A VPS for spatial layers 0, 1 and so on, with a layer set that ends at each."""
    count = len(sizes)
    bits = "0000 11" + u(6, count - 1) + "000 1" + u(16, 0xFFFF) + _profile(1) + "0" + ue(5, 2, 0)
    bits += u(6, count - 1) + ue(count - 1)
    bits += "".join(("1" * (top + 1)).ljust(count, "0") for top in range(1, count)) + "0 1"
    bits += "1" * (-len(bits.replace(" ", "")) % 8) + u(8, 60)
    bits += "0" + u(16, 0x2000) + u(3, 2) + "0" + "".join(u(3, i) for i in range(1, count)) + "0000"
    bits += "".join(u(1, j in references[i]) for i in range(1, count) for j in range(i))
    bits += ue(0) * (references.count([]) > 1) + "000"
    bits += ue(2) + "1" + _profile(1, profile=7, level=120, compatible=0x01000000) + ue(0) + "01"
    for top in range(1, count):
        needed = {top}
        for layer in range(top, 0, -1):
            needed.update(references[layer] if layer in needed else ())
        bits += "".join(u(2, 2 if layer else 1) for layer in sorted(needed))
        bits += "0" * bool(references[top])
    bits += ue(count - 1) + "".join(u(16, w) + u(16, h) + "1 01 0000 0000 0" for w, h in sizes)
    return nal(VPS, rbsp(bits + "0"))


def layer_headers(layer):
    """An SPS that leaves its format to the VPS, and a PPS. Both have the layer as their id."""
    fields = ue(layer, layer) + "00 000 00" + ue(0, 0, 0) + "000" + se(0, 0) + "000000 0000 100"
    return [nal(SPS, rbsp("0000 111" + ue(layer)), 0, layer), nal(PPS, rbsp(fields), 0, layer)]


def vui(
    rate=(25, 1), colour=None, fields=False, pic_struct=False, ticks=0, segmentation=0, draft=False
):
    bits = "00" + ("1 101 0 1" + "".join(u(8, code) for code in colour) if colour else "0") + "00"
    bits += u(1, fields) + u(1, fields or pic_struct) + ("" if draft else "0")
    hrd = "1 100" + u(23, 0) + "1" + ue(ticks - 1, 0, 999, 999) + "0" if ticks else "0"
    bits += clock(*rate) + hrd if rate else "0"
    return bits + ("1 000" + ue(segmentation, 2, 1, 15, 15) if segmentation else "0")


def sps(
    size=(64, 64),
    crop=None,
    sub_layers=1,
    nested=False,
    usability="",
    tools="0 0 0 0",  # scaling lists, AMP, SAO, PCM
    references="1 0 0",  # short-term sets, long-term pictures, temporal prediction
    extension="0",
    chroma=1,
    **profile,
):
    """An SPS with 16x16 tree blocks and an order count of 6 bits."""
    bits = "0000" + u(3, sub_layers - 1) + u(1, nested or sub_layers == 1)
    bits += _profile(sub_layers, **profile) + ue(0, chroma) + "0" * (chroma == 3) + ue(*size)
    bits += "1" + ue(*crop) if crop else "0"
    bits += ue(0, 0, 2) + "0" + ue(5, 2, 0) + ue(0, 1, 0, 2, 0, 0) + tools + references
    return nal(SPS, rbsp(bits + "0" + ("1" + usability if usability else "0") + extension))


def pps(
    identifier=0, qp=0, output_flag=False, dependent=False, wavefronts=False, level=0, tiles=""
):
    """`tiles` holds the fields from num_tile_columns_minus1 on."""
    bits = ue(identifier, 0) + u(1, dependent) + u(1, output_flag) + "000 00" + ue(0, 0) + se(qp)
    bits += "000" + se(0, 0) + "0000" + u(1, bool(tiles)) + u(1, wavefronts) + tiles
    bits += "0000" + ue(0) + "00"
    return nal(PPS, rbsp(bits), level)


def reference_set(deltas):
    bits = ue(sum(delta < 0 for delta in deltas), sum(delta > 0 for delta in deltas))
    for sign in (-1, 1):
        last = 0
        for distance in sorted(sign * delta for delta in deltas if sign * delta > 0):
            bits += ue(distance - last - 1) + "1"
            last = distance
    return bits


def picture(kind, order=0, refs=(), level=0, pps_id=0, address=0, shown=None, layer=0, end=""):
    """A slice for the default SPS and PPS. It is intra unless it has `refs`, as order counts."""
    bits = u(1, not address) + "0" * (kind >= BLA_W_LP) + ue(pps_id)
    bits += (u(4, address) if address else "") + ue(P if refs else INTRA)
    bits += "" if shown is None else u(1, shown)
    if kind not in (IDR_W_RADL, IDR_N_LP):
        bits += u(6, order % 64) + "0" + reference_set([ref - order for ref in refs])
    bits += ("0" + ue(0) if refs else "") + se(0) + end
    return nal(kind, rbsp(bits) + SLICE_DATA, level, layer)


def headers(**options):
    return [vps(options.get("sub_layers", 1)), sps(**options), pps()]


def annexb(units):
    return b"".join(b"\0\0\0\1" + unit for unit in units)
