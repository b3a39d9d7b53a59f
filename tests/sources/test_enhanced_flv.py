"""Enhanced FLV as OBS records it, from a file and from a stream."""

import io

import pytest

import packager
from packager.sources.flv import MendedFlv
from tests.sources.test_losses import WAYS, given
from tests.support import rtmp
from tests.support.channels import pieces
from tests.support.presentation import ffmpeg

HEADER = b"FLV\1\5\0\0\0\x09\0\0\0\0"


def flv(tags):
    return HEADER + b"".join(rtmp.tag(*tag) for tag in tags)


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    """Return a recording as FFmpeg writes it, and with colours and both audio tracks in one tag."""
    path = tmp_path_factory.mktemp("flv") / "plain.flv"
    sources = "-f lavfi -i testsrc2=160x90:25:d=1 -f lavfi -i sine=r=48000:d=1"
    ffmpeg(
        sources, "-c:v libx265 -preset ultrafast -x265-params pools=1:log-level=0", "-c:a aac", path
    )
    colours = rtmp.amf("colorInfo", {"colorConfig": {"bitDepth": 10}})
    plain, recorded = [], [(9, 0, b"\x84hvc1" + colours)]
    for kind, time, body in rtmp.tags(path.read_bytes()):
        if kind == 9:
            plain.append((kind, time, body))
            recorded.append((kind, time, body))
        elif kind == 8:
            frame, form = body[2:], body[1]
            plain += [(8, time, bytes([0x95, form, *b"mp4a", n]) + frame) for n in (0, 1)]
            both = b"".join(bytes([n]) + len(frame).to_bytes(3) + frame for n in (0, 1))
            recorded.append((8, time, bytes([0x95, 0x10 | form, *b"mp4a"]) + both))
    return flv(plain), flv(recorded)


async def package(source):
    sink = packager.MemorySink()
    report = await packager.package(source, sink)
    return {name: bytes(data) for name, data in sink.files.items()}, report


async def test_colours_and_shared_tags_change_nothing(forms, tmp_path):
    plain, recorded = forms
    expected, report = await package(io.BytesIO(plain))
    assert len(report.tracks) == 3
    (tmp_path / "in.flv").write_bytes(recorded)
    for way in WAYS:
        with given(tmp_path / "in.flv", way) as location:
            files, report = await package(location)
        assert files == expected and not report.warnings
    assert (await package(pieces(recorded, 7)))[0] == expected


async def test_a_cut_in_a_shared_tag_is_damage(forms):
    _, recorded = forms
    _, report = await package(io.BytesIO(recorded[: recorded.rindex(b"\x95\x11mp4a") + 20]))
    assert report.damaged and "cut short" in report.warnings[0]


@pytest.mark.parametrize("body", [b"", b"\x96", b"\x97\xff", b"\x96\x11hvc1\0\0\1\0"])
def test_a_damaged_tag_passes_through(body):
    data = flv([(9, 0, body), (9, 40, b"\x27\1\0\0\0")])
    read = MendedFlv(io.BytesIO(data).read, data)
    assert b"".join(iter(lambda: read(5), b"")) == data
