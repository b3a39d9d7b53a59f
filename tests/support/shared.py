"""Things from outside the project. Tests that need one skip without it, except in CI."""

import importlib.util
import os
import shutil
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def shared(name):
    """Return the path of a specification, tool or test file."""
    path = SHARED / name
    if not path.exists():
        missing(f"needs ../shared/{name}")
    return path


def media(*folders):
    """Return the names of the shared media in some folders, for parametrizing a test."""
    found = [
        f"media/{folder}/{path.name}"
        for folder in folders
        for path in sorted((SHARED / "media" / folder).glob("*"))
    ]
    return found or [f"media/{folders[0]}"]


def tool(name):
    """Return the path of a program."""
    return shutil.which(name) or missing(f"needs {name} on PATH")


@cache
def checker():
    """Return check_dash.py as a module. `check(source, manifest)` lists the faults."""
    spec = importlib.util.spec_from_file_location("check_dash", shared("tools/check_dash.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
