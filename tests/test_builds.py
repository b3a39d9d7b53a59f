"""What is compiled changes nothing but the speed."""

import resource
import shutil
import subprocess
import sys

import pytest

from tests.support import output as o
from tests.support.shared import ROOT, missing, shared

SOURCES = [
    "avc/captions_608_708.264",
    "hevc/rps_pred_tsa.265",
    "av1/gen_svt_sframes.obu",
    "audio/he_aac.aac",
    "containers/edit_list_positive_shift.mp4",
    "containers/timestamp_wrap.ts",
]


def test_the_source_alone_gives_the_same_bytes(tmp_path):
    for name in ("packager", "profiles"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    # An editable install would lend the copy its compiled modules.
    script = "import sys; sys.modules['packager.bitstream._native'] = None; "
    script += "sys.modules['packager.sinks._store'] = None; "
    script += "sys.modules['packager.sources._guard'] = None; "
    script += "from packager.cli import main; sys.exit(main())"
    plain = [sys.executable, "-c", script]
    version = subprocess.check_output([*plain, "--version"], cwd=tmp_path)
    assert b"scanner: python; per-frame code: Python" in version
    inputs = [shared(f"media/{name}") for name in SOURCES]
    arguments = ["package", *inputs, "--encrypt", "cbcs", "--key", f"{'1' * 32}:{'2' * 32}", "-o"]
    subprocess.run([*plain, *arguments, "plain"], cwd=tmp_path, check=True, capture_output=True)
    assert o.cmafpack(*arguments, tmp_path / "built").returncode == 0
    assert o.tree(tmp_path / "plain") == o.tree(tmp_path / "built")


def test_a_disk_that_fills_leaves_only_whole_files(tmp_path, out):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1, size - 1))

    (tmp_path / "long.h264").write_bytes(o.CLIP.read_bytes() * 100)
    assert o.cmafpack("package", tmp_path / "long.h264", "-o", tmp_path / "whole").returncode == 0
    whole = o.tree(tmp_path / "whole")
    size = max(len(data) for name, data in whole.items() if name.endswith(".m4s"))
    done = o.cmafpack("package", tmp_path / "long.h264", "-o", out, preexec_fn=limit)
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)
    assert b"File too large" in done.stderr
    assert o.tree(out).items() < whole.items()
    assert not (out / "manifest.mpd").exists()


@pytest.mark.parametrize(
    "parts", [[], [b""], [b"ab", memoryview(b"c")] * 3000, [bytes(1 << 20)] * 3]
)
def test_the_c_writer_stores_any_parts_and_stops_at_a_failure(parts, tmp_path):
    try:
        from packager.sinks._store import store
    except ImportError:
        missing("needs the C extension")
    a, b, c, nowhere = (bytes(tmp_path / name) for name in ("a", "b", "c", "no/where"))
    assert store([(a, b, parts), (a, a, [b"x"]), (nowhere, c, parts), (c, c, [])]) == 2
    assert o.tree(tmp_path) == {"a": b"x", "b": b"".join(parts)}
