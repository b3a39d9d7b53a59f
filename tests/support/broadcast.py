"""Makes transport streams with teletext, and pictures with CEA-608 captions."""

import re

from packager.sources.programmes import Programme, sections_of
from packager.sources.transport import packetised
from tests.support.live import gop, sound

RATE = 25
VIDEO, AUDIO, TELETEXT = 0x100, 0x101, 0x102


def odd(data):
    return bytes(byte | (~byte.bit_count() & 1) << 7 for byte in data)


def hamming(*nibbles):
    """EN 300 706 8.2, from its equations."""
    words = []
    for nibble in nibbles:
        d1, d2, d3, d4 = (nibble >> bit & 1 for bit in range(4))
        bits = [1 ^ d1 ^ d3 ^ d4, d1, 1 ^ d1 ^ d2 ^ d4, d2, 1 ^ d1 ^ d2 ^ d3, d3, 0, d4]
        bits[6] = 1 ^ sum(bits) & 1
        words.append(sum(bit << at for at, bit in enumerate(bits)))
    return bytes(words)


def hamming_24(value):
    """EN 300 706 8.3."""
    places = [at for at in range(1, 24) if at.bit_count() > 1]
    bits = {at: value >> index & 1 for index, at in enumerate(places)}
    for check in (1, 2, 4, 8, 16):
        bits[check] = 1 ^ sum(bits[at] for at in places if at & check) & 1
    bits[24] = 1 ^ sum(bits.values()) & 1
    return sum(bit << at - 1 for at, bit in bits.items()).to_bytes(3, "little")


def packet(magazine, number, data):
    return hamming(magazine & 7 | (number & 1) << 3, number >> 1) + data


def header(page=0x888, *, erase=True, subtitle=True, serial=False, option=0, inhibit=False):
    mode = serial | (option >> 2 & 1) << 1 | (option >> 1 & 1) << 2 | (option & 1) << 3
    fields = (page & 15, page >> 4 & 15, 0, 8 * erase, 0, 8 * subtitle, 3 | 8 * inhibit, mode)
    return packet(page >> 8, 0, hamming(*fields) + odd(b" " * 32))


def row(number, text, magazine=8, *, boxed=True):
    text = f"\x0b\x0b{text}\x0a\x0a" if boxed else text
    return packet(magazine, number, odd(text.encode("ascii").ljust(40)))


def enhancement(*triplets, magazine=8):
    """Return a packet X/26 of (address, mode, data)."""
    triplets += ((63, 0x1F, 0x7F),) * (13 - len(triplets))
    words = (hamming_24(address | mode << 6 | data << 11) for address, mode, data in triplets)
    return packet(magazine, 26, hamming(0) + b"".join(words))


def designation(number, default, second=0x7F, magazine=8):
    """Return a packet X/28/0 or M/29/0 that names G0 sets."""
    words = [default << 7 | (second & 15) << 14, second >> 4, *[0] * 11]
    return packet(magazine, number, hamming(0) + b"".join(map(hamming_24, words)))


def subtitle(*lines, page=0x888, **flags):
    first = 24 - 2 * len(lines)
    rows = [row(first + 2 * index, text, page >> 8) for index, text in enumerate(lines)]
    return [header(page, **flags), *rows]


def payload(packets):
    """EN 300 472: data units, stuffed so that the PES packet fills its transport packets."""
    turned = (bytes(int(f"{byte:08b}"[::-1], 2) for byte in each) for each in packets)
    units = [b"\3\x2c\xe7\xe4" + each for each in turned]
    return b"\x10" + b"".join(units) + (b"\xff\x2c" + b"\xff" * 44) * ((3 - len(units)) % 4)


def listed(language="eng", page=0x888, kind=2):
    """Return a page's entry in the teletext descriptor."""
    return language.encode() + bytes([kind << 3 | page >> 8 & 7, page & 0xFF])


def pes(stream_id, pts, data, header_size=5):
    fields = b""
    if pts is not None:
        pts %= 1 << 33
        bits = 2 << 36 | pts >> 30 << 33 | (pts >> 15 & 0x7FFF) << 17 | (pts & 0x7FFF) << 1
        fields = (bits | 0x100010001).to_bytes(5)
    body = bytes([0x84, 0x80 * bool(fields), header_size]) + fields.ljust(header_size, b"\xff")
    return b"\0\0\1" + bytes([stream_id]) + (len(body) + len(data)).to_bytes(2) + body + data


def cc_data(first=b"\0\0", second=b"\0\0"):
    """Return the ATSC user data for a pair of bytes in each field."""
    return b"\xb5\x00\x31GA94\x03\x42\xff\xfc" + odd(first) + b"\xfd" + odd(second) + b"\xff"


def captioned(picture, user_data, header=b"\6", is_slice=lambda byte: byte & 0x1F in (1, 5)):
    """Put an SEI message before a picture's first slice."""
    at = next(m.start() for m in re.finditer(b"\0\0\1(.)", picture, re.S) if is_slice(m[1][0]))
    sei = b"\0\0\1" + header + bytes([4, len(user_data)]) + user_data + b"\x80"
    return picture[:at] + sei + picture[at:]


def pairs(*words):
    """Return the byte pairs for text, and for control codes as numbers, which are sent twice."""
    found = []
    for word in words:
        if isinstance(word, int):
            found += [word.to_bytes(2)] * 2
        else:
            data = word.encode("ascii")
            found += [data[at : at + 2].ljust(2, b"\0") for at in range(0, len(data), 2)]
    return found


def by_frame(script):
    """Spread lists of pairs, each given by its first frame, over a pair a frame."""
    return {first + at: pair for first, own in script.items() for at, pair in enumerate(own)}


def frames_of(seconds, teletext=None, pages=None, *, start=900_000, skew=0, fields=({}, {})):
    """Yield a transport stream, frame by frame. It has a key frame each second, and B-frames.

    `teletext` has packets, and each of `fields` a pair, by the number of a frame. `pages` has the
    descriptor's entries from a frame on. `skew` is added to teletext's times; None leaves them out.
    """
    counters, heard = {}, 0
    teletext, pages = teletext or {}, {0: [listed()]} if pages is None else pages

    def carry(pid, data):
        packets = packetised(pid, data, counters.get(pid, 0))
        counters[pid] = counters.get(pid, 0) + len(packets)
        return b"".join(packets)

    def tables(entries):
        descriptor = bytes([0x56, 5 * len(entries)]) + b"".join(entries)
        streams = [(0x1B, VIDEO, b""), (0x0F, AUDIO, b""), (6, TELETEXT, descriptor)]
        described = {
            pid: bytes([kind]) + (0xE000 | pid).to_bytes(2) + bytes([0xF0, len(more)]) + more
            for kind, pid, more in streams[: 3 if entries else 2]
        }
        sections = sections_of(Programme(0, 1, b"", described), 0x20)
        return b"".join(carry(pid, b"\0" + section) for pid, section in sections)

    for frame in range(seconds * RATE):
        out = b""
        if frame % RATE == 0:
            out += tables(pages[max(at for at in pages if at <= frame)] if pages else [])
        picture, number = gop(RATE, RATE, bframes=2)[frame % RATE]
        shown = frame - frame % RATE + number
        if any(fields):
            picture = captioned(picture, cc_data(*(each.get(shown, b"\0\0") for each in fields)))
        out += carry(VIDEO, pes(0xE0, start + 3600 * shown, b"\0\0\0\1\x09\xf0" + picture))
        while heard < 3600 * (frame + 1):
            out += carry(AUDIO, pes(0xC0, start + heard, sound()))
            heard += 1920
        if frame in teletext:
            time = None if skew is None else start + 3600 * frame + skew
            out += carry(TELETEXT, pes(0xBD, time, payload(teletext[frame]), 36))
        yield out


def stream(*arguments, **options):
    return b"".join(frames_of(*arguments, **options))


def cues_of(files, track="text1"):
    """Return (start, end, text) from a track's WebVTT segments, with pieces of a cue joined."""
    found = set()
    for name, data in files.items():
        if name.startswith(f"{track}/") and name.endswith(".vtt"):
            found |= set(re.findall(r"(\S+) --> (\S+).*\n((?:.+\n)+)", bytes(data).decode()))
    cues = []
    for start, end, text in sorted((_ms(a), _ms(b), text.strip()) for a, b, text in found):
        if cues and cues[-1][1:] == (start, text):
            start = cues.pop()[0]
        cues.append((start, end, text))
    return cues


def _ms(time):
    hours, minutes, seconds = time.split(":")
    return round(1000 * (3600 * int(hours) + 60 * int(minutes) + float(seconds)))
