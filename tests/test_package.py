"""The promises that the package as a whole makes."""

import ast
import inspect
import json
import re
from pathlib import Path

import pytest

import magpie_est
from magpie_est.cli.parser import build_parser
from tests.helpers import run_python

PACKAGE, ROOT = Path(magpie_est.__file__).parent, Path(__file__).parents[1]
# A package imports only from itself and from those below it.
LAYERS = [
    *(
        "__main__",
        "cli",
        "stacks",
        "series",
        "fourier",
        "pipeline",
        "plotting",
        "model_selection",
        "datasets",
        "io",
        "resolution",
    ),
    *(
        "methods",
        "beam",
        "look",
        "image",
        "phase",
        "metrics",
        "estimators",
        "solvers",
        "priors",
        "engines",
        "state",
        "probes",
        "multigrid",
        "physics",
    ),
    *("record", "scan", "report", "display", "typed_base", "arrays", "version"),
]


def public_surface():
    """Every public name with its arguments or members, and every flag."""
    surface = {}
    for module in (magpie_est, *(getattr(magpie_est, name) for name in magpie_est._SUBMODULES)):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            surface[path] = (
                [] if name.endswith("Warning") else list(inspect.signature(item).parameters)
            )
            own = [c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("magpie_est")]
            for member, value in (pair for c in own for pair in vars(c).items()):
                if not member.startswith(("_", "set_")) and (
                    inspect.isfunction(value) or isinstance(value, property)
                ):
                    surface[f"{path}.{member}"] = list(
                        inspect.signature(getattr(value, "fget", value)).parameters
                    )
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        surface[f"magpie {name}"] = sorted(
            {flag for flag in parser._option_string_actions if flag.startswith("--")} - {"--help"}
        )
    return {name: " ".join(words) for name, words in sorted(surface.items())}


def test_the_public_surface_is_the_pinned_one():
    """Add to public_surface.json on purpose; never take from it."""
    assert public_surface() == json.loads((ROOT / "tests" / "public_surface.json").read_text())


def test_the_released_surface_is_still_there():
    now = public_surface()
    for name, words in json.loads((ROOT / "tests" / "released_surface.json").read_text()).items():
        assert set(words.split()) <= set(now[name].split()), name


def nodes(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text())))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    for path, node in nodes(layer):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(PACKAGE).parts):
            targets = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
            for target in targets:
                assert LAYERS.index(target) >= LAYERS.index(layer), f"{path} imports {target}"


@pytest.mark.parametrize("layer", LAYERS)
def test_no_package_uses_anothers_private_names(layer):
    own = {"_replace", "_asdict", "_fields"}  # a named tuple's
    for _, node in nodes(layer):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "attr", None) or getattr(node, "id", None))
    for path, node in nodes(layer):
        name = getattr(node, "attr" if isinstance(node, ast.Attribute) else "name", None)
        if isinstance(node, ast.Attribute | ast.alias) and re.match(r"_[a-z]", name):
            assert name in own, f"{path} uses {name}"


def test_every_layer_is_listed():
    found = {p.stem for p in PACKAGE.glob("*.py")}
    found |= {p.parent.name for p in PACKAGE.glob("*/__init__.py")}
    assert found == {*LAYERS, "__init__"}


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        ("from magpie_est import *", "numba matplotlib h5py"),
        ("from magpie_est.cli import build_parser; build_parser().format_help()", "numpy sklearn"),
    ],
)
def test_importing_is_light(statement, absent):
    done = run_python(
        "-c", f"{statement}; import sys; print(set({absent.split()}) & set(sys.modules))"
    )
    assert done.stdout.strip() == "set()", done.stderr
