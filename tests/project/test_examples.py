"""The gallery's examples, run as written."""

import re
import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "docs/examples"
# What each must print: the first number after some words, and its tolerance.
EXPECTED = {
    "from_logs": ("mass", 1.37, 0.01),
    "grid_and_gradient": ("steps:", 1.37, 0.01),
    "training_loop": ("gain:", 1.08, 0.02),
    "learned_equations": (r"(?= [\d.]+\*u/mass)", 1, 0.05),
    "changing_mass": ("after 40 s:", 1.2, 0.02),
    "new_specimens": ("as groups:", 8, 1),
    "which_sensor": ("laser +±", 0.08, 0.04),
    "tuned_kernel": ("falls by a factor of", 30, 25),
    "own_problem": ("gradient:", 0.37, 0.002),
    "beside_a_peer": ("dcl-jax: median error", 0, 0.02),
}


def test_every_example_is_run_and_fits_on_a_screen():
    examples = {path.stem: path.read_text() for path in FOLDER.glob("*.py")}
    assert set(examples) == {*EXPECTED, "cart"}
    assert max(text.count("\n") for text in examples.values()) <= 40


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_finds_the_truth(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    runpy.run_path(str(FOLDER / f"{name}.py"))
    words, truth, tolerance = EXPECTED[name]
    printed = re.search(rf"{words} *([\d.]+)", capsys.readouterr().out)[1]
    assert float(printed) == pytest.approx(truth, abs=tolerance)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
