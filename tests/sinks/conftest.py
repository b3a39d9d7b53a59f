"""Fixtures for sinks across a network."""

import pytest

from packager.sinks import remote
from tests.support.servers import Bucket


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE", 0.01)
    monkeypatch.delenv("CMAFPACK_HEADERS", raising=False)


@pytest.fixture
def bucket(monkeypatch):
    return Bucket(monkeypatch)
