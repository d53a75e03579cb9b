"""A plant with known equations, which simulates recordings to fit on and to test with.

The input is held over each step. In the shapes, n counts the states z, m the inputs u, p the
parameters θ, and T a run's steps.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.recordings import Trajectory, Transitions
from dcl_jax.runtime.checks import (
    AnyArray,
    as_columns,
    as_real,
    as_vector,
    is_traced,
    require_count,
    require_x64,
)
from dcl_jax.runtime.functions import UserFunction
from dcl_jax.systems.integration import Integrated, Rule, checked_states, integrate, take_step

# Runs are drawn in batches of this many. The number is fixed, so that a batch compiles once.
_RUNS_PER_DRAW = 64
# The search for runs that stay inside their ranges draws at most `_LEAST_DRAWS` batches, plus
# `_TRIES_PER_RUN` runs for each one that is wanted.
_LEAST_DRAWS, _TRIES_PER_RUN = 20, 200


@dataclass(frozen=True)
class Plant:
    """A plant's equations, and the ranges to sample them in: one (low, high) per coordinate.

    Attributes:
        dynamics: (z, u, θ) ↦ dz/dt when `dt` is given, and otherwise ↦ the next state.
        states, controls, params: the ranges of z, u and θ.
        dt: seconds per step.
        measured: indices of the states that runs record. By default all.
        columns: names of the measured states, the controls and the parameters.
        solver: a diffrax solver that takes `substeps` fixed steps within `dt`, such as an implicit
            one for a stiff plant. By default the integration is explicit and adaptive, to a
            tolerance of 1e-11.
    """

    dynamics: Callable[..., Any]
    states: Any
    controls: Any = ()
    params: Any = ()
    dt: float | None = None
    measured: Any = None
    columns: Columns | None = None
    solver: Any = None
    substeps: int = 1

    def __post_init__(self) -> None:
        for name in ("states", "controls", "params"):
            ranges = np.asarray(as_real(getattr(self, name), name))
            if ranges.size and (ranges.shape[1:] != (2,) or (np.diff(ranges) < 0).any()):
                raise ValueError(f"{name} must list one (low, high) pair per coordinate.")
            object.__setattr__(self, name, tuple(map(tuple, ranges.tolist())))
        if self.dt is not None and not self.dt > 0:
            raise ValueError(f"dt must be a positive number of seconds, but got {self.dt}.")
        require_count(self.substeps, "substeps")
        measured = range(len(self.states)) if self.measured is None else self.measured
        object.__setattr__(self, "measured", tuple(measured))
        name_columns(self.columns, (len(self.measured), len(self.controls), len(self.params)))

    def step(
        self,
        state: Float[AnyArray, " n"],
        control: Float[AnyArray, " m"],
        params: Float[AnyArray, " p"],
    ) -> Float[Array, " n"]:
        """Return the true next state, or NaN if the integration fails.

        It can be differentiated in forward mode.
        """
        require_x64()
        point = (jnp.asarray(vector, float) for vector in (state, control, params))
        return jnp.asarray(take_step(self.dynamics, self._rule, *point).states)

    @property
    def _rule(self) -> Rule:
        return Rule(self.dt, self.solver, self.substeps)

    def transitions(self, count: int, seed: Any = 0, *, key: Any = None) -> Transitions:
        """Draw independent single steps of the whole state, uniform over the ranges.

        A Python integer seeds NumPy's generator. With a JAX PRNG key, given as `seed` or as `key`,
        this works under `jit` and `vmap`, where a step that fails gives NaN.
        """
        require_count(count, "count")
        draw = _sampler(seed if key is None else key)
        states = draw(self.states, count)
        params = draw(self.params, count)
        controls = draw(self.controls, count)
        paths = checked_states(self._paths(states, controls[:, None], params), self._rule)
        columns = self.columns if self.measured == tuple(range(len(self.states))) else None
        return Transitions(states, controls, paths[:, 1], params, columns=columns)

    def run(
        self, state: Any = None, controls: Any = None, params: Any = None, *, key: Any = None
    ) -> Trajectory:
        """Simulate one recording under the given controls, (T, m). It works under `jit` and `vmap`.

        With a PRNG `key`, whatever you leave out is drawn uniformly from its ranges: the first
        state, the parameters, and the controls if you pass the number T in their place. A plant
        without controls takes T too. Unlike `runs`, this keeps a run that leaves the ranges.
        """
        if controls is None:
            raise ValueError("Give the controls, or the number of steps in their place.")
        if key is not None:
            draw = _sampler(key)
            drawn_state, drawn_params = draw(self.states), draw(self.params)
            state = drawn_state if state is None else state
            params = drawn_params if params is None else params
            controls = draw(self.controls, controls) if isinstance(controls, int) else controls
        is_count = isinstance(controls, int) and not self.controls
        inputs = np.zeros((controls, 0)) if is_count else as_columns(controls, "controls")
        if inputs.shape[1] != len(self.controls):
            raise ValueError(
                f"controls must have shape (T, {len(self.controls)}), not {inputs.shape}."
            )
        start = as_vector(state, len(self.states), "state")
        values = as_vector(params, len(self.params), "params")
        path = checked_states(self._paths(start[None], inputs[None], values[None]), self._rule)[0]
        return self._record(path, inputs, values)

    def runs(
        self, count: int, steps: int, seed: Any = 0, *, starts: Any = None, params: Any = None
    ) -> list[Trajectory]:
        """Simulate `count` recordings under inputs that are drawn afresh at each step.

        A run that leaves the ranges `states` is replaced by a new draw. `starts` and `params` are
        ranges for the initial state and the parameters, in place of the plant's own.
        """
        require_count(count, "count")
        require_count(steps, "steps")
        draw = _sampler(seed)
        low, high = np.array(self.states).T
        kept: list[Trajectory] = []
        for _ in range(_LEAST_DRAWS + _TRIES_PER_RUN * count // _RUNS_PER_DRAW):
            values = draw(self.params if params is None else params, _RUNS_PER_DRAW)
            first = draw(self.states if starts is None else starts, _RUNS_PER_DRAW)
            inputs = draw(self.controls, _RUNS_PER_DRAW, steps)
            batch = self._paths(first, inputs, values)
            paths = batch.states
            inside = ((paths >= low) & (paths <= high)).all(axis=(1, 2))
            kept += map(self._record, paths[inside], inputs[inside], values[inside])
            if len(kept) >= count:
                return kept[:count]
        # If the integration failed for every run of the last batch, that is the cause to report.
        if not np.isfinite(paths).all(axis=(1, 2)).any():
            checked_states(batch, self._rule)
        raise ValueError(
            f"Only {len(kept)} of {count} runs stayed inside the plant's state ranges. Take fewer "
            "steps, narrow `starts` or `params`, or widen the ranges."
        )

    def _paths(self, starts: AnyArray, controls: AnyArray, params: AnyArray) -> Integrated:
        """Simulate a batch of runs. Each argument has the runs along its first axis."""
        require_x64()
        dynamics = UserFunction(self.dynamics, starts.shape[1], controls.shape[2], params.shape[1])
        paths = integrate(dynamics, self._rule, starts, controls, params)
        return paths if is_traced(paths) else jax.device_get(paths)

    def _record(self, path: AnyArray, controls: AnyArray, params: AnyArray) -> Trajectory:
        """Return a simulated path as a Trajectory of the measured states."""
        return Trajectory(path[:, np.array(self.measured)], controls, params, columns=self.columns)


def _sampler(seed: Any) -> Callable[..., AnyArray]:
    """Return a function `draw(ranges, *shape)` that gives fresh uniform samples on every call."""
    require_x64()
    is_jax = isinstance(seed, jax.Array)
    if is_jax and seed.ndim == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
        seed = jax.random.key(seed)
    rng = None if is_jax else np.random.default_rng(seed)
    calls = itertools.count()

    def draw(ranges: Any, *shape: int) -> AnyArray:
        low, high = np.reshape(ranges, (-1, 2)).T
        if rng is not None:
            return rng.uniform(low, high, (*shape, len(low)))
        key = jax.random.fold_in(seed, next(calls))
        return jax.random.uniform(key, (*shape, len(low)), float, low, high)

    return draw
