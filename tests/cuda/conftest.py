"""These tests need the stand-in for CuPy on the path, where `nox -s cuda` puts it."""

import importlib.util

import pytest

found = importlib.util.find_spec("cupy")
collect_ignore_glob = [] if found and "stand_in" in found.origin else ["test_*.py"]


@pytest.fixture
def card(monkeypatch):
    """Its settings, which are put back afterwards."""
    from cupy.cuda import card

    for name in ("count", "size", "backwards"):
        monkeypatch.setattr(card, name, getattr(card, name))
    return card
