"""SCTE-35 sections as threefive writes and reads them, and transport streams that carry them."""

from base64 import b64decode

import threefive
from threefive import encode

from tests.sources.test_sections import PID, packets, with_stream


def _bytes(cue, descriptors=(), adjustment=0):
    cue.descriptors = list(descriptors)
    cue.info_section.pts_adjustment = adjustment
    return b64decode(cue.encode())


def null(*descriptors):
    return _bytes(encode.mk_splice_null(), descriptors)


def insert(event, seconds, *descriptors, out=True, duration=None, returns=True, adjustment=0):
    """A splice_insert. With no `seconds`, it is immediate."""
    cue = encode.mk_splice_insert(event, seconds and float(seconds), out=out)
    if duration:
        cue.command.duration_flag, cue.command.break_duration = True, float(duration)
        cue.command.break_auto_return = returns
    return _bytes(cue, descriptors, adjustment)


def cancel(event):
    cue = encode.mk_splice_insert(event)
    cue.command.splice_event_cancel_indicator = True
    return _bytes(cue)


def segment(event, kind, duration=None):
    """A segmentation descriptor. With no `kind`, it cancels."""
    made = threefive.SegmentationDescriptor()
    made.identifier, made.segmentation_event_id = "CUEI", hex(event)
    made.segmentation_event_cancel_indicator = kind is None
    made.segmentation_event_id_compliance_indicator = True
    made.program_segmentation_flag = made.delivery_not_restricted_flag = True
    made.segmentation_duration_flag = bool(duration)
    made.segmentation_duration = duration and float(duration)
    made.segmentation_upid_type = made.segmentation_upid_length = 0
    made.segmentation_type_id = kind
    made.segment_num = made.segments_expected = 0
    made.sub_segment_num = made.sub_segments_expected = 0
    return made


def signal(seconds, *descriptors):
    return _bytes(encode.mk_time_signal(seconds and float(seconds)), descriptors)


def time_signal(event, seconds, kind, duration):
    return signal(seconds, segment(event, kind, duration))


def read(section):
    """Return the cue in bytes, in base64 or in the hexadecimal of a playlist."""
    cue = threefive.Cue(section)
    cue.decode()
    return cue


def carrying(stream, sections):
    """Add sections to FFmpeg's transport stream, each before the picture of a number."""
    data, out, pictures, sent = with_stream(stream, 0x86, b""), [], 0, 0
    for packet in (data[at : at + 188] for at in range(0, len(data), 188)):
        if packet[1:3] == b"\x41\x00":
            for each in (section for number, section in sections if number == pictures):
                out.append(packets(PID, b"\0" + each, sent))
                sent += 1
            pictures += 1
        out.append(packet)
    return b"".join(out)
