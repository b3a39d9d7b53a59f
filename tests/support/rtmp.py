"""The bytes that an RTMP client sends, written from the specification."""

from struct import pack

GREETING = b"\3" + bytes(2 * 1536)


def amf(*values):
    """Write AMF0. Bytes are taken to be that already."""

    def one(value):
        if isinstance(value, bytes):
            return value
        if isinstance(value, str):
            return b"\2" + pack(">H", len(value.encode())) + value.encode()
        if isinstance(value, dict):
            return b"\3" + b"".join(one(k)[1:] + one(v) for k, v in value.items()) + b"\0\0\x09"
        return b"\5" if value is None else pack(">Bd", 0, value)

    return b"".join(map(one, values))


def chunks(kind, body, time=0, *, number=3, form=0, size=128, repeat=True):
    """Return the chunks of a message. After form 0, `time` is a delta."""

    def basic(form):
        if number < 64:
            return bytes([form << 6 | number])
        return pack("<BB" if number < 320 else "<BH", form << 6 | (number >= 320), number - 64)

    fields = min(time, 0xFFFFFF).to_bytes(3) + len(body).to_bytes(3) + pack("<BI", kind, 1)
    extended = time.to_bytes(4) if time >= 0xFFFFFF else b""
    first = basic(form) + fields[: (11, 7, 3, 0)[form]] + extended + body[:size]
    more = basic(3) + extended * repeat
    return [first, *(more + body[at : at + size] for at in range(size, len(body), size))]


def message(*arguments, **options):
    return b"".join(chunks(*arguments, **options))


def command(*values):
    return message(20, amf(*values))


def opening(app="studio", stream="s3cret"):
    """Return all from the handshake to the publish command."""
    commands = command("connect", 1, {"app": app}) + command("createStream", 2, None)
    return GREETING + commands + command("publish", 3, None, stream, "live")


def tag(kind, time, body):
    header = bytes([kind]) + len(body).to_bytes(3) + time.to_bytes(4)[1:] + bytes([time >> 24])
    return header + bytes(3) + body + (len(body) + 11).to_bytes(4)


def tags(flv):
    """Return the kind, the time and the body of each tag of an FLV stream."""
    found, at = [], 0
    while at < len(flv):
        at += 13 * flv.startswith(b"FLV", at)
        end = at + 11 + int.from_bytes(flv[at + 1 : at + 4])
        assert flv[end : end + 4] == (end - at).to_bytes(4)
        time = int.from_bytes(flv[at + 7 : at + 8] + flv[at + 4 : at + 7])
        found.append((flv[at], time, flv[at + 11 : end]))
        at = end + 4
    return found
