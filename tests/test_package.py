"""What holds for the package as a whole: its layers, its quick import and its public names."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import markovbn as mb

PACKAGE = Path(mb.__file__).parent
LAYERS = "errors _runtime linalg stats network formats datasets chain attractors longrun questions"
LAYERS = [*LAYERS.split(), "ensembles", "timeseries", "paper", "plot", "cli"]
PUBLIC = ["", ".datasets", ".ensembles", ".timeseries", ".plot"]
PUBLIC = [f"markovbn{suffix}" for suffix in PUBLIC]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for parts in (name.split(".") for name in names):
            if parts[0] == "markovbn" and parts[1:] != ["__version__"]:
                # The top level exports from every stage, so it ranks with the last.
                yield parts[1] if parts[1:] and parts[1] in LAYERS else "plot"


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_one_way(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    paths = list((PACKAGE / layer).rglob("*.py"))
    assert paths
    assert {path: extra for path in paths if (extra := set(imported_layers(path)) - allowed)} == {}


def loaded_by(script):
    script += "\nimport sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    return set(done.stdout.decode().splitlines()[-1].split())


def test_heavy_libraries_load_only_when_needed():
    heavy = {"sklearn", "hmmlearn", "statsmodels", "matplotlib", "pandas", "numba", "igraph"}
    assert not loaded_by("import markovbn") & heavy
    analyze = "from markovbn.cli import main; main('analyze cell_cycle'.split(), standalone_mode=0)"
    assert not loaded_by(analyze) & heavy


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    module = importlib.import_module(name)
    assert [member for member in module.__all__ if not getattr(module, member).__doc__] == []


def sources():
    """Each module's name and syntax tree."""
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text("utf-8"))


def test_no_imports_form_a_circle():
    trees, imports = dict(sources()), {}
    for name, tree in trees.items():
        imports[name] = {
            f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in trees else node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        } - {name}
    graphlib.TopologicalSorter(imports).prepare()


def test_private_fields_are_read_only_in_the_module_of_their_class():
    of_tuples = {"_replace", "_make", "_fields", "_asdict"}
    foreign = set()
    for name, tree in sources():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
        foreign |= {
            (name, node.attr)
            for node in nodes
            if isinstance(node, ast.Attribute) and re.fullmatch("_[a-z].*", node.attr)
            if ast.unparse(node.value) not in ("self", "cls", "super()", "os")
            if node.attr not in own | of_tuples
        }
    assert foreign == set()


def test_nothing_reads_a_callers_frame():
    reading = re.compile(r"currentframe|_getframe|inspect\.stack|f_back|f_locals")
    assert [path for path in PACKAGE.rglob("*.py") if reading.search(path.read_text("utf-8"))] == []
