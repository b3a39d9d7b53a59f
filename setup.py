"""The parts of the build that pyproject.toml cannot state.

Two things are compiled, and both are optional: with no compiler the install goes on, and the same
Python gives the same bytes more slowly. One is three small C files. The other is the
per-frame modules, by mypyc. An editable install leaves those as source, so that edits take effect.
"""

import compileall
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

PER_FRAME = [
    "media/sample",
    "bitstream/annexb",
    "bitstream/obu",
    "isobmff/forms",
    "codecs/base",
    *(f"codecs/nal/{name}" for name in ("access", "framing", "parser", "picture", "samples")),
    *(f"codecs/avc/{name}" for name in ("loss", "order", "parser", "slices")),
    *(f"codecs/hevc/{name}" for name in ("nal_types", "order", "parser", "slices", "syntax")),
    *(f"codecs/av1/{name}" for name in ("frames", "framing", "parser", "samples", "units")),
    *(f"codecs/audio/{name}" for name in ("aac", "base", "framing")),
    *(f"cmaf/{name}" for name in ("audio", "clock", "fragment", "grouping", "pictures")),
    *(f"cmaf/{name}" for name in ("segmenter", "timeline")),
    *(f"cmaf/encryption/{name}" for name in ("ciphers", "encryptor")),
    "codecs/clear_ranges",
    "presentation/bitrates",
    "manifests/hls",
    "engine/feed",
    "engine/jumps",
    *(f"sources/{name}" for name in ("demuxer", "matroska", "size_check")),
    "mp4/sample_table",
    "sources/mp4_samples",
    "codecs/avc/header_size",
]
COMMANDS = set(sys.argv)


def per_frame_extensions() -> list[Extension]:
    if not COMMANDS & {"bdist_wheel", "build_ext"} or os.environ.get("CMAFPACK_PURE_PYTHON"):
        return []
    try:
        from mypyc.build import mypycify

        options = ["--config-file=", "--follow-imports=silent", "--ignore-missing-imports"]
        paths = [f"packager/{name}.py" for name in PER_FRAME]
        # Higher levels take twice as long to build, and run no faster.
        levels = {"opt_level": "1", "debug_level": "0"}
        built = mypycify(options + paths, multi_file=True, group_name="packager.frames", **levels)
        built[0].include_dirs.append("build/packager")  # where the library's own headers are
        return built
    except (Exception, SystemExit) as error:
        print(f"warning: mypyc failed, so the per-frame modules stay Python: {error}")
        return []


class BuildAllOrNone(build_ext):
    """Each compiled module is a stub that loads one library. Without that, no stub may be built."""

    def build_extensions(self) -> None:
        kernels, store, guard, *per_frame = self.extensions
        self.extensions = []
        compile_some = self.compiler.compile

        def compile_together(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return [*pool.map(lambda one: compile_some([one], **options)[0], sources)]

        self.compiler.compile = compile_together
        for group in ([kernels], [store], [guard], per_frame):
            try:
                with ThreadPoolExecutor(2) as pool:
                    list(pool.map(self.build_extension, group))
                self.extensions += group
            except Exception as error:
                self.warn(f"cannot compile, so Python stands in: {error}")
                for extension in group:
                    Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)


if "editable_wheel" in COMMANDS:  # pip does this for other installs
    compileall.compile_dir("packager", quiet=2)

setup(
    packages=[*find_packages(include=["packager*"]), "packager.profiles"],
    package_dir={"packager.profiles": "profiles"},
    ext_modules=[
        Extension("packager.bitstream._native", ["packager/bitstream/_native.c"]),
        Extension("packager.sinks._store", ["packager/sinks/_store.c"]),
        Extension("packager.sources._guard", ["packager/sources/_guard.c"]),
        *per_frame_extensions(),
    ],
    cmdclass={"build_ext": BuildAllOrNone},
)
