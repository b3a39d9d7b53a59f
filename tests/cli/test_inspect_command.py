"""The command `cmafpack inspect`."""

import json

import pytest

from packager.cli import main
from tests.support.mp4 import H264, encode


@pytest.fixture
def path(tmp_path):
    return encode(tmp_path / "a.mp4", f"{H264} -movflags faststart")


def test_text_json_and_page(path, capsys):
    assert main(["inspect", str(path), "--samples"]) == 0
    text = capsys.readouterr().out
    assert "[avcC]" in text
    assert text.count("IDR]") == 3
    assert main(["inspect", str(path), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert sum(box["size"] for box in report["boxes"]) == path.stat().st_size
    page = path.with_suffix(".html")
    assert main(["inspect", str(path), "--html", str(page)]) == 0
    assert "vide avc1, 30 samples" in page.read_text()


def test_the_page_has_a_limit_of_samples_of_its_own(path, capsys, monkeypatch):
    monkeypatch.setattr("packager.cli.inspect.MAX_SAMPLES", 29)
    for options, is_cut in [
        ("--samples", True),
        ("--html", False),
        ("--html --max-samples 29", True),
    ]:
        assert main(["inspect", str(path), *options.split()]) == 0
        assert ("raise --max-samples" in capsys.readouterr().err) == is_cut


def test_a_cut_file_is_shown_and_fails(path, capsys):
    path.write_bytes(path.read_bytes()[:-100])
    assert main(["inspect", str(path)]) == 1
    out, err = capsys.readouterr()
    assert "[stsz]" in out
    assert err.startswith("cmafpack: error: mdat at byte ")


def test_the_page_never_replaces_the_input(path):
    before = path.read_bytes()
    assert main(["inspect", str(path), "--html", str(path)]) == 2
    assert path.read_bytes() == before


def test_a_page_that_cannot_be_written(path, capsys):
    assert main(["inspect", str(path), "--html", str(path / "page.html")]) == 1
    assert "cannot write" in capsys.readouterr().err


def test_a_raw_stream_after_junk_is_recognised(tmp_path, capsys):
    raw = encode(tmp_path / "a.h264", H264)
    raw.write_bytes(b"\xaa" * 100 + raw.read_bytes())
    assert main(["inspect", str(raw)]) == 0
    assert "vide avc1, 30 samples" in capsys.readouterr().out
