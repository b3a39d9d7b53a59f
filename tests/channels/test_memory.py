"""What a publisher leaves behind is collected."""

import gc
import weakref

from packager.channels.memory import Reclaimer
from tests.support.live import eventually


class Cycle:
    def __init__(self):
        self.itself = self


async def test_an_old_cycle_goes_after_a_departure(monkeypatch):
    monkeypatch.setattr("packager.channels.memory.DELAY", 0)
    cycle = Cycle()
    left = weakref.ref(cycle)
    gc.collect()  # makes it old
    gc.disable()
    try:
        del cycle
        assert left()
        Reclaimer().soon()
        await eventually(lambda: left() is None)
    finally:
        gc.enable()
