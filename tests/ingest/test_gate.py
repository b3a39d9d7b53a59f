"""The gate and its publishers, over a line that is only memory."""

import asyncio
import logging
from functools import partial
from pathlib import Path

import pytest

import packager
from packager.ingest import gate as gates
from packager.ingest.gate import MOST_STRANGERS, MOST_WAITING, Gate

CLIP = (Path(packager.__file__).parents[1] / "examples/clip.h264").read_bytes()


class Line:
    def __init__(self, data=CLIP, ends=True):
        self.data, self.ends = data, ends
        self.asked, self.closed = asyncio.Event(), asyncio.Event()
        self.refusals = []

    async def read(self, size):
        self.asked.set()
        data, self.data = self.data[:size], self.data[size:]
        if not (data or self.ends):
            await self.closed.wait()
        return data

    def close(self, refusal):
        self.refusals.append(refusal)
        self.closed.set()


def offer(gate, line, key="secret"):
    return gate.offer("studio", key, "rtmp", "127.0.0.1:5", line)


async def test_keys_are_compared_and_never_shown():
    gate = Gate()
    publisher = offer(gate, Line(), "sécret")
    assert await gate.take() is publisher
    assert publisher.has_key("sécret")
    assert not any(map(publisher.has_key, ["secret", "sécre", "", None]))
    assert not any(map(offer(gate, Line(), "").has_key, ["", None]))
    assert "studio" in repr(publisher) and "cret" not in repr(publisher)


async def test_package_reads_a_publisher_and_closes_it():
    line = Line()
    report = await packager.package(offer(Gate(), line), packager.MemorySink())
    assert report.duration > 0
    assert line.refusals == [None]


async def test_a_channel_reads_a_publisher_and_closes_it():
    line = Line()
    async with packager.Channel(offer(Gate(), line), packager.MemorySink()):
        await line.closed.wait()
    assert (line.data, line.refusals) == (b"", [None])


async def test_an_inlet_refuses_a_second_publisher_unread(monkeypatch):
    monkeypatch.setattr("packager.pipeline.inlet.TURN", 0.05)
    gate, inlet, first, second = Gate(), packager.Inlet(), Line(ends=False), Line()
    async with packager.Channel(inlet, packager.MemorySink()):
        feeding = asyncio.create_task(inlet.feed(offer(gate, first)))
        await first.asked.wait()
        with pytest.raises(packager.InputError, match="another publisher"):
            await inlet.feed(offer(gate, second))
        assert second.refusals == ["another publisher is sending"]
        assert not second.asked.is_set() and not first.refusals
        gate.close()
        await feeding
    assert first.refusals == [None]


async def test_a_publisher_without_an_answer_is_refused(monkeypatch):
    monkeypatch.setattr(gates, "ANSWER", 0.01)
    gate, read, forgotten = Gate(), Line(), Line()
    await offer(gate, read).read(1)
    publisher = offer(gate, forgotten)
    await forgotten.closed.wait()
    assert not read.refusals
    with pytest.raises(packager.InputError, match="no answer in time"):
        await publisher.read(1)


async def test_a_silent_publisher_is_closed_but_not_one_that_is_held_back(monkeypatch):
    monkeypatch.setattr(gates, "SILENCE", 0.01)
    gate, held = Gate(), Line()
    await offer(gate, held).read(1)
    with pytest.raises(packager.InputError, match="sent no media for"):
        await offer(gate, Line(b"", ends=False)).read(1)
    assert not held.refusals


async def test_only_so_many_publishers_wait():
    gate, lines = Gate(), [Line() for _ in range(MOST_WAITING + 1)]
    for line in lines:
        offer(gate, line)
    assert [line.refusals for line in lines[-2:]] == [[], ["the server is busy"]]
    gate.close()
    assert lines[0].refusals == ["the server is shutting down"]
    assert await gate.take() is None


async def test_a_crowd_from_one_host_pushes_out_only_its_own(caplog):
    gate, dropped = Gate(), []
    gate.admit(partial(dropped.append, "encoder"), "192.0.2.1")
    with caplog.at_level(logging.WARNING):
        for number in range(3 * MOST_STRANGERS):
            gate.admit(partial(dropped.append, number), "192.0.2.2")
    assert dropped == list(range(2 * MOST_STRANGERS + 1))
    assert len(caplog.records) == 1
    gate.close()
    assert len(dropped) == 3 * MOST_STRANGERS + 1
