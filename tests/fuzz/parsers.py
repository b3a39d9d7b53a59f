"""Fuzzes one parser with atheris.

python -m tests.fuzz.parsers NAME [libFuzzer's options] [CORPUS FOLDER or INPUT FILE]...

NAME is a codec, mpegts, teletext or cea608.
"""

import logging
import os
import sys
from functools import partial

import atheris


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    os.environ["CMAFPACK_PURE_PYTHON"] = "1"  # so that coverage sees into the bit reader
    logging.disable()
    with atheris.instrument_imports(include=["packager"]):
        from packager import codecs
        from tests.fuzz.contract import check, check_captions, check_teletext, check_transport

        name = sys.argv[1]
        others = {"mpegts": check_transport, "teletext": check_teletext, "cea608": check_captions}
        test = others.get(name) or partial(check, codecs.require(name).parser())
    defaults = ["-max_len=4096", "-timeout=10", "-rss_limit_mb=600"]
    atheris.Setup([sys.argv[0], *defaults, *sys.argv[2:]], lambda data: test(data))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
