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
# A room imports only from itself and from the rooms below it.
ROOMS = [
    "__main__",
    "cli",
    "plotting",
    "model_selection",
    "datasets",
    "io",
    "workflows",
    "estimators",
    "solvers",
    "engines",
    "metrics",
    "probes",
    "multigrid",
    "physics",
    "scan",
    "arrays",
]


def public_surface():
    """Every public name with its arguments or members, and every flag."""
    surface = {}
    for module in (magpie_est, *(getattr(magpie_est, name) for name in magpie_est._SUBMODULES)):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            surface[path] = (
                [] if name == "DataWarning" else list(inspect.signature(item).parameters)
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
            set(re.findall(r"--[a-z-]+[a-z]", parser.format_usage()))
        )
    return {name: " ".join(words) for name, words in sorted(surface.items())}


def test_the_public_surface_is_the_pinned_one():
    """Add to public_surface.json on purpose; never take from it."""
    assert public_surface() == json.loads((ROOT / "tests" / "public_surface.json").read_text())


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_one_way(room):
    for path in [*PACKAGE.glob(f"{room}.py"), *PACKAGE.glob(f"{room}/**/*.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                for target in set(targets) - {"__version__"}:
                    home = (
                        target
                        if target in ROOMS
                        else getattr(magpie_est, target).__module__.split(".")[1]
                    )
                    assert ROOMS.index(home) >= ROOMS.index(room), f"{path} imports {target}"


def test_every_room_is_listed():
    rooms = {p.stem for p in PACKAGE.glob("*.py")} | {
        p.parent.name for p in PACKAGE.glob("*/__init__.py")
    }
    assert rooms == {*ROOMS, "__init__"}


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
