"""Jacobian linearisation of the learned dynamics about an operating point.

One step of the model is x⁺ = F(x, u, θ). Autodiff gives its Jacobians at the point, so that small
departures from it follow

    x[k+1] = A x[k] + B u[k],    y[k] = C x[k] + D u[k].

The point need not be an equilibrium. If it is not, x also moves in each step by the constant
F(x, u, θ) - x at that point, which the linear model leaves out.

An eigenvalue z of A belongs to the pole s = ln(z) / Δt. A pair of complex poles is a mode, with the
natural frequency |s| / 2π and the damping ratio -Re(s) / |s|.

In the shapes, d counts the entries of x, n the outputs y, and m the inputs u. The learned dynamics
have only the kept channels, without those that the fit left out as constant or redundant. B and C
have them all.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from dcl_jax.models.checks import require_model
from dcl_jax.models.equations.adequacy import doubts
from dcl_jax.models.joint_filter import Dynamics
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.runtime.checks import AnyArray, as_vector
from dcl_jax.runtime.compiling import light_jit
from dcl_jax.runtime.display import Shown, Table
from dcl_jax.runtime.numbers import ROUNDING
from dcl_jax.validation.region import excursions


@dataclass(frozen=True, repr=False)
class Linearization(Shown):
    """A linear model in discrete time, of departures from an operating point. It prints its modes.

    The first states are the outputs' own, in their units. Hidden states or past outputs follow, and
    then the past inputs that a dead time needs.

    Attributes:
        A, B, C, D: x[k+1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], with u held over each step.
        dt: the step in seconds. Where the model does not know it, it is None and time counts rows.
        poles: the poles in continuous time, in 1/s. Those of pure delays are left out.
        frequencies, damping_ratios: those of each oscillating mode, slowest first. The natural
            frequencies are in Hz, or in cycles a row if `dt` is None.
        warnings: texts that say if the dynamics do not explain the known runs, or if the operating
            point lies outside their ranges.
    """

    A: Float[np.ndarray, "d d"]
    B: Float[np.ndarray, "d m"]
    C: Float[np.ndarray, "n d"]
    D: Float[np.ndarray, "n m"]
    dt: float | None
    poles: Complex[np.ndarray, " poles"]
    warnings: list[str] = field(default_factory=list)

    @property
    def _modes(self) -> Complex[np.ndarray, " modes"]:
        """The upper pole of each complex pair.

        A negative eigenvalue of A is left out. It only alternates, and has no frequency of its own.
        """
        # These are angles in radians a step. A negative eigenvalue has π, apart from rounding.
        turns = self.poles.imag * (self.dt or 1)
        return self.poles[(turns > 0) & (turns < np.pi - ROUNDING)]

    @property
    def frequencies(self) -> Float[np.ndarray, " modes"]:
        return np.abs(self._modes) / (2 * np.pi)

    @property
    def damping_ratios(self) -> Float[np.ndarray, " modes"]:
        return -self._modes.real / np.abs(self._modes)

    def to_scipy(self) -> Any:
        """Return the model as SciPy's discrete `StateSpace`."""
        from scipy import signal

        return signal.StateSpace(self.A, self.B, self.C, self.D, dt=self.dt or True)

    def _blocks(self) -> list[str | Table]:
        unit, step = ("Hz", f"{self.dt:g} s") if self.dt else ("cycles a row", "one row")
        modes = [[f"natural frequency ({unit})", "damping ratio"]]
        for frequency, ratio in zip(self.frequencies, self.damping_ratios, strict=True):
            modes.append([f"{frequency:.4g}", f"{ratio:.3g}"])
        return [
            f"A linear model of {len(self.A)} state(s), with a step of {step}.",
            modes if len(modes) > 1 else "No mode oscillates.",
            *(f"Warning: {text}" for text in self.warnings),
        ]


@light_jit
def _jacobians(
    dynamics: Dynamics, state: Float[AnyArray, " d"], control: Float[AnyArray, " m"], params: Any
) -> tuple[Float[Array, "d d"], Float[Array, "d lags m"]]:
    """Return one step's Jacobians by the state, and by the input of this and each earlier step.

    The dynamics remember `memory` earlier inputs, which are all taken to equal `control`.
    """
    # `inputs` has the newest first, and is reversed below, which puts the present at this index.
    now = jnp.full(1, dynamics.memory)

    def following(state: Array, inputs: Array) -> Array:
        # The drive is what one step needs of the present and past inputs. `now` serves as the
        # step's index, and again as the number of steps before it, so that no history is missing.
        drive = jax.tree.map(lambda rows: rows[0], dynamics.drive(inputs[::-1], now, now))
        # `transition` is a Kalman filter's step. It takes a Gaussian belief, here one without
        # variance, and its first result is the next state.
        return dynamics.transition(Belief(state, jnp.zeros((len(state),) * 2)), drive, params)[0]

    return jax.jacrev(following, (0, 1))(state, jnp.tile(control, (dynamics.memory + 1, 1)))


def _operating_point(model: Model, state: Any, control: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole state and the kept inputs at the operating point.

    What is not given is at its mean over the known runs. If the model does not hold those runs, it
    is at the middle of its trained range.
    """
    dynamics = jax.device_get(model._dynamics("linearize"))
    known, region = jax.device_get((model._known, model.training.region))
    outputs, inputs = model.channels
    n = len(dynamics.sense)
    measured = known.runs.outputs.mean(0) if known else np.mean(region.states, axis=0)[:n]
    applied = known.runs.rows.controls.mean(0) if known else np.mean(region.controls, axis=0)
    if control is not None:
        applied = inputs.take(as_vector(control, model.columns.controls, "control"))
    if state is not None:
        measured = outputs.take(as_vector(state, model.columns.states, "state"))
    if not isinstance(dynamics, StateSpace):  # The one-step model's state is a history of outputs.
        return np.resize(measured, dynamics.size), np.asarray(applied)
    # Start from the mean state of the known runs, and shift the first n states to give these
    # outputs. The outputs are origin + sense · x.
    mean = dynamics.prior.mean
    shift = measured - dynamics.origin - dynamics.sense @ mean
    return np.add(mean, np.pad(shift, (0, dynamics.size - n))), np.asarray(applied)


def linear_model(
    model: Model, params: Any, state: Any = None, control: Any = None
) -> Linearization:
    """Do what `linearize` does, without the checks for its warnings. Plots call this often."""
    dynamics = model._dynamics("linearize")
    params = as_vector(params, model.columns.params, "params")
    point, applied = _operating_point(model, state, control)
    by_state, by_inputs = jax.device_get(_jacobians(dynamics, point, applied, params))
    outputs, inputs = model.channels
    m = len(model.columns.controls)
    # An input that the fit left out gets a column of zeros.
    by_inputs = by_inputs @ inputs.take(np.eye(m)).T
    # Inputs of earlier steps are remembered by a chain of further states.
    lags = np.flatnonzero(by_inputs.any((0, 2))).max(initial=0)
    from_past = by_inputs[:, 1 : 1 + lags].reshape(len(point), lags * m)
    chain = np.pad(np.eye(lags * m, k=-m), ((0, 0), (len(point), 0)))
    # This is C. `outputs.changes` maps changes of the kept outputs to changes of all outputs, which
    # adds a row for each left-out one.
    sense = outputs.changes(np.asarray(dynamics.sense).T).T
    eigenvalues = np.linalg.eigvals(by_state).astype(complex)
    # An eigenvalue that is zero but for rounding is a pure delay and has no pole.
    poles = np.log(eigenvalues[np.abs(eigenvalues) > ROUNDING]) / (model.columns.step or 1)
    return Linearization(
        A=np.vstack([np.hstack([by_state, from_past]), chain]),
        B=np.vstack([by_inputs[:, 0], np.eye(lags * m, m)]),
        C=np.pad(sense, ((0, 0), (0, lags * m))),
        D=np.zeros((len(sense), m)),
        dt=model.columns.step,
        poles=poles[np.argsort(np.abs(poles))],
    )


def linearize(model: Model, params: Any, state: Any = None, control: Any = None) -> Linearization:
    """Return the linear model of the learned dynamics at these parameters, with its modes.

    Args:
        state, control: the outputs and the inputs at the operating point. By default they are the
            means over the known runs, as any hidden states always are.
    """
    require_model(model)
    linear = linear_model(model, params, state, control)
    warnings: list[str] = []
    # The simulator is the member of the ensemble whose dynamics these are. It is the state-space
    # model or the one-step model, whichever identified θ better in cross-validation.
    if (ensemble := model.ensemble) is not None and ensemble.simulator is not None:
        warnings += doubts(ensemble, ensemble.simulator, model.training.columns, "dynamics")
    point, applied = _operating_point(model, state, control)
    measured = np.asarray(model.default.dynamics.outputs(point))
    theta = np.asarray(as_vector(params, model.columns.params, "params"))
    outside = excursions(model.training, measured[None], applied[None], theta)
    warnings += [f"The point lies outside the known runs: {text}." for text in outside]
    return replace(linear, warnings=warnings)
