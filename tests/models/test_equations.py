"""The printed equations, read back by SymPy, against the model and against the true plant."""

import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from plants import spring_runs

import dcl_jax as dcl
from dcl_jax.cli import main
from dcl_jax.data.columns import Columns
from dcl_jax.models.equations import formulas
from dcl_jax.models.equations.writing import write_equations
from dcl_jax.models.kalman import Belief
from dcl_jax.models.polynomials import Axes, exponents_up_to
from dcl_jax.models.state_space.field import SHAPES, Field
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.model import NAME
from dcl_jax.models.state_space.terms import (
    COSINE,
    INPUT,
    SINE,
    STATE,
    Coordinate,
    Shaped,
    Term,
    pack,
)


def parsed(equations):
    """From the text alone: each left side's formula, with the definitions put in."""
    sides = dict(line.split(" = ") for line in str(equations).split("\n\n")[0].splitlines())
    names = {name: sympy.Symbol(name) for name in equations.params}
    names["clip"] = lambda value, low, high: sympy.Min(sympy.Max(value, low), high)
    names |= {name: sympy.sympify(sides.pop(name), names) for name in equations.definitions}
    texts = {left: re.sub(r"(\w+)\(t - (\d+)\)", r"\1_\2", own) for left, own in sides.items()}
    return {left: sympy.sympify(own, names) for left, own in texts.items()}


def runge_kutta(rate, state, step):
    a = np.array(rate(state))
    b = np.array(rate(state + step / 2 * a))
    c = np.array(rate(state + step / 2 * b))
    return state + step / 6 * (a + 2 * b + 2 * c + np.array(rate(state + step * c)))


def test_the_text_simulates_as_the_model_does(spring_model):
    (run,), system = spring_runs([1.37], seed=3), spring_model.members[NAME].system
    rates = list(parsed(spring_model.equations(step=0.1)).values())
    rate = sympy.lambdify([sympy.symbols("x x_dot"), *sympy.symbols("u mass")], rates)
    own, read, weights = np.zeros(system.size), np.zeros(2), system.weights_at(run.params)
    drives = system.field.drive(run.controls, np.arange(100))
    step = jax.jit(Field.step)
    for drive, (force,) in zip(np.array(drives), run.controls, strict=False):
        own = step(system.field, own, drive, weights, np.zeros((len(weights), 1))).following
        read = runge_kutta(lambda state, force=force: rate(state, force, 1.37), read, 0.1)
        assert read[0] == pytest.approx(float(own[0]), abs=1e-4)


def test_a_spring_shows_its_true_terms_and_no_others(spring_model):
    equations = spring_model.equations(0.01, step=0.1)
    x, speed, u, mass = sympy.symbols("x x_dot u mass")
    rates = parsed(equations)
    assert rates["d(x)/dt"] == speed and not equations.warnings
    found = sympy.expand(mass * rates["d(x_dot)/dt"]).as_coefficients_dict()
    assert dict(found) == pytest.approx({x: -4, speed: -0.4, u: 1}, rel=0.05)
    at_two = spring_model.equations(params=2.0, step=0.1).sympy()[1].rhs
    assert at_two.coeff(sympy.Function("u")(sympy.Symbol("t"))) == pytest.approx(0.5, rel=0.02)
    assert r"\frac{d\,x}{dt} &= \mathit{x\_dot}" in equations._repr_latex_()


@given(st.integers(0, 999), st.sampled_from([0.0, 0.4, -0.7]), st.sampled_from([None, 0.0, -0.6]))
def test_every_shape_lag_angle_and_warp_is_written_exactly(spring_model, seed, warp, power):
    rng, ensemble = np.random.default_rng(seed), spring_model.ensemble
    x, z, u = Coordinate(STATE, 0), Coordinate(STATE, 1), Coordinate(INPUT, 0)
    late, sine, cosine = Coordinate(INPUT, 0, 2), Coordinate(SINE, 0), Coordinate(COSINE, 0)
    terms = [Term(0), Term(0, (x, x, u)), Term(1, (sine, late)), Term(1, (cosine,))]
    for shape, inner in zip(SHAPES[1:], rng.permutation(5), strict=True):
        shaped = Shaped((x, z, u, late, sine)[inner], shape, *rng.uniform(0.2, 2, 2).tolist())
        terms.append(Term(1, (z,), shaped))
    is_log, exponents = power is not None, exponents_up_to(3, np.array([True]))
    middle, radius = (np.log(2) / 2,) * 2 if is_log else (1.5, 0.5)
    axes = Axes(np.array([is_log]), np.array([middle]), np.array([radius]))
    system = dataclasses.replace(
        ensemble.members[at := ensemble.names.index(NAME)].system,
        sense=np.eye(1, 2),
        field=Field(pack(terms, 9, 2, [0]), np.eye(2, k=1), np.array([0.7]), (0,)),
        dependence=Dependence(axes, np.array([warp]), exponents, np.array([power or 0.0])),
        weights=jax.numpy.asarray(rng.normal(size=(9, 4))),
        disturbance=np.zeros((2, 2)),
        prior=Belief(np.zeros(2), 4 * np.eye(2)),
        origin=np.array([300.0]),
        input_origin=np.array([5.0]),
        strengths=np.ones(9),
    )
    members = [*ensemble.members[:at], dataclasses.replace(ensemble.members[at], system=system)]
    made_up = dataclasses.replace(ensemble, members=tuple(members), known=None)
    equations = write_equations(made_up, Columns("x", "u", "mass"), 0.0, None, None)
    state, inputs, mass = rng.normal(size=2), rng.normal(size=(3, 1)), rng.uniform(1, 2, 1)
    values = system.field.values(state, system.field.drive(inputs, np.array([2]))[0])[0]
    expected = np.array(values * system.weights_at(mass)) @ system.field.feeds + [state[1], 0]
    point = {"x": 300 + state[0], "z1": state[1], "u": 5 + inputs[2, 0], "u_2": 5 + inputs[0, 0]}
    point = {sympy.Symbol(name): own for name, own in (point | {"mass": mass[0]}).items()}
    found = [float(each.xreplace(point)) for each in parsed(equations).values()]
    np.testing.assert_allclose(found, expected, atol=2e-4)
    t = sympy.Symbol("t")
    in_time = {sympy.Function(name)(t): point[sympy.Symbol(name)] for name in ("x", "z1", "u")}
    in_time[sympy.Function("u")(t - 2)] = point[sympy.Symbol("u_2")]
    exported = [float(equality.rhs.xreplace(in_time | point)) for equality in equations.sympy()]
    np.testing.assert_allclose(exported, expected, atol=2e-4)
    assert "(x - 300)**2" in equations.rates["x"] and "(u(t - 2) - 5)" in equations.rates["z1"]
    first_line = equations.latex().splitlines()[1].removesuffix("\\\\")
    MathTextParser("path").parse(f"${first_line.replace('&', '')}$")


def test_any_column_name_becomes_an_identifier_of_its_own():
    names = formulas.Names()
    given = ["mass [kg]", "mass", "lambda", "t", "2 µ²", "__import__('os')", "$"]
    assert [names.new(column).name for column in given] == [
        "mass",
        "mass_",
        "lambda_",
        "t_",
        "c2_μ2",
        "import_",
        "c",
    ]


@pytest.mark.parametrize(
    "names", [("E", "I", "gamma"), ("N", "S", "lambda"), ("Max", "alarm", "pi")]
)
def test_names_that_mean_something_to_sympy_stay_plain_symbols(spring_model, names):
    ensemble = dataclasses.replace(spring_model.ensemble, known=None)
    usual = write_equations(ensemble, Columns("x", "u", "mass"), 0.01, None, 0.1)
    equations = write_equations(ensemble, Columns(*names), 0.01, None, 0.1)
    (x, speed), (u,), (mass,) = equations.rates, equations.inputs, equations.params
    assert (x, u, mass.removesuffix("_")) == names
    t = sympy.Symbol("t")
    renamed = {sympy.Symbol("mass"): sympy.Symbol(mass)}
    for old, new in ("x", x), ("x_dot", speed), ("u", u):
        renamed[sympy.Function(old)(t)] = sympy.Function(new)(t)
    assert equations.sympy()[1].rhs == usual.sympy()[1].rhs.xreplace(renamed)
    assert all(name in equations.rates[speed] and name in equations.latex() for name in names)


def test_sympy_is_not_imported_with_the_fit():
    code = "import sys, dcl_jax; dcl_jax.fit, dcl_jax.Model; sys.exit('sympy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_equations_that_miss_something_say_so(spring_model):
    runs = spring_model.ensemble.known.runs
    hum = 0.2 * np.sin(1.3 * np.arange(len(runs.outputs)))[:, None]
    model = eqx.tree_at(lambda m: m.default.known.runs.outputs, spring_model, runs.outputs + hum)
    assert "Warning: These equations do not explain the known runs" in str(model.equations())


def test_the_command_prints_them_for_an_older_file_too(capsys):
    path = Path(__file__).parents[1] / "files/version_2.npz"
    assert main(["info", str(path), "--equations", "--threshold", "0.01", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rates"] == dcl.load(path).equations(0.01).rates


def test_a_model_without_them_says_how_to_get_them(small_model):
    with pytest.raises(ValueError, match='"state_space" among the predictors'):
        small_model.equations()
