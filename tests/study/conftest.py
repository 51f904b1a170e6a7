import pytest


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # so that sys.path is restored afterwards


@pytest.fixture
def small():
    """A study that runs in a moment."""
    return {
        "methods": ["de", "ode"],
        "functions": ["sphere"],
        "dim": 2,
        "pop_size": 10,
        "trials": 4,
        "max_evals": 200,
        "seed": 0,
    }
