"""One browser for the tests of each module, which therefore share an event loop."""

import pytest
import pytest_asyncio

from tests.browser import sources
from tests.support.browser import chromium, player_script
from tests.support.tabs import chromium_tabs, firefox_tabs


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with chromium() as running:
        yield running


@pytest.fixture(scope="session")
def ladder(tmp_path_factory):
    return sources.ladder(tmp_path_factory.mktemp("ladder"))


@pytest_asyncio.fixture(
    scope="module",
    loop_scope="module",
    params=[chromium_tabs, firefox_tabs],
    ids=["chromium", "firefox"],
)
async def tabs(request):
    async with request.param() as new_tab:
        yield new_tab


@pytest_asyncio.fixture(loop_scope="module")
async def tab(tabs, monkeypatch):
    """Our scripts must raise no error in it, and it must ask nothing of anyone else."""
    monkeypatch.setenv("CMAFPACK_PLAYERS", str(player_script("hls.js").parents[2]))
    async with tabs() as opened:
        yield opened
    allowed = ("http://127.0.0.1:", "data:", "blob:", *opened.answers)
    assert not [each for each in opened.requests if not each.startswith(allowed)]
    assert not opened.errors
