"""Fixtures for all tests."""

import os

import pytest

os.environ.setdefault("SVT_LOG", "1")  # SVT-AV1 prints its settings otherwise


@pytest.fixture
def out(tmp_path):
    """A folder to package into, which does not exist yet."""
    return tmp_path / "out"
