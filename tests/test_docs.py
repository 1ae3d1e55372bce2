"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import jax_sdprp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jax_sdprp.__path__, "jax_sdprp.")]
STATED = re.compile(r"^ *print\(.*\)  # (.*)", re.MULTILINE)


@pytest.fixture(autouse=True)
def as_a_new_user(float32, monkeypatch, tmp_path):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


RUNNABLE = [page for page in PAGES if examples(page) and page.name != "recipes.md"]  # see .ci


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_examples_run_and_print_what_they_say(page, capsys):
    """A comment after `print(...)` states its output. No output counts for two comments."""
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
        output = capsys.readouterr().out
        for stated in STATED.findall(example):
            assert stated in output
            output = output.partition(stated)[2]


def test_the_examples_and_what_they_print_are_found():
    assert ROOT / "README.md" in RUNNABLE
    assert "True" in STATED.findall(examples(ROOT / "README.md")[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
def test_docstring_examples():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
