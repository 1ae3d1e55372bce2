import functools
import re

import pytest

import jax_sdprp
from jax_sdprp.__main__ import main


def test_prints_the_versions_and_the_published_minimum(capsys):
    assert main([]) == 0
    output = capsys.readouterr().out
    assert f"jax-sdprp {jax_sdprp.__version__}" in output
    assert "10,000 variables" in output
    assert float(re.search(r"fun +(\S+)", output)[1]) == pytest.approx(-0.42726, abs=5e-6)


def test_a_failed_solve_exits_non_zero(monkeypatch, capsys):
    monkeypatch.setattr(jax_sdprp, "minimize", functools.partial(jax_sdprp.minimize, max_steps=1))
    assert main(["--size", "2500"]) == 1
    assert "step limit" in capsys.readouterr().out


def test_a_size_too_small_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--size", "0"])
    assert "--size must be at least" in capsys.readouterr().err
