"""The gallery's examples, run as written. They are made small by sharing one fit, of one kind."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import dcl_jax as dcl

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


@pytest.fixture(scope="module")
def small_fits():
    fit, kept = dcl.fit, {}

    def shared(runs, **options):
        if options:
            return fit(runs, screen=False, **options)
        key = np.round(sorted(run.states[9, 0] for run in runs), 6).tobytes()
        if key not in kept:
            kept[key] = fit(runs, predictors="state_space", screen=False)
        return kept[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dcl, "fit", shared)
        patch.syspath_prepend(FOLDER)
        yield


def test_every_example_is_run_and_fits_on_a_screen():
    examples = {path.stem: path.read_text() for path in FOLDER.glob("*.py")}
    assert set(examples) == {*EXPECTED, "cart"}
    assert max(text.count("\n") for text in examples.values()) <= 40


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_finds_the_truth(small_fits, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(FOLDER / f"{name}.py"))
    words, truth, tolerance = EXPECTED[name]
    printed = re.search(rf"{words} *([\d.]+)", capsys.readouterr().out)[1]
    assert float(printed) == pytest.approx(truth, abs=tolerance)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
