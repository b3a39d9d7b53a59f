"""Frame headers and tile ranges, judged by FFmpeg's trace_headers."""

import random
import re
import subprocess

import av
import pytest

from packager.bitstream import BitReader, obu
from packager.codecs.av1.coding import read_coding
from packager.codecs.av1.frames import empty_slots, read_frame, store
from packager.codecs.av1.sequence import SequenceHeader
from packager.codecs.av1.tiles import TileFinder
from packager.errors import BitstreamError
from tests.support import av1
from tests.support.shared import media, shared, tool

ROUNDS = 250
FIELD = re.compile(r"\] (\d+) +(\w+)\S* +([01]+) = (-?\d+)")


def traced_tiles(units):
    """Return where FFmpeg finds the tiles of each unit, from the positions that it prints."""
    command = ["-f", "ivf", "-i", "-", "-c", "copy", "-bsf:v", "trace_headers", "-f", "null", "-"]
    run = subprocess.run([tool("ffmpeg"), *command], input=av1.ivf(units), capture_output=True)
    for unit, packet in zip(units, run.stderr.decode().split("] Packet: ")[1:], strict=True):
        tiles, at = [], -len(av1.DELIMITER)
        for text in packet.split("] OBU header")[1:]:
            rows = FIELD.findall(text)
            values = {name: int(value) for _, name, _, value in rows}
            ends = {name: int(position) + len(code) for position, name, code, _ in rows}
            start, end = at + max(ends.values()) // 8, at + ends["obu_size"] // 8
            at = end = end + values["obu_size"]
            if "uniform_tile_spacing_flag" in values:
                width = values.get("tile_size_bytes_minus1", 0) + 1
            if values["obu_type"] in (obu.FRAME, obu.TILE_GROUP):
                tiles.append((start, end, width))
        yield unit, tiles


def assert_tiles(units):
    """Each tile group is sizes and tiles from the end of its header to the end of its OBU."""
    finder, most = TileFinder(), 0
    for unit, tile_groups in traced_tiles(units):
        ranges = finder.find(unit)
        for at, end, width in tile_groups:
            tiles = [tile for tile in ranges if at <= tile[0] < end]
            ranges = ranges[len(tiles) :]
            most = max(most, len(tiles))
            for tile in tiles[:-1]:
                size = int.from_bytes(unit[at : at + width], "little") + 1
                assert tile == (at + width, at + width + size)
                at = tile[1]
            assert tiles[-1] == (at, end)
        assert not ranges
    return most


@pytest.mark.parametrize("name", media("av1"))
def test_public_streams(name):
    assert assert_tiles(av1.contents(av1.parse(shared(name).read_bytes())[0]))


@pytest.mark.parametrize(
    ("params", "tiles"),
    [("tile-columns=1:tile-rows=1", 4), ("film-grain=10:aq-mode=1", 1), ("scm=1:enable-qm=1", 1)],
)
def test_encoder_features(params, tiles):
    assert assert_tiles(av1.encode(10, params, (256, 192))) == tiles


def trimmed(noise, position):
    return av1.pack((position, int.from_bytes(noise) >> 8 * len(noise) - position))


def noise(rng, size):
    """Return bytes in which a half, a quarter or an eighth of the bits are set."""
    value = rng.getrandbits(8 * size)
    for _ in range(rng.randrange(3)):
        value &= rng.getrandbits(8 * size)
    return value.to_bytes(size)


def random_sequence(rng):
    while True:
        payload = noise(rng, 40)
        for position in range(20, 300):
            try:
                sequence = SequenceHeader(trimmed(payload, position))
            except BitstreamError:
                continue
            # FFmpeg keeps the height of a tile, in superblocks, in one byte.
            if not sequence.layers and sequence.height <= 256 * 64:
                return sequence
            break


def random_frames(rng, sequence):
    """Yield a key frame's header and then others: noise, cut where we find that each ends."""
    slots = empty_slots()
    for index in range(12):
        payload = noise(rng, 200)
        if not sequence.reduced:
            payload = bytes([payload[0] & 0x1F | 0x20 if index else 0x10]) + payload[1:]
        bits = BitReader(payload)
        frame = read_frame(bits, sequence, slots, 0)
        if frame.kind & 1 and not all(slots[frame.slot(n)].width for n in range(7)):
            return  # it refers to a frame that ref_order_hint has made invalid
        read_coding(bits, sequence, slots, frame)
        store(frame, slots)
        yield av1.obu(obu.FRAME_HEADER, trimmed(payload, bits.position))


def test_ffmpeg_ends_random_headers_where_we_do():
    """Noise reaches the syntax that no encoder here writes. FFmpeg refuses many of its values."""
    rng, agreed = random.Random(1), 0
    level = av.logging.get_level()
    av.logging.set_level(av.logging.ERROR)
    try:
        for _ in range(ROUNDS):
            sequence = random_sequence(rng)
            judge = av.BitStreamFilterContext("trace_headers", "av1")
            with av.logging.Capture() as log:
                try:
                    for header in random_frames(rng, sequence):
                        judge.filter(av.Packet(av1.DELIMITER + sequence.obu + header))
                        agreed += 1
                except (av.FFmpegError, BitstreamError):
                    pass
            assert not re.search("trailing_|bitstream ended", "".join(line[2] for line in log))
    finally:
        av.logging.set_level(level)
    assert agreed > ROUNDS
