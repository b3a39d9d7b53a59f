"""No modules import each other in a cycle, and no test or other subpackage uses a private name."""

import ast
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import PurePath

import pytest

from tests.support.shared import ROOT

#: A member of a base class in aiohttp, which has the name of one of ours.
_FOREIGN = {("packager/sinks/client.py", "_value")}
_PRIVATE = re.compile(r"_(?!(replace|asdict|make|fields|field_defaults)$|.*__$)\w+")
_BY_STRING = ("getattr", "setattr", "delattr", "hasattr", "patch", "object")


def parsed(sources):
    return {PurePath(path): ast.parse(text) for path, text in sources.items()}


@pytest.fixture(scope="module")
def project():
    paths = [path for top in ("packager", "tests") for path in (ROOT / top).rglob("*.py")]
    return parsed({path.relative_to(ROOT): path.read_text() for path in paths})


def module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


def name_of(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def imported(node, package):
    """Yield the full name of all that is imported at run time, inside functions too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = resolve_name("." * node.level + (node.module or ""), package)
        yield from (f"{base}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Call) and "import_module" in map(name_of, (node.func, *node.args)):
        yield from (each.value for each in node.args if isinstance(each, ast.Constant))
    for_types = isinstance(node, ast.If) and name_of(node.test) == "TYPE_CHECKING"
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from imported(child, package)


def import_cycle(trees):
    """Return the modules of a cycle, if there is one."""
    modules = {module_name(path): path for path in trees if path.parts[0] == "packager"}
    graph = defaultdict(set)
    for module, path in modules.items():
        for name in imported(trees[path], ".".join(path.parent.parts)):
            parts = str(name).split(".")
            prefixes = (".".join(parts[: count + 1]) for count in range(len(parts)))
            loaded = [prefix for prefix in prefixes if prefix in modules]
            # The packages on the way are run too, unless the importer is inside them.
            outer = [package for package in loaded if not f"{module}.".startswith(f"{package}.")]
            graph[module] |= {*outer, *loaded[-1:]} - {module}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def is_own(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def defined(tree):
    """Yield the names of a module's and its classes' members."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif isinstance(node, ast.Attribute) and is_own(node):
                yield node.attr


def used(tree):
    """Yield each member that is named, and whether it is one of `self`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_":
            yield node.attr, is_own(node)
        elif isinstance(node, ast.ImportFrom):
            yield from ((alias.name, False) for alias in node.names)
        elif isinstance(node, ast.Call):
            for argument in node.args[:2] if name_of(node.func) in _BY_STRING else ():
                if isinstance(argument, ast.Constant):
                    yield from ((name, False) for name in str(argument.value).split("."))


def private_uses(trees):
    """Return the paths that use a private name of `packager` from outside, each with the name.

    Types are not known here, so a subpackage may use any name that it also defines.
    """
    names = {path: set(filter(_PRIVATE.fullmatch, defined(tree))) for path, tree in trees.items()}
    subpackages = defaultdict(set)
    for path in trees:
        if path.parts[0] == "packager":
            subpackages[path.parts[:2]] |= names[path]
    private = set().union(*subpackages.values())
    c_modules = {path.stem for path in (ROOT / "packager").rglob("*.c")}
    return {
        (path.as_posix(), name)
        for path, tree in trees.items()
        for name, of_self in used(tree)
        if name in private and name not in c_modules
        if name not in subpackages.get(path.parts[:2], names[path] if of_self else ())
    }


def test_no_modules_import_each_other_in_a_cycle(project):
    cycle = import_cycle(project)
    assert not cycle, " imports ".join(cycle)


def test_no_private_name_is_used_from_outside(project):
    assert not private_uses(project) - _FOREIGN


def test_no_object_above_the_tracks_has_its_fields_set_from_outside(project):
    layers = ("manifests", "engine", "pipeline", "origin")
    assert {
        ast.unparse(node)
        for path, tree in project.items()
        if path.parts[0] == "packager" and path.parts[1] in layers
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load)
        if not is_own(node)
    } == {
        "error.args",
        "sample.stamp",
        "connection.context",
        "context.options",
        "context.sni_callback",
    }


@pytest.mark.parametrize(
    ("text", "is_cycle"),
    [
        ("import packager.a", True),
        ("from packager import a", True),
        ("from ..a import x", True),
        ("def f():\n  from packager.a import x", True),
        ("def f():\n  import_module('packager.a')", True),
        ("import packager.c.inner", True),
        ("if TYPE_CHECKING:\n  pass\nelse:\n  import packager.a", True),
        ("if TYPE_CHECKING:\n  import packager.a", False),
        ("from packager.b import other", False),
    ],
)
def test_a_cycle_is_found(text, is_cycle):
    sources = {
        "packager/a.py": "from packager.b.one import y",
        "packager/b/__init__.py": "",
        "packager/b/one.py": text,
        "packager/b/other.py": "",
        "packager/c/__init__.py": "import packager.a",
        "packager/c/inner.py": "",
    }
    assert ("packager.b.one" in import_cycle(parsed(sources))) == is_cycle


@pytest.mark.parametrize("path", ["packager/a/two.py", "packager/b/one.py", "tests/a/test_a.py"])
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("thing._field = 1", "_field"),
        ("class B(A):\n  def f(self): return self._field", "_field"),
        ("from packager.a.one import _LIMIT", "_LIMIT"),
        ("monkeypatch.setattr(one, '_LIMIT', 2)", "_LIMIT"),
        ("monkeypatch.setattr('packager.a.one._LIMIT', 2)", "_LIMIT"),
        ("thing._replace(a=1).__class__", None),
        ("class B:\n  def f(self): self._field = 1", None),
    ],
)
def test_a_private_use_is_found(path, text, name):
    owner = "_LIMIT = 1\nclass A:\n  def _replace(self): self._field = 1"
    found = private_uses(parsed({"packager/a/one.py": owner, path: text}))
    assert found == ({(path, name)} if name and path != "packager/a/two.py" else set())
