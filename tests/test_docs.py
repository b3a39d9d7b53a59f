"""The manual's links resolve, and it covers the public interface."""

import re
import subprocess
import sys

import pytest

import packager
from packager.cli import COMMANDS
from tests.support.shared import ROOT

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def links(page):
    return re.findall(r"\]\((?![a-z]+:)([^)#\s]*)#?([^)\s]*)\)", prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_every_relative_link_resolves(page):
    dead = []
    for path, anchor in links(page):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            dead.append((path, anchor))
    assert not dead


def test_the_readme_lists_every_page():
    assert {ROOT / path for path, _ in links(README)} >= set(PAGES)


@pytest.mark.parametrize(("page", "names"), [("library", packager.__all__), ("commands", COMMANDS)])
def test_a_page_names_all_that_is_public(page, names):
    named = re.findall(r"`(\w+)[` ]", prose(ROOT / "docs" / f"{page}.md"))
    assert set(names) <= set(named)


def test_the_program_in_the_readme_prints_what_it_says(tmp_path):
    (program,) = re.findall(r"```python\n(.*?)```", README.read_text(), re.DOTALL)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == program.rpartition("# ")[2]
