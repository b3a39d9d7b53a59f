"""Holds the C kernels to their Python twins under AddressSanitizer.

python -m tests.fuzz.kernels [SECONDS]
"""

import importlib.util
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from array import array
from pathlib import Path
from random import Random

from packager.bitstream import portable
from packager.errors import BitstreamError


def awkward_bytes(random, size):
    """Return bytes that are rich in start codes, escapes and near misses."""
    weights = [random.random() ** 2 for _ in range(6)]
    return bytes(random.choices([0, 1, 2, 3, 0x80, 0xFF], weights, k=size))


def awkward_packets(random, count, step):
    """Return transport packets with few PIDs and any flags, and perhaps a cut or lost sync."""
    packets = bytearray(random.randbytes(count * step))
    for index in range(count):
        high = random.choice([0, 0, 0, 0x40, 0x1F, 0x80])
        control = random.choice([0x10 | index % 16, 0x30 | index % 16, random.randrange(256)])
        header = [0x47 + (random.random() < 0.01), high, random.choice([1, 1, 1, 255]), control]
        packets[index * step : index * step + 4] = header
    return bytes(packets[: len(packets) - random.choice([0, 1, step - 188])])


def compare_packets(native, random):
    """Assert that the packet loop of MPEG-TS does as its twin does."""
    step = random.choice([188, 192, 204])
    view = memoryview(array("B", awkward_packets(random, random.randrange(40), step))[:])
    arguments = view, random.choice([0, 0, 0, step, 1, 99999]), step
    assert native.split_transport(*arguments) == portable.split_transport(*arguments)


def _read(reader, data, seed):
    random = Random(seed)
    bits = reader(data, random.choice([0, 0, 1, 5, 999]), random.random() < 0.7)
    calls = [
        lambda: bits.u(random.randint(-1, 65), "u"),
        lambda: bits.skip(random.randint(-1, 300), "skip"),
        lambda: bits.flag("flag"),
        lambda: bits.ue("ue"),
        lambda: bits.ue("ue", random.randrange(500)),
        lambda: bits.se("se"),
    ]
    results = []
    try:
        for _ in range(100):
            results.append((random.choice(calls)(), bits.position, bits.offset))
    except BitstreamError as error:
        results.append(str(error))
    return results


def compare(native, data):
    """Assert that every kernel and the bit reader treat some bytes as their twins do."""
    # Unlike bytes, a sliced array has no spare byte at its end to hide a read past it.
    view = memoryview(array("B", data)[:])
    expected = portable.scan(view)
    for name, marks in native.scan_each(view).items():
        assert marks == expected, (name, data)
    seed = hash(tuple(data[:32]))
    assert _read(native.BitReader, view, seed) == _read(portable.BitReader, view, seed), data


def _run(library, seconds):
    spec = importlib.util.spec_from_file_location("_native", library)
    native = importlib.util.module_from_spec(spec)
    random, deadline, count = Random(), time.monotonic() + seconds, 0
    while time.monotonic() < deadline:
        count += 1
        compare_packets(native, random)
        compare(native, awkward_bytes(random, random.randrange(200 if count % 2000 else 140_000)))
    print(f"{count} inputs agree on {', '.join(native.scan_each(b''))}")


def _build_and_run(seconds):
    source = Path(portable.__file__).with_name("_native.c")
    flags = [
        "-shared",
        "-fPIC",
        "-g",
        "-O1",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
    ]
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "PYTHONMALLOC": "malloc",  # so that each object has its own red zones
        "ASAN_OPTIONS": "detect_leaks=0",  # the interpreter does not free everything
    }
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/_native.so"
        include = sysconfig.get_path("include")
        subprocess.run(["gcc", *flags, "-I", include, source, "-o", library], check=True)
        command = [sys.executable, "-m", __spec__.name, seconds, library]
        return subprocess.run(command, env=environment).returncode


if __name__ == "__main__":
    if len(sys.argv) == 3:
        _run(sys.argv[2], float(sys.argv[1]))
    else:
        sys.exit(_build_and_run(sys.argv[1] if sys.argv[1:] else "60"))
