"""Every example, and every Python block of the README and the manual, really runs."""

import doctest
import importlib.util
import inspect
import io
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from example_checks import CHECKS
from helpers import assert_close

import skbv

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(p for p in (ROOT / "examples").rglob("*.py") if not p.stem.endswith("_problems"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = {"README", "first-steps"}
NEEDS = {"simopt_suite": "simopt", "simopt_constrained": "simopt", "calibration_suite": "optimagic"}
NEEDS |= {"pennylane_circuit": "pennylane", "circuits": "pennylane"}
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example(script, tmp_path):
    if script.stem in NEEDS and not importlib.util.find_spec(NEEDS[script.stem]):
        pytest.skip(f"It needs {NEEDS[script.stem]}, which the extra test-all leaves out.")
    command = [sys.executable, script, "--quick"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout or list(tmp_path.glob("*.png"))
    if script.stem in CHECKS:
        CHECKS[script.stem](done.stdout)


@pytest.mark.slow
def test_the_queue_in_ciw_has_the_exact_gradient():
    result = runpy.run_path(ROOT / "examples" / "ciw_queue.py")["estimate"](4000)
    assert_close(result, skbv.problems.queue().gradient)
    assert result.stderr.max() < 0.03


@pytest.mark.slow
def test_quantlibs_greeks_match_its_analytic_ones():
    table = runpy.run_path(ROOT / "examples" / "quantlib_greeks.py")["greeks"](2000)
    half_width = table["high"] - table["value"]
    assert ((table["value"] - table["analytic"]).abs() < 2 * half_width).all()
    assert (half_width < 0.2 * table["analytic"]).all()


def assert_same_but_for_noise(shown, printed):
    """One last digit, as between builds of NumPy, can send a search to other steps."""
    assert shown.splitlines()[0] == printed.splitlines()[0]
    old, new = (pd.read_csv(io.StringIO(text), sep=r"\s+", skiprows=1) for text in (shown, printed))
    assert old.index.equals(new.index)
    assert old.columns.equals(new.columns)
    assert new["value"].between(old["low"], old["high"]).all()
    assert ((new["high"] - new["low"]) / (old["high"] - old["low"])).between(0.5, 2).all()


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[] if p.stem in QUICK_PAGES else pytest.mark.slow) for p in PAGES],
    ids=lambda path: path.stem,
)
def test_page(page, tmp_path, monkeypatch, capsys):
    """Blocks share a namespace down the page. A text block right after one is its output."""
    text, namespace = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code, shown in BLOCK.findall(text):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown and page.name == "README.md":
            assert_same_but_for_noise(shown, printed)
        elif shown:
            flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
            assert doctest.OutputChecker().check_output(shown, printed, flags), printed
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    modules = [skbv, *filter(inspect.ismodule, (getattr(skbv, name) for name in skbv.__all__))]
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
