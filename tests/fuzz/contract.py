"""What every parser promises for any input at all."""

from contextlib import suppress
from fractions import Fraction

from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from packager.media import Stamp
from packager.sources.transport import TransportReader, Unit

#: In an input for `check`, this ends the extradata and each packet.
SEPARATOR = b"<|>"


def _outcome(parser_class, options, feed):
    """Return what a parser makes of an input, or None if it refuses it."""
    parser = parser_class(options, Diagnostics())
    with suppress(PackagerError):
        samples = [*feed(parser), *parser.flush()]
        return [_examine(sample) for sample in samples]
    return None


def _examine(sample):
    data = b"".join(sample.parts)
    assert len(data) == sample.size and sample.lost >= 0
    try:  # whatever a parser accepts must fit in the boxes
        boxes = [sample.description.entry.body(), *(g.entry.body() for g in sample.groups)]
    except PackagerError as error:
        raise AssertionError("the description cannot be written") from error
    return data, boxes, sample.flags, sample.sap, sample.order, sample.length, sample.lost


def _chunks(data, step):
    return lambda parser: [
        sample for at in range(0, len(data), step) for sample in parser.feed(data[at : at + step])
    ]


def _packets(extradata, packets):
    def feed(parser):
        if extradata:
            parser.configure(extradata)
        for index, packet in enumerate(packets):
            yield from parser.feed_packet(packet, Stamp(index, 0, Fraction(1, 25)))

    return feed


def events_of(data, step, reader=None):
    """Return what the reader of transport streams makes of some bytes, given in blocks."""
    reader = reader or TransportReader()
    blocks = (data[at : at + step] for at in range(0, len(data), step))
    return [event for block in blocks for event in reader.feed(block)] + reader.flush()


def check_transport(data):
    """The reader of transport streams never raises, and makes up no bytes and no places."""
    for step in (len(data) or 1, 61):
        events = events_of(data, step)
        units = [event for event in events if isinstance(event, Unit)]
        assert all(data[event.position] == 0x47 for event in events)
        assert all(unit.start < len(unit.data) and (unit.pts or 0) < 1 << 33 for unit in units)
        assert sum(len(unit.data) for unit in units) <= len(data)


def check(parser_class, data):
    """Parse some bytes. Only a PackagerError may come of it, and how they are cut must not matter.

    Return whether there were samples.
    """
    options = ParserOptions(in_band=len(data) % 3 == 0, open_gop_sync=len(data) % 5 == 0)
    parser_class.probe(data)
    if SEPARATOR in data:
        extradata, *packets = data.split(SEPARATOR)
        return bool(_outcome(parser_class, options, _packets(extradata, packets)))
    whole = _outcome(parser_class, options, _chunks(data, len(data) or 1))
    assert whole == _outcome(parser_class, options, _chunks(data, 1 + len(data) // 13))
    return bool(whole)
