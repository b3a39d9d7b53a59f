"""RTMP's state machine, on bytes that are written from the specification."""

import random
from itertools import zip_longest
from struct import pack

import pytest

from packager.errors import InputError
from packager.ingest.rtmp.amf import decode
from packager.ingest.rtmp.chunks import ChunkReader
from packager.ingest.rtmp.session import RtmpSession, State
from tests.fuzz.rtmp import check_amf, check_session, outcome
from tests.support.rtmp import GREETING, amf, chunks, command, message, opening, tag, tags

BODY = b"\x27\1" + random.Random(0).randbytes(998)
#: {a: [1, "xy", "xy"], b: {a: true}}: a dynamic object, and references to strings.
AMF3 = bytes.fromhex("11 0a0b01 0361 090701 0401 06057879 0602 0362 0a01 00 03 01 01")


def publishing():
    session = RtmpSession()
    session.receive(opening())
    session.accept()
    session.replies.clear()
    return session


def passed_on(data):
    """Return the tags that some chunks give, which are the same however they are cut."""
    whole, *others = (outcome(opening() + data, step) for step in (1 << 30, 1, 300))
    assert others == [whole, whole] and whole[0] is None
    return whole[3]


def replies(data):
    reader = ChunkReader()
    reader.feed(bytes(data))
    return [(each.kind, bytes(each.body)) for each in reader.messages()]


def test_a_plain_greeting_is_echoed():
    session, c1 = RtmpSession(), random.Random(1).randbytes(1536)
    session.receive(b"\3" + c1)
    assert (session.replies[0], session.replies[5:9]) == (3, bytes(4))
    assert session.replies[1537:] == c1


@pytest.mark.parametrize(
    ("app", "stream", "name", "key"),
    [
        ("studio", "k", "studio", "k"),
        ("studio/", "k?x=1", "studio", "k"),
        ("studio?x=1", "a/b", "studio", "a/b"),
        ("studio/a", "b", "studio", "a/b"),
        ("studio/k", "", "studio", "k"),
        ("", "studio/k", "studio", "k"),
        ("stüdio", "", "stüdio", ""),
    ],
)
def test_the_path_is_a_name_and_a_key_wherever_it_is_divided(app, stream, name, key):
    assert outcome(opening(app, stream), 100)[:3] == (None, name, key)


def test_nothing_is_passed_on_or_allowed_before_it_is_accepted():
    session = RtmpSession()
    session.receive(opening() + message(9, BODY))
    assert session.state is State.ASKING and not session.flv.take()
    assert b"Publish.Start" not in session.replies
    session.accept()
    assert tags(session.flv.take()) == [(9, 0, BODY)] and b"Publish.Start" in session.replies


@pytest.mark.parametrize("number", [4, 63, 64, 319, 320, 65599])
def test_each_form_of_header_takes_what_it_lacks_from_the_last(number):
    sent = [(0, 9, BODY, 100), (3, 9, BODY, 100), (1, 8, b"ab", 20), (2, 8, b"cd", 5)]
    sent += [(3, 8, b"ef", 5), (0, 9, BODY[:256], 7)]
    data = b"".join(message(*rest, form=form, number=number) for form, *rest in sent)
    times = (100, 200, 220, 225, 230, 7)
    assert passed_on(data) == [(s[1], time, s[2]) for s, time in zip(sent, times, strict=True)]


@pytest.mark.parametrize("repeat", [True, False])
def test_extended_times_wrap_at_32_bits(repeat):
    sent = [(0, 0xFFFFFF), (1, 1 << 24), (3, 1 << 24), (0, 0xFFFFFFF0), (2, 40), (3, 40)]
    data = b"".join(message(9, BODY, time, form=form, repeat=repeat) for form, time in sent)
    times = (0xFFFFFF, 0x1FFFFFF, 0x2FFFFFF, 0xFFFFFFF0, 24, 64)
    assert passed_on(data) == [(9, time, BODY) for time in times]


@pytest.mark.parametrize("size", [1, 2, 125, 999, 1000, 0x7FFFFFFF])
def test_chunks_of_any_size_are_interleaved(size):
    video, audio = chunks(9, BODY, number=4, size=size), chunks(8, BODY[:300], number=5, size=size)
    mixed = b"".join(a + v for a, v in zip_longest(audio, video, fillvalue=b""))
    data = message(1, size.to_bytes(4), number=2) + mixed
    assert passed_on(data) == [(8, 0, BODY[:300]), (9, 0, BODY)]


def test_the_chunk_size_changes_inside_a_message():
    data = chunks(9, BODY)[0] + message(1, pack(">I", 900), number=2) + b"\xc3" + BODY[128:]
    assert passed_on(data) == [(9, 0, BODY)]


def test_an_aborted_message_and_an_empty_one_are_left_out():
    data = chunks(9, BODY)[0] + message(2, pack(">I", 3), number=2) + message(8, b"")
    assert passed_on(data + message(9, b"next")) == [(9, 0, b"next")]


def test_the_parts_of_an_aggregate_are_moved_to_its_time():
    parts = tag(9, 0xFFFFFF, BODY) + tag(8, 0x1000009, b"a")
    assert passed_on(message(22, parts, 500)) == [(9, 500, BODY), (8, 510, b"a")]


def test_metadata_is_passed_on_only_before_the_media():
    data = amf("onMetaData", {"framerate": 25})
    first = message(15, b"\0" + amf("@setDataFrame") + data, 9)
    later = message(18, data, 40) + message(18, amf("onFI", {}), 40)
    assert passed_on(first + message(9, BODY) + later) == [(18, 0, data), (9, 0, BODY)]


def test_bytes_are_acknowledged_at_the_window_that_it_sets():
    session, frame = publishing(), message(9, BODY)
    session.receive(window := message(5, pack(">I", 5000), number=2))
    for _ in range(9):
        session.receive(frame)
    start = len(opening() + window)
    counts = [pack(">I", start + frames * len(frame)) for frames in (2, 7)]
    assert replies(session.replies) == [(3, count) for count in counts]


def test_a_ping_is_answered():
    session = publishing()
    session.receive(message(4, b"\0\6abcd", number=2))
    assert replies(session.replies) == [(4, b"\0\7abcd")]


@pytest.mark.parametrize("name", ["FCUnpublish", "deleteStream", "closeStream"])
def test_a_command_ends_the_stream(name):
    assert passed_on(message(9, b"a") + command(name, 0, None) + message(9, b"b")) == [(9, 0, b"a")]


def test_commands_may_be_amf3():
    properties = b"\x11\x0a\x0b\x01\x07app\x06\x0dstudio\x01"
    data = GREETING + message(17, b"\0" + amf("connect", 1, properties))
    data += message(17, b"\0" + amf("publish", 0, None, b"\x11\x06\x03k"))
    assert outcome(data, 100)[:3] == (None, "studio", "k")


@pytest.mark.parametrize(
    ("data", "value"),
    [
        (b"\1\1", True),
        (b"\6", None),
        (b"\7\0\0", None),
        (b"\x08\0\0\0\x09\0\1a\5\0\0\x09", {"a": None}),
        (b"\x0a\0\0\0\2" + amf(1, "b"), [1, "b"]),
        (b"\x0b" + pack(">dh", 5, 0), 5),
        (b"\x0c\0\0\0\1a", "a"),
        (b"\x10\0\1T\0\1a\5\0\0\x09", {"a": None}),
        (AMF3, {"a": [1, "xy", "xy"], "b": {"a": True}}),
        (b"\x11\x0a\x13\x01\x03a\x02", {"a": False}),
        (b"\x11\4\xff\xff\xff\xff", -1),
        (b"\x11\4\x81\0", 128),
    ],
)
def test_amf_values_are_read_to_their_end(data, value):
    assert decode(data + amf("next")) == [value, "next"]


def nested(depth):
    return b"\x0a\0\0\0\1" * depth + b"\5"


def begun(kind, size, number):
    """Return only the first chunk of a message."""
    return bytes([number, 0, 0, 0]) + size.to_bytes(3) + bytes([kind, 1, 0, 0, 0]) + bytes(128)


def streams(count):
    return b"".join(message(8, b"a", number=3 + index) for index in range(count))


def tracks(count):
    return b"".join(message(8, b"\x95\1mp4a" + bytes([track, 0])) for track in range(count))


@pytest.mark.parametrize(
    ("within", "past", "cause"),
    [
        (command("x", 0, nested(16)), command("x", 0, nested(17)), "over 16 deep"),
        (command(AMF3), command(b"\x11" + b"\x09\3\1" * 17 + b"\1"), "over 16 deep"),
        (streams(64), streams(65), "over 64 chunk streams"),
        (tracks(32), tracks(33), "over 32 tracks"),
        (*(message(22, tag(8, 0, b"a") * count) for count in (4096, 4097)), "over 4096 parts"),
        (*(message(8, b"\xaf" + bytes(size)) for size in (65535, 65536)), "configuration has over"),
        (begun(20, 65536, 4), begun(20, 65537, 4), "not media has over 64 KiB"),
        (
            begun(9, 0xFFFFFF, 4) + begun(9, 0xFFFFFF, 5),
            begun(9, 0xFFFFFF, 4) + begun(9, 0xFFFFFF, 5) + begun(9, 200, 6),
            "unfinished messages have over 32 MiB",
        ),
    ],
    ids=["AMF0", "AMF3", "streams", "tracks", "parts", "configuration", "command", "unfinished"],
)
def test_a_limit_is_where_it_is_stated(within, past, cause):
    publishing().receive(within)
    with pytest.raises(InputError, match=cause):
        publishing().receive(past)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1", "does not speak RTMP"),
        (b"\x16\3\1", "speaks TLS"),
        (GREETING + command("publish", 1, None, "s3cret"), "not connect"),
        (GREETING + message(9, bytes(17000)), "no stream key within 16 KiB"),
        (opening() + command("publish", 4, None, "s3cret"), "publishes twice"),
        (opening() + message(1, bytes(4)), "chunk size of 0"),
        (opening() + message(8, b"\x95\x11mp4a\0\0\0\2a"), "Enhanced RTMP message is damaged"),
        (opening() + message(9, b"\x97\5"), "Enhanced RTMP message is damaged"),
        (opening() + b"\xc9", "without a header"),
        (opening() + chunks(9, BODY)[0] * 2, "inside another"),
        (opening() + message(22, tag(9, 0, BODY)[:500]), "inside one of its parts"),
        (opening() + command(amf("s3cret")[:-1]), "inside an AMF value"),
        (opening() + command(b"\x0a\xff\xff\xff\xff"), "inside an AMF value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_bytes_are_named(data, cause):
    error = outcome(data, 1000)[0]
    assert cause in error and "s3cre" not in error


def seeds():
    media = message(9, BODY[:400], 1 << 24) + message(8, b"abc", 20, form=1) + b"\xc3def"
    media += message(1, pack(">I", 60), number=2) + message(22, tag(9, 5, b"a") * 5, size=60)
    media += message(8, b"\x97\0a\5\x21Opus\1\0\0\1a") + message(9, b"\x96\0hvc1\1a")
    commands = command("x", 1, {"a": nested(3), "b": AMF3}) + message(18, amf("onMetaData", {}))
    return [opening()[len(GREETING) :] + media, commands + media, amf({"a": nested(3)}, AMF3, 1)]


def test_mutations_give_an_input_error_at_worst():
    rng = random.Random(19)
    for seed in seeds() * 300:
        data = bytearray(seed)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice((0, 1, 1, 1, 4))] = [rng.randrange(rng.choice((20, 256)))]
        check_session(bytes(data))
        check_amf(bytes(data))
