"""The Levenberg-Marquardt method, by which `refine` and the models descend to their θ.

With the gradient g and the curvature H of the Gauss-Newton model, a step d solves

    (H + λ diag(H)) d = -g.

A step that lowers the loss is kept, and the damping λ falls. Any other step is refused, and λ
rises. So the method takes Gauss-Newton steps where its model holds, and short downhill steps where
it does not.

The driver leaves the step to its caller, since problems differ in their bounds and further
unknowns. `in_unit_cube` sets it up for the plain case. There the unknowns are the p parameters, in
the unit cube, where 0 and 1 stand for the bounds of Π.

The solvers in optimistix do not serve here. They have no bounds, keep no path, and cannot eliminate
further unknowns, such as the segments' first states in multiple shooting.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import select, solve_small, zeros_like_output
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.loss import Quadratic

# A step this short counts as none. Steps are measured in the unit cube, so this is a share of each
# parameter's range.
STEP_TOLERANCE = 1e-10
# A refused step is put down to rounding if the next step is shorter than _ROUNDING_STEP in the unit
# cube, or promises under _ROUNDING_GAIN times the decrease that counts as convergence.
_ROUNDING_STEP, _ROUNDING_GAIN = 3e-5, 20
# This share of the largest curvature is added to the diagonal, to keep a flat direction's step
# finite.
_JITTER = 1e-14


class Path(NamedTuple):
    """A path holds a descent's start, its point after each step, and their losses.

    It has room for the most steps allowed. The rows that are not used have an infinite loss.
    """

    points: Float[Array, "most p"]
    losses: Float[Array, " most"]

    @classmethod
    def blank(cls, start: Float[AnyArray, " p"], max_steps: int) -> "Path":
        return cls(jnp.tile(start, (max_steps + 1, 1)), jnp.full(max_steps + 1, jnp.inf, float))

    def with_step(self, step: Any, point: Float[Array, " p"], loss: Float[Array, ""]) -> "Path":
        return Path(self.points.at[step].set(point), self.losses.at[step].set(loss))


class Descent(NamedTuple):
    """A descent is in this state between two steps.

    Attributes:
        point, local: the best point so far, and the quadratic model there.
        improved: whether the last proposal became the best point.
        steps: the number of steps tried, which is -1 until the start has been evaluated.
        proposal: the point to try next.
        path: the Path so far, if it is kept.
    """

    point: Any
    local: Any
    damping: Any
    improved: Any
    steps: Any
    proposal: Any = None
    converged: Any = False
    path: Any = None


class LevenbergMarquardt(NamedTuple):
    """The driver keeps or refuses each step, and adapts the damping. The caller proposes steps.

    Attributes:
        linearise: a function from a point to its Quadratic, which holds the loss, g and H there.
        propose: a function from the Descent to the next point, and to whether it has converged.
        damping: the damping with which `run` begins, and the least after a refused step.
        factor: the factor by which the damping rises or falls.
    """

    linearise: Callable[[Any], Quadratic]
    propose: Callable[[Descent], tuple[Any, Any]]
    max_steps: int
    damping: float = 1e-3
    factor: float = 10.0

    def _proposing(self, now: Descent) -> Descent:
        proposal, converged = self.propose(now)
        return now._replace(proposal=proposal, converged=converged)

    def _step(self, now: Descent) -> Descent:
        """Evaluate the proposal, keep it if the loss falls, and propose the next point."""
        tried = self.linearise(now.proposal)
        improved = tried.loss < now.local.loss
        raised = namespace(now.damping).maximum(now.damping * self.factor, self.damping)
        accepted = now.proposal, tried, now.damping / self.factor
        point, local, damping = select(improved, accepted, (now.point, now.local, raised))
        return self._proposing(Descent(point, local, damping, improved, now.steps + 1))

    def run(self, start: Any, keep_path: bool = False) -> Descent:
        """Run the descent as one loop on the device, and return its last state."""
        # The start is the loop's first proposal, so that `linearise` is compiled only once.
        solver = self._replace(linearise=jax.jit(self.linearise))
        blank = zeros_like_output(solver.linearise, start)._replace(loss=jnp.array(jnp.inf))
        path = Path.blank(start, self.max_steps) if keep_path else None

        def advance(now: Descent) -> Descent:
            new = solver._step(now)
            if keep_path:
                new = new._replace(path=now.path.with_step(new.steps, new.point, new.local.loss))
            return new._replace(converged=new.converged & jnp.isfinite(new.local.loss))

        def goes_on(now: Descent) -> Array:
            alive = (now.steps < 0) | jnp.isfinite(now.local.loss)
            return alive & ~now.converged & (now.steps < self.max_steps)

        first = Descent(start, blank, self.damping, False, steps=-1, proposal=start, path=path)
        return jax.lax.while_loop(goes_on, advance, first)


def bounded_step(
    unit: Float[AnyArray, " p"], local: Quadratic, damping: Any
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """Return the next point in the unit cube, and the decrease in the loss that the step promises.

    A coordinate stays fixed if it lies on a face and downhill leads outside. The step is clipped to
    the cube, and the promised decrease is that of the step before clipping.
    """
    free = ~(((unit <= 0) & (local.gradient > 0)) | ((unit >= 1) & (local.gradient < 0)))
    diagonal = jnp.diag(local.curvature)
    floor = _JITTER * diagonal.max() + TINY
    matrix = jnp.where(free[:, None] & free[None, :], local.curvature, 0.0)
    matrix += jnp.diag(jnp.where(free, damping * diagonal + floor, 1.0))
    downhill = jnp.where(free, -local.gradient, 0.0)
    change = solve_small(matrix, downhill[:, None])[0][:, 0]
    return jnp.clip(unit + change, 0, 1), change @ downhill


def has_settled(now: Descent, decrease: Any, length: Any, tolerance: float) -> Any:
    """Return whether the next step is not worth taking.

    That is so if its promised `decrease` is under `tolerance` times the loss, if its `length`
    in the unit cube vanishes, or if the last step failed by rounding alone.
    """
    slight = tolerance * abs(now.local.loss)
    is_rounding = (length <= _ROUNDING_STEP) | (decrease <= _ROUNDING_GAIN * slight)
    return (decrease <= slight) | (length <= STEP_TOLERANCE) | (~now.improved & is_rounding)


def in_unit_cube(
    linearise: Callable[[Any], Quadratic], max_steps: int, tolerance: float = 1e-10
) -> LevenbergMarquardt:
    """Return the solver for θ in the unit cube of Π.

    It stops when a step promises to gain less than `tolerance` times the loss.
    """

    def propose(now: Descent) -> tuple[Array, Array]:
        moved, decrease = bounded_step(now.point, now.local, now.damping)
        return moved, has_settled(now, decrease, jnp.abs(moved - now.point).max(), tolerance)

    return LevenbergMarquardt(linearise, propose, max_steps)
