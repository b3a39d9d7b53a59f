"""The command maps its input files, and the library reads them."""

import asyncio
import mmap
import os
import subprocess
import sys

import pytest

import packager
from packager.errors import SHRUNK
from packager.sinks.folder import explained, write_all
from packager.sources.blocks import BLOCK, Blocks
from tests.support import output as o
from tests.support.avc_syntax import Syntax, annexb

SHRINKS = """
import mmap, os, sys, packager.cli
from packager.sources import blocks
def map_and_cut(*arguments, offset, real=mmap.mmap):
    view = real(*arguments, offset=offset)
    if offset > 2 * blocks.BLOCK:
        os.truncate(sys.argv[2], 0)
    return view
mmap.mmap = map_and_cut
sys.exit(packager.cli.main())
"""


@pytest.fixture(params=["h264", "mp4"])
def long(request, tmp_path):
    raw = tmp_path / "long.h264"
    syntax = Syntax(width=200, rows=200, pcm=False)
    pictures = [picture + b"\xaa" * (50_000 + n) for n, picture in enumerate(syntax.gop(12))]
    raw.write_bytes(annexb([*syntax.sets(), *pictures]) * 30)
    if request.param == "h264":
        return raw
    asyncio.run(packager.package(raw, tmp_path / "long.mp4"))
    return tmp_path / "long.mp4"


def test_mapping_and_reading_give_the_same_files(long, tmp_path):
    assert o.cmafpack("package", long, "-o", tmp_path / "mapped").returncode == 0
    asyncio.run(packager.package(long, tmp_path / "read"))
    assert o.tree(tmp_path / "mapped") == o.tree(tmp_path / "read")


def test_a_file_that_shrinks_is_one_line_and_the_earlier_presentation_stays(long, out):
    pytest.importorskip("packager.sources._guard")
    assert o.cmafpack("package", o.CLIP, "-o", out).returncode == 0
    before = o.tree(out)
    command = [sys.executable, "-c", SHRINKS, "package", long, "-o", out]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and line.startswith("cmafpack: error: ") and "shorter" in line
    assert before.items() <= o.tree(out).items()
    assert o.cmafpack("package", o.CLIP, "-o", out).returncode == 0
    assert o.tree(out) == before


def test_a_write_from_a_lost_page_blames_the_input(tmp_path, monkeypatch):
    monkeypatch.setattr(Blocks, "maps", True)
    with (tmp_path / "in").open("w+b") as source, (tmp_path / "out").open("wb") as output:
        source.truncate(BLOCK)
        view = Blocks().read(source.fileno())
        assert isinstance(view.obj, mmap.mmap)
        source.truncate(0)
        with pytest.raises(packager.InputError, match=SHRUNK), explained("write", "out"):
            write_all(output.fileno(), [view])


def test_a_file_that_grows_is_read_on_from_any_byte(tmp_path, monkeypatch):
    monkeypatch.setattr(Blocks, "maps", True)
    data, blocks = os.urandom(2 * BLOCK), Blocks()
    (tmp_path / "in").write_bytes(data[:1001])
    with (tmp_path / "in").open("rb") as source, (tmp_path / "in").open("ab", 0) as writer:
        first = blocks.read(source.fileno())
        writer.write(data[1001:])
        assert b"".join([first, *(blocks.read(source.fileno()) for _ in range(3))]) == data
