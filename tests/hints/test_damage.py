"""A bad hint sample is an error that says what is wrong, in `extract`, `validate` and `inspect`."""

import asyncio
import shutil

import pytest

import packager
from packager import InputError
from tests.support.boxes import made, samples, written
from tests.support.extraction import extract
from tests.support.hints import datagrams
from tests.support.presentation import clip
from tests.support.validation import Mp4, found

VIDEO, AUDIO, TS = 1001, 1002, 3000


@pytest.fixture(scope="module")
def hinted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hinted")
    return made(clip(folder / "film.mp4", 0.4), folder / "hinted.mp4", hint="rtp,ts")


def changed(hinted, path, track, at, value):
    """Write over bytes of a track's second sample, which for a transport stream is constructed."""
    sample = [each for each in samples(hinted, "hint") if each.track.track_id == track][1]
    data = bytearray(hinted.read_bytes())
    data[sample.offset + at : sample.offset + at + len(value)] = value
    return written(path, bytes(data))


@pytest.mark.parametrize(
    ("track", "at", "value", "cause"),
    [
        (AUDIO, 0, b"\0\2", "packet 2 of 2: its header takes 12 bytes, and only 0 are left"),
        (AUDIO, 13, b"\4", "the extra information takes"),
        (AUDIO, 16, b"\7", "no constructor of type 7"),
        (AUDIO, 17, b"\x0f", "15 immediate bytes"),
        (AUDIO, 33, b"\2", "trackrefindex is 2, and tref lists 1"),
        (AUDIO, 34, b"\x40\0", "16384 bytes at 0 of sample 2 of track 2"),
        (AUDIO, 36, b"\0\0\1\0", "sample 256 of track 2"),
        (AUDIO, 33, b"\xff", "of its own sample"),
        (AUDIO, 32, b"\3", "sample entry 2 of track 2, which does not exist"),
        (TS, 0, b"\x48", "sync_byte is 0x48"),
        (TS, 2, b"\0", "bytes, and not 188"),
    ],
)
def test_a_bad_sample(hinted, tmp_path, track, at, value, cause):
    path = changed(hinted, tmp_path / "bad.mp4", track, at, value)
    with pytest.raises(InputError, match=f"sample 2 of track {track}: .*{cause}"):
        extract(path, tmp_path / "bad.pcap")
    assert not (tmp_path / "bad.pcap").exists()
    assert found(path) == {"hint-sample"}
    (fault,) = asyncio.run(packager.inspect(path, samples=True))["faults"]
    assert cause in fault["cause"]


def test_a_packet_may_take_bytes_of_a_sample_entry(hinted, tmp_path):
    path = changed(hinted, tmp_path / "a.mp4", AUDIO, 32, b"\3\0\0\4\0\0\0\1\0\0\0\4")
    packets = datagrams(extract(path, tmp_path / "a.pcap", track=AUDIO))
    assert [data for _, port, data in packets if port == 5006][1][16:] == b"mp4a"


def test_inspect_lists_the_packets(hinted, tmp_path):
    tracks = asyncio.run(packager.inspect(hinted, samples=True))["tracks"]
    (rows,) = [track["samples"] for track in tracks if track["id"] == VIDEO]
    packets = datagrams(extract(hinted, tmp_path / "a.pcap", track=VIDEO))
    sent = [len(data) for _, port, data in packets if port == 5004]
    assert [size for row in rows for size in row["packets"]] == sent != []


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("hint-entry", lambda m: m.set("rtp ", kind="srtp")),
        ("hint-rtcp-track", lambda m: m.set("rtp ", kind="stcp")),
        ("hint-packet-size", lambda m: m.set("rtp ", max_packet_size=20)),
    ],
)
def test_rule(hinted, tmp_path, rule, change):
    path = shutil.copy(hinted, tmp_path / "copy.mp4")
    assert found(path) == set()
    change(Mp4(path)).save()
    assert rule in found(path)
