"""LCEVC inside the streams of other codecs."""

import pytest

from tests.support import evc
from tests.support.presentation import run
from tests.support.shared import media, shared


@pytest.mark.parametrize("name", ["cactus_lcevc_sei.264", "test_176x144_lcevc_h264.264"])
def test_sei_is_announced(name, tmp_path):
    run([shared(f"media/lcevc/{name}")], tmp_path)
    assert 'supplementalCodecs="lvc1.vprf0.vlev4"' in (tmp_path / "manifest.mpd").read_text()
    assert 'SUPPLEMENTAL-CODECS="lvc1.vprf0.vlev4"' in (tmp_path / "master.m3u8").read_text()


@pytest.mark.parametrize(("codec", "folder"), [("h264", "avc"), ("hevc", "hevc"), ("vvc", "vvc")])
def test_nal_units_are_kept_and_announced(codec, folder):
    path = next(p for p in map(shared, media(folder)) if p.read_bytes()[:4] == b"\0\0\0\1")
    parser = evc.new_parser(codec)
    data = path.read_bytes()
    last = evc.units([*parser.feed(data), *parser.flush()][0])[-1]
    unit = evc.lcevc(0, evc.lcevc_config())
    first = evc.parse(data.replace(last, last + evc.annexb([unit]), 1), codec)[0][0]
    assert evc.units(first)[-1] == unit
    assert first.description.supplemental_codecs == "lvc1.vprf0.vlev1"
