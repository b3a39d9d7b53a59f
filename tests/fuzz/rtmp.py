"""Fuzzes the RTMP state machine, or the AMF reader alone.

    python -m tests.fuzz.rtmp session -max_total_time=300
    python -m tests.fuzz.rtmp amf -max_total_time=300

tests/ingest/test_rtmp_session.py runs the same checks on seeded mutations.
"""

import sys
from contextlib import suppress

from tests.support.rtmp import GREETING, opening, tags


def check_amf(data):
    """Any bytes give values or an InputError."""
    from packager.errors import InputError
    from packager.ingest.rtmp import amf

    with suppress(InputError):
        assert len(amf.decode(data)) <= len(data)


def outcome(data, step):
    from packager.errors import InputError
    from packager.ingest.rtmp.session import RtmpSession, State

    session, error = RtmpSession(), None
    try:
        for at in range(0, len(data), step):
            session.receive(data[at : at + step])
            if session.state is State.ASKING:
                session.accept()
    except InputError as raised:
        error = str(raised)
        session.refuse(error)
    found = tags(session.flv.take())
    session.end()
    return error, session.name, session.key, found


def check_session(data):
    """Before or after the key, any bytes give whole tags or an InputError, however they are cut."""
    for start in (GREETING, opening()):
        assert outcome(start + data, 1 << 30) == outcome(start + data, 61)


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["packager.ingest.rtmp"]):
        check_session(b"")
    atheris.Setup(
        sys.argv[:1] + sys.argv[2:], {"session": check_session, "amf": check_amf}[sys.argv[1]]
    )
    atheris.Fuzz()
