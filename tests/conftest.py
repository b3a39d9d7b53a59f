"""Fixtures for all tests."""

import logging
import os
import sys
from contextlib import suppress

import pytest

os.environ.setdefault("SVT_LOG", "1")  # SVT-AV1 prints its settings otherwise


@pytest.fixture
def out(tmp_path):
    """A folder to package into, which does not exist yet."""
    return tmp_path / "out"


@pytest.fixture(autouse=True)
def quiet_logger():
    """A command that a test runs in this process leaves the logger as it has set it."""
    logger = logging.getLogger("packager")
    level, handlers, propagates = logger.level, logger.handlers[:], logger.propagate
    yield
    logger.setLevel(level)
    logger.handlers, logger.propagate = handlers, propagates


@pytest.fixture(autouse=True)
def ordinary_priority():
    """Under root, SVT-AV1 gives its caller real-time priority, which would starve other tests."""
    if sys.platform == "linux" and os.sched_getscheduler(0) != os.SCHED_OTHER:
        for thread in os.listdir("/proc/self/task"):
            with suppress(OSError):
                os.sched_setscheduler(int(thread), os.SCHED_OTHER, os.sched_param(0))
