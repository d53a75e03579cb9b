"""Numerical integration of a plant's steps and whole runs, with the reason for any that fail.

`Plant` uses this module to simulate its recordings. The input is held from one sample to the next
(a zero-order hold). The default solver is the adaptive Dormand-Prince method of order 8.

In the shapes, n counts the states, m the inputs and p the parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.runtime.checks import AnyArray, is_traced
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.runtime.functions import UserFunction

# This is the solvers' relative and absolute tolerance. It is well below the error of the best fit,
# so that samples count as exact.
_TOLERANCE = 1e-11
# The adaptive solver takes at most this many steps within one sample. Runs are integrated as one
# batch, so a run that blows up makes all the others wait for this many steps.
_MOST_STEPS = 4096
# The memory budget allows for this many copies of the state in one step of the adaptive solver.
_STAGE_COPIES = 64


class Rule(NamedTuple):
    """How a plant is advanced by one sample.

    Attributes:
        dt: the seconds in one step, or None if the dynamics give the next state directly.
        solver: a diffrax solver that takes fixed steps, or None for the adaptive one.
        substeps: the number of fixed steps within `dt`.
    """

    dt: float | None
    solver: Any
    substeps: int


class Integrated(NamedTuple):
    """The result of one step, or of whole runs.

    Attributes:
        states: the states that were reached, which are NaN from a failure on.
        gave_up: whether the first failure was the solver's own. That is the adaptive solver's
            limit of steps, or an implicit solver's equations that did not converge.
    """

    states: Float[AnyArray, "... n"]
    gave_up: Bool[AnyArray, "..."]


def checked_states(paths: Integrated, rule: Rule) -> AnyArray:
    """Return the states, or raise an error with the cause of a failure.

    Under a trace nothing is raised, and a failure shows as NaN.
    """
    if is_traced(paths):
        return paths.states
    if paths.gave_up.any() and rule.solver is None:
        raise ValueError(
            f"The solver reached its limit of {_MOST_STEPS:,} steps within one dt. If the "
            "plant is stiff, pass an implicit solver such as diffrax.Kvaerno5(), with "
            "substeps. If its state blows up or becomes NaN, narrow its ranges or shorten dt."
        )
    if paths.gave_up.any():
        raise ValueError(
            "The implicit solver's equations did not converge. Raise substeps, or narrow the "
            "plant's ranges."
        )
    if not np.isfinite(paths.states).all():
        raise ValueError(
            "The plant's state became NaN or infinite. Narrow its ranges, shorten dt, or use a "
            "more accurate solver."
        )
    return np.asarray(paths.states)


def _with_tolerance(solver: Any) -> Any:
    """Give an implicit solver a Newton root finder with a tolerance, unless it has a tolerance.

    An implicit solver expects its tolerance from the step size's controller, and fixed steps have
    none. A fixed step also cannot be retried at a smaller size, so the solver gets Newton's method,
    which converges more surely than its default, the chord method.
    """
    import optimistix

    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float | int):
        return solver
    newton: Any = optimistix.Newton(rtol=_TOLERANCE, atol=_TOLERANCE, cauchy_termination=False)
    return eqx.tree_at(lambda implicit: implicit.root_finder, solver, newton)


def take_step(
    dynamics: Callable[..., Any],
    rule: Rule,
    state: Float[AnyArray, " n"],
    control: Float[AnyArray, " m"],
    params: Float[AnyArray, " p"],
) -> Integrated:
    """Advance the plant by one sample, with the control held."""
    if rule.dt is None:
        return Integrated(jnp.asarray(dynamics(state, control, params)), jnp.array(False))
    import diffrax  # It is slow to import, and only sampling needs it.

    adaptive = rule.solver is None
    controller = diffrax.PIDController(rtol=_TOLERANCE, atol=_TOLERANCE)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, z, __: jnp.asarray(dynamics(z, control, params))),
        diffrax.Dopri8() if adaptive else _with_tolerance(rule.solver),
        t0=0.0,
        t1=rule.dt,
        dt0=rule.dt / rule.substeps,
        y0=jnp.asarray(state),
        stepsize_controller=controller if adaptive else diffrax.ConstantStepSize(),
        max_steps=_MOST_STEPS if adaptive else rule.substeps + 1,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    following = jnp.where(solved, jnp.asarray(solution.ys)[0], jnp.nan)
    if adaptive:
        return Integrated(following, solution.result == diffrax.RESULTS.max_steps_reached)
    return Integrated(following, jnp.logical_not(solved) & hasattr(rule.solver, "root_finder"))


@partial(jax.jit, static_argnums=1)
def integrate(
    dynamics: UserFunction,
    rule: Rule,
    starts: Float[AnyArray, "runs n"],
    controls: Float[AnyArray, "runs steps m"],
    params: Float[AnyArray, "runs p"],
) -> Integrated:
    """Simulate each run from its start, in blocks of runs that fit the memory budget."""

    def one_run(start: Array, inputs: Array, values: Array) -> Integrated:
        def advance(state: Any, control: Array) -> tuple[Any, Integrated]:
            following, gave_up = take_step(dynamics, rule, state, control, values)
            return following, Integrated(following, gave_up & jnp.isfinite(state).all())

        steps = jax.lax.scan(advance, start, inputs)[1]
        return Integrated(jnp.vstack([start, steps.states]), jnp.any(steps.gave_up))

    floats = _STAGE_COPIES * starts.shape[1]
    return map_blocks(lambda block: jax.vmap(one_run)(*block), (starts, controls, params), floats)
