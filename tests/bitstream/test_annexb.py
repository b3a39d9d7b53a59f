"""NAL unit framing (H.264 Annex B, 14496-15 4.2.3)."""

from itertools import combinations_with_replacement, pairwise

from packager.bitstream.annexb import AnnexBSplitter, split_annexb, split_prefixed
from packager.diagnostics import Diagnostics

STREAM = b"ju\0\0\0\0\1AB\0\0\1C\0\0\3\0\0\0\0\0\1\0\0\1D\0\1\0\0\0\1E\0\0"
UNITS = [(b"AB", 7), (b"C\0\0\3", 12), (b"D\0\1", 25), (b"E", 32)]


def test_a_stream_cut_at_any_three_places_gives_the_same_units_and_warnings(caplog):
    caplog.set_level("ERROR", "packager")  # the warnings are too many for the log
    for cuts in combinations_with_replacement(range(len(STREAM) + 1), 3):
        diagnostics = Diagnostics()
        splitter, units = AnnexBSplitter(diagnostics), []
        for start, end in pairwise([0, *cuts, len(STREAM)]):
            units += splitter.feed(STREAM[start:end])
        assert units + splitter.flush() == UNITS
        diagnostics.report()
        assert diagnostics.messages == [
            "bytes of junk skipped before the first start code: 2, first at byte 0",
            "trailing zero bytes removed: 4, first at byte 16",
        ]


def test_units_within_a_chunk_are_not_copied():
    splitter = AnnexBSplitter(Diagnostics())
    assert all(unit.obj is STREAM for unit, _ in splitter.feed(STREAM) + splitter.flush())


def test_a_whole_buffer():
    assert split_annexb(STREAM + bytes(10000)) == UNITS


def test_lengths_must_fill_their_buffer():
    assert split_prefixed(b"\0\2AB\0\0\0\1C", 2, 100) == ([(b"AB", 102), (b"C", 108)], True)
    assert split_prefixed(b"\1A\5BC", 1) == ([(b"A", 1)], False)
