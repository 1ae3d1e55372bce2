"""The notebooks' first cell, with pip replaced by a mock."""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("place", [0, None], ids=["earlier", "later"])
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_first_cell_pins_the_numpy_that_is_loaded(notebook, place, tmp_path, monkeypatch):
    for name in ("numpy", "jax") if place is None else ("numpy",):
        (other := tmp_path / f"{name}-0.1.dist-info").mkdir()
        (other / "METADATA").write_text(f"Name: {name}\nVersion: 0.1\n")
    path = [*sys.path, str(tmp_path)] if place is None else [str(tmp_path), *sys.path]
    monkeypatch.setattr(sys, "path", path)
    monkeypatch.chdir(notebook.parent)
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    source = next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    with patch("importlib.util.find_spec", return_value=None), patch("subprocess.run") as run:
        exec(source, {})
    assert f"numpy=={np.__version__}" in run.call_args.args[0]
