"""Public streams: every picture is found, and every slice survives."""

import pytest

from packager.codecs.avc.parser import AvcParser
from packager.codecs.base import Match
from tests.support import avc
from tests.support.shared import checker, media, shared

#: Streams that FFmpeg cannot decode, and the pictures that the reference encoder put in them.
PICTURES = {"jcodec_dispersed": 2, "jcodec_foreground": 2, "gen_jm_datapart": 20}


def slices(units):
    return [unit for unit in units if 1 <= unit[0] & 0x1F <= 5]


@pytest.mark.parametrize("name", media("avc"))
def test_every_picture_and_slice_is_kept(name):
    path = shared(name)
    data = path.read_bytes()
    assert AvcParser.probe(data[:1_000_000]) >= Match.LIKELY
    samples, _ = avc.parse_noting(data)
    if path.stem in PICTURES:
        assert len(samples) == PICTURES[path.stem]
    elif "captions" not in name:  # slow to decode
        assert len(samples) == len(checker().source_frames(path))
    if "no_idr" not in name:  # it starts in mid-GOP
        stored = slices(unit for sample in samples for unit in avc.units(sample))
        assert stored == slices(avc.stream_units(data))
