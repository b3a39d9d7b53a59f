"""Fuzzes the box reader and all that inspection builds on it.

    python -m tests.support.fuzz_boxes CORPUS_FOLDER -max_len=4096 -max_total_time=60

Add what it finds to tests/isobmff/test_reader.py.
"""

import json
import sys


def check(data):
    """Assert what holds for any bytes at all."""
    from packager.analysis.html_report import report_page
    from packager.analysis.inspect_movie import inspect_movie
    from packager.analysis.text_report import report_lines
    from packager.isobmff.reader import read_boxes
    from packager.mp4.files import MediaFile

    assert b"".join(map(bytes, read_boxes(data))) == data
    report = {"name": "", "size": len(data), **inspect_movie(MediaFile.of(data), None, 100)}
    json.dumps(report, ensure_ascii=False).encode()
    assert all(line.isprintable() for line in report_lines(report))
    report_page(report).encode()


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["packager"]):
        check(b"")
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
