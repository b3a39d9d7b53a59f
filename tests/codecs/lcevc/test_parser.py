"""LCEVC streams on their own, and inside a base stream."""

from fractions import Fraction

import pytest

from packager.codecs.video import VideoMetadata
from packager.errors import InputError, PackagerError
from packager.isobmff.entries import Clli
from packager.isobmff.evc import LvcC
from packager.media import NON_SYNC, Colour, Stamp
from packager.sources.sniff import guess
from tests.support import evc
from tests.support.bits import Bits
from tests.support.evc import annexb, block, enhancement, lcevc, lcevc_config, summary, units

VUI = block(5, Bits().u(8, 1).flag(0, 0, 1).u(3, 5).flag(1, 1).u(24, 0x091209).flag(0).bytes())
LIGHT = block(5, bytes([0, 2, 3, 232, 1, 144]))
STREAM = annexb(enhancement(8, 4, lcevc_config(window=(0, 1, 0, 2)) + VUI + LIGHT))


def parse(stream, **options):
    return evc.parse(annexb(stream), "lcevc", **options)


def test_a_stream_may_be_cut_anywhere():
    assert guess(STREAM).codec == "lcevc"
    whole = evc.parse(STREAM, "lcevc", strict=True)[0]
    assert annexb(unit for sample in whole for unit in units(sample)) == STREAM
    assert [not s.flags & NON_SYNC for s in whole] == [True, False, False, False] * 2
    for step in range(1, 50):
        assert summary(evc.parse(STREAM, "lcevc", step)[0]) == summary(whole)


def test_the_entry_13_3_3():
    description = evc.parse(STREAM, "lcevc")[0][0].description
    assert description.video[:5] == (190, 124, 1, Colour(9, 18, 9, True), 10)
    record = description.entry.find(LvcC)
    assert record.body()[:15].hex() == "010001" + "52ff" + "000000c000000080" + "ff01"
    configs = lcevc_config(window=(0, 1, 0, 2)) + VUI
    assert list(record.arrays[0].nal_units) == [b"\x7b\xff" + evc.escape(configs + b"\x80")]
    assert description.entry.find(Clli).body() == bytes([3, 232, 1, 144])


def test_the_codecs_string_is_bare_where_its_defaults_hold():
    configs = [lcevc_config(level=2), lcevc_config(level=2, profile=1)]
    samples, _ = parse([lcevc(0, config) for config in configs])
    assert [s.description.codecs for s in samples] == ["lvc1", "lvc1.vprf1.vlev2"]


def test_a_new_size_needs_a_new_entry_and_a_new_level_does_not_13_3_3_1():
    configs = [lcevc_config(), lcevc_config(level=2), lcevc_config(), lcevc_config((96, 64))]
    found = [s.description for s in parse([lcevc(0, config) for config in configs])[0]]
    assert [d.generation for d in found] == [0, 0, 0, 1]
    assert [d.entry.find(LvcC).level_indication for d in found] == [1, 2, 2, 1]


def test_each_sync_sample_has_both_configurations_13_3_2():
    samples, _ = parse([lcevc(0, lcevc_config()), lcevc(1, b"")], strict=True)
    assert units(samples[1]) == [lcevc(1, lcevc_config())]


@pytest.mark.parametrize("frame", [evc.raw, annexb])
def test_packets_take_the_configuration_from_the_record(frame):
    record = parse(enhancement(1, 1))[0][0].description.entry.find(LvcC)
    parser = evc.new_parser("lcevc", strict=True)
    parser.configure(record.body() if frame is evc.raw else annexb(record.arrays[0].nal_units))
    samples = []
    for n, unit in enumerate([lcevc(0, b""), lcevc(1), lcevc(2)]):
        samples += parser.feed_packet(frame([unit]), Stamp(n, 1, Fraction(1, 25)))
    samples += parser.flush()
    assert [(s.stamp.pts, *units(s)) for s in samples] == list(enumerate(enhancement(3, 3)))


def test_a_corrupt_picture_keeps_its_place():
    samples, warnings = parse([lcevc(9), *enhancement(1, 1), b"\x79\xff\xc2\x80\x80", lcevc(2)])
    assert len(samples) == 3
    assert "no access point comes before them: 1" in warnings[0]
    assert "payload_size_type is 6" in warnings[1]


def test_a_stream_needs_a_configuration():
    with pytest.raises(InputError, match="no IDR picture with a sequence and a global"):
        parse([lcevc(0, b""), lcevc(1)])


def test_mutants_give_the_same_samples_however_they_are_cut():
    def outcome(data, step):
        try:
            samples, _ = evc.parse(data, "lcevc", step)
        except PackagerError as error:
            return str(error)
        return summary(samples), [bytes(s.description.entry) for s in samples]

    for data, step in evc.mutants(STREAM, 500):
        guess(data)
        VideoMetadata().note_t35(b"\xb4\0\x50\0" + data)
        assert outcome(data, step) == outcome(data, len(data) + 1)


def test_an_enhancement_in_sei_is_kept_and_announced():
    payload = b"\xb4\0\x50\0\0\0\1" + lcevc(0, lcevc_config(level=3))
    message = evc.nal(evc.SEI, bytes([4, len(payload)]) + payload + b"\x80")
    (sample,), _ = evc.parse(evc.raw([evc.sps(), evc.pps(), message, evc.picture(evc.IDR)]))
    assert units(sample)[0] == message
    assert sample.description.supplemental_codecs == "lvc1.vprf0.vlev3"
