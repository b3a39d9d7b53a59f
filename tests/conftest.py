"""Fixtures for all tests."""

import logging
import os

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
