"""What every parser promises for any input at all."""

from contextlib import suppress
from fractions import Fraction

from packager.codecs.base import ParserOptions
from packager.codecs.text.cea608 import CaptionDecoder
from packager.codecs.text.markup import parse, render
from packager.codecs.text.teletext.page import PageDecoder
from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from packager.media import Stamp
from packager.sources.transport import TransportReader, Unit
from tests.support.broadcast import header, listed, odd, payload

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


def check_teletext(data):
    """Any payloads give cues that are in order and well-formed. Their packets are 42 bytes each."""
    decoder = PageDecoder(Diagnostics())
    for time, piece in enumerate(data.split(SEPARATOR)):
        packets = [piece[at : at + 42] for at in range(0, len(piece) - 41, 42)]
        for each in (piece, payload([header(erase=False), *packets])):
            if change := decoder.take(each, listed()):
                decoder.screen.show(100 * time, change)
    _check_cues(decoder.screen)


def check_captions(data):
    """The same for CEA-608, as it stands and as pairs with their parity set."""
    for channel in ("CC1", "CC4"):
        decoder = CaptionDecoder(channel, Diagnostics())
        decoder.take(data, 0)
        for at in range(0, len(data), 2):
            decoder.take(b"\xfc" + odd(bytes(byte & 0x7F for byte in data[at : at + 2])), 20 * at)
            if at % 50 == 0:
                decoder.screen.settle(0, 20 * at + 100)
        _check_cues(decoder.screen)


def _check_cues(screen):
    screen.settle()
    assert [cue.start for cue in screen.cues] == sorted(cue.start for cue in screen.cues)
    for cue in screen.cues:
        assert cue.start < cue.end
        assert render(parse(cue.text)) == cue.text
        assert "-->" not in cue.text
        assert "\n\n" not in cue.text
