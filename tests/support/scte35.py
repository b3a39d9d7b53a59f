"""SCTE-35 sections, by the syntax of clauses 9 and 10 of that standard."""


def _time(ticks):
    return b"\x7f" if ticks is None else (0xFE << 32 | ticks).to_bytes(5)


def section(kind, command, descriptors=b"", adjustment=0):
    body = bytes(1) + adjustment.to_bytes(5) + b"\0" + (0xFFF000 | len(command)).to_bytes(3)
    body += bytes([kind]) + command + len(descriptors).to_bytes(2) + descriptors
    data = b"\xfc" + (0x3000 | len(body) + 4).to_bytes(2) + body
    # The remainder of a division by the generator, with the first 32 bits inverted.
    rest = (int.from_bytes(data) << 32) ^ (0xFFFFFFFF << 8 * len(data))
    while rest >> 32:
        rest ^= 0x104C11DB7 << rest.bit_length() - 33
    return data + rest.to_bytes(4)


def insert(event, seconds, *, out=True, duration=None, adjustment=0):
    flags = out << 7 | 0x4F | bool(duration) << 5 | (seconds is None) << 4
    command = event.to_bytes(4) + b"\x7f" + bytes([flags])
    if seconds is not None:
        command += _time(round(seconds * 90000))
    if duration:
        command += _time(duration * 90000)
    return section(5, command + bytes(4), adjustment=adjustment)


def cancel(event):
    return section(5, event.to_bytes(4) + b"\xff")


def time_signal(event, seconds, segmentation_type, duration):
    body = b"CUEI" + event.to_bytes(4) + b"\x7f\xff" + (duration * 90000).to_bytes(5)
    body += bytes([0, 0, segmentation_type, 0, 0])
    return section(6, _time(seconds * 90000), bytes([2, len(body)]) + body)
