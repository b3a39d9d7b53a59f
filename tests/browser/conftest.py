"""One browser for the tests of each module, which therefore share an event loop."""

import pytest
import pytest_asyncio

from tests.browser import sources
from tests.support.browser import chromium


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with chromium() as running:
        yield running


@pytest.fixture(scope="session")
def ladder(tmp_path_factory):
    return sources.ladder(tmp_path_factory.mktemp("ladder"))
