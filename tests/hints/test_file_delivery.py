"""FLUTE sessions, received as Wireshark's dissector reads them."""

import subprocess
from base64 import b64encode
from collections import defaultdict
from hashlib import md5
from itertools import groupby
from random import Random
from struct import pack
from xml.etree import ElementTree

import pytest

import packager
from packager.isobmff.delivery import Fpar
from packager.isobmff.reader import read_boxes
from tests.support import avc
from tests.support.extraction import decoded, extract, package
from tests.support.shared import tool
from tests.support.validation import found

#: 131 symbols, which RFC 5052 9.1 puts in blocks of 44, 44 and 43.
FILES = {"a & b.bin": Random(1).randbytes(182_001), "empty": b"", "one.txt": b"x" * 1400}
FIELDS = """rmt-lct.toi rmt-fec.sbn rmt-fec.esi rmt-fec.fti.transfer_length rmt-lct.hlen
    rmt-lct.flags.close_object rmt-lct.flags.close_session udp.payload _ws.expert""".split()  # noqa: SIM905


@pytest.fixture
def hinted(tmp_path):
    def make(**options):
        for name, data in (FILES | {"video.h264": avc.x264()}).items():
            (tmp_path / name).write_bytes(data)
        options = {"hint": "flute", "attach": [tmp_path / name for name in FILES], **options}
        return package([tmp_path / "video.h264"], tmp_path / "a.mp4", **options)

    return make


def dissected(capture):
    command = [tool("tshark"), "-n", "-r", capture, "-d", "udp.port==5004,alc", "-T", "fields"]
    command += [word for name in FIELDS for word in ("-e", name)]
    text = subprocess.run(command, check=True, capture_output=True, text=True, timeout=120).stdout
    for *numbers, payload, complaint in (line.split("\t") for line in text.splitlines()):
        assert not complaint
        toi, block, symbol, size, header, *ends = (
            int({"True": "1", "False": "0"}.get(word, word), 0) for word in numbers
        )
        yield toi, block, symbol, size, ends, bytes.fromhex(payload)[header + 4 :]


@pytest.mark.parametrize("fragmented", [False, True])
def test_a_receiver_gets_the_files_that_the_table_announces(hinted, tmp_path, fragmented):
    movie = hinted(fragmented=fragmented)
    assert not found(movie)
    assert decoded(movie) == decoded(tmp_path / "video.h264")
    extract(movie, tmp_path / "a.pcap")
    packets = list(dissected(tmp_path / "a.pcap"))
    objects = defaultdict(bytes)
    for toi, *_, data in sorted(packets):
        objects[toi] += data
    assert all(size == len(objects[toi]) for toi, _, _, size, *_ in packets)
    table = [file.attrib for file in ElementTree.fromstring(objects[0])]
    assert table[0]["Content-Location"] == "file:///a%20%26%20b.bin"
    for file, data in zip(table, FILES.values(), strict=True):
        assert objects[int(file["TOI"])] == data
        assert file["Content-MD5"] == b64encode(md5(data).digest()).decode()
    blocks = groupby(packets, lambda packet: packet[:2])
    symbols = [[packet[2] for packet in block] for (toi, _), block in blocks if toi == 1]
    assert symbols == [list(range(count)) for count in (44, 44, 43)]
    assert [(p[0], p[4]) for p in packets if any(p[4])] == [(1, [1, 0]), (3, [1, 1])]
    partition = read_boxes(movie.read_bytes())[1].find(Fpar)
    sizes = [(row.block_count, row.block_size) for row in partition.entries]
    assert sizes == [(2, 44 * 1400), (1, 42 * 1400 + 1)]


FIRST = pack(">BHHQ", 3, 1, 1, 0)


@pytest.mark.parametrize(
    ("constructor", "message"),
    [
        (pack(">BHHQ", 3, 9, 1, 0), "extent 1 of item 9"),
        (pack(">BHHQ", 3, 1, 1, 182_000), "ends at 182001"),
        (b"\1\x0f".ljust(13, b"\0"), "room for 14"),
    ],
)
def test_a_packet_that_points_nowhere_is_an_error(hinted, tmp_path, constructor, message):
    movie = hinted()
    movie.write_bytes(movie.read_bytes().replace(FIRST + b"\0\5\x78", constructor + b"\0\5\x78"))
    with pytest.raises(packager.InputError, match=message):
        extract(movie, tmp_path / "a.pcap")


def test_a_partition_must_cover_its_item(hinted):
    movie = hinted()
    movie.write_bytes(movie.read_bytes().replace(pack(">HI", 2, 61_600), pack(">HI", 1, 61_600)))
    assert found(movie) == {"file-partition"}


def test_there_must_be_files_to_deliver(hinted):
    with pytest.raises(packager.UsageError, match="--attach"):
        hinted(attach=[])
