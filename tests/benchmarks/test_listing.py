"""`python -m benchmarks`, and the commands that the manual gives."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
COMMAND = r"python -m (benchmarks\.[\w.]*\w)"


@pytest.fixture(scope="module")
def listing():
    command = [sys.executable, "-X", "importtime", "-m", "benchmarks"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)


def test_the_list_has_the_commands_of_the_manual_and_no_others(listing):
    pages = [ROOT / "README.md", ROOT / ".ci/run", *ROOT.glob("docs/*.md")]
    documented = {name for page in pages for name in re.findall(COMMAND, page.read_text())}
    assert "benchmarks.accuracy.nist" in documented
    assert set(re.findall(COMMAND, listing.stdout)) == documented


def test_each_command_is_followed_by_a_sentence(listing):
    lines = listing.stdout.splitlines()
    assert lines and all(line.endswith(".") for line in lines[1::2])


def test_the_list_imports_no_benchmark(listing):
    imported = re.findall(r"\| +(\S+)$", listing.stderr, re.MULTILINE)
    assert "benchmarks" in imported
    assert [name for name in imported if name.startswith(("jax", "benchmarks."))] == []
