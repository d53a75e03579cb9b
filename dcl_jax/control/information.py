"""Covariance analysis of a test input: the variance of θ that a Kalman filter would be left with.

This is the cost that `design_input` minimises. The extended Kalman filter on the state and θ runs
along the path that the model predicts. Every innovation is then zero, and only the covariance P
changes, so no measurement is needed. The cost of an input is

    mean over sampled θ of [log trace P_θ + penalty · log(1 + excess / (2 MARGIN²))],

where P_θ is θ's block of the last P, and `excess` measures how far the outputs stray towards and
beyond the edge of the training box. That box is the range that the outputs and any hidden states
covered in the known runs. The logarithm keeps one θ that strays far from ruling the mean.

There are n outputs, m inputs, p parameters and `count` samples of θ. In a box's unit cube, each
coordinate runs from 0 at its lower bound to 1 at its upper one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.models.joint_filter import Dynamics, correct_joint, joined, predict_joint
from dcl_jax.models.kalman import Belief
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import UNIFORM_VARIANCE
from dcl_jax.search.box import Box

# The penalty begins this far inside the edge of the training box, as a share of its width.
MARGIN = 0.04
# At the distance _DISTRUSTED outside the training box, in its widths, the readings count for
# nothing. At the distance _HELD, the predicted outputs are clipped.
_DISTRUSTED, _HELD = 0.05, 0.2


class Experiment(NamedTuple):
    """All that a design holds fixed.

    Attributes:
        dynamics: the state-space or one-step model, in the form that a Kalman filter takes.
        state: the mean and covariance of the state as the test begins.
        past, age: the inputs before the test, padded to the model's memory, and how many are real.
        region: the training box, which is what the outputs covered in the known runs.
        limits: the limits of the inputs.
        box: the part of Π to design for.
        samples: the values of θ to average over, in the unit cube of `box`.
        noise: the sensors' variances.
    """

    dynamics: Dynamics
    state: Belief
    past: Float[AnyArray, "memory m"]
    age: Int[AnyArray, ""]
    region: Box
    limits: Box
    box: Box
    samples: Float[AnyArray, "count p"]
    noise: Float[AnyArray, " n"]


class Outcome(NamedTuple):
    """What a test is predicted to bring, at one θ or at each sampled one.

    Attributes:
        variances: those of θ after the test, in the unit cube.
        furthest: how far a state strays outside the training box at most, in box widths. It is
            negative if all stay inside.
        excess: the sum over the steps of the squared distance past the margin, in box widths.
        outputs: the predicted outputs, without noise.
    """

    variances: Float[AnyArray, "*count p"]
    furthest: Float[AnyArray, "*count"]
    excess: Float[AnyArray, "*count"]
    outputs: Float[AnyArray, "*count steps n"]


def _outcome(
    experiment: Experiment, controls: Float[Array, "steps m"], unit: Float[AnyArray, " p"]
) -> Outcome:
    """Return what the filter would know of θ, had the machine done just as predicted at `unit`.

    `unit` is one sampled θ. Beside the belief, the scan carries how far the readings are trusted.
    That falls from 1 to 0 as the states leave the box, and never recovers.
    """
    dynamics, region, size = experiment.dynamics, experiment.region, experiment.dynamics.size
    # An unbounded output, such as an angle, may take any value.
    bounded = (region.span > 0) & ~dynamics.unbounded
    spans = jnp.where(bounded, region.span, 1.0)

    def advance(now: tuple[Belief, Array], drive: Any) -> tuple[Any, Any]:
        belief, trusted = now
        # `drive` is what this step needs of the inputs. With `cautious` off, the filter adds no
        # covariance for the error of linearising in θ, since here it linearises at the truth.
        mean, covariance = predict_joint(dynamics, experiment.box, belief, drive, cautious=False)
        outputs = dynamics.outputs(mean[:size])
        beyond = jnp.maximum(region.lower - outputs, outputs - region.upper) / spans
        beyond = jnp.where(bounded, beyond, -1.0).max()
        # Hidden states must stay within their ranges in the known runs too.
        beyond = jnp.maximum(beyond, dynamics.beyond(mean[:size]))
        # Far outside its box the model means nothing, and its gradients would swamp the rest.
        held = jnp.clip(outputs, region.lower - _HELD * spans, region.upper + _HELD * spans)
        mean += jnp.pad(bounded * (held - outputs), (0, len(mean) - len(held)))
        trusted *= jnp.clip(1 - beyond / _DISTRUSTED, 0, 1)
        expected = dynamics.outputs(mean[:size])
        corrected, _ = correct_joint(dynamics, Belief(mean, covariance), expected, experiment.noise)
        # A step that is not trusted leaves the covariance as it was before its prediction.
        covariance = belief.covariance + trusted * (corrected.covariance - belief.covariance)
        return (Belief(mean, covariance), trusted), (beyond, outputs)

    # θ is known only to lie in `box`, so it starts with the variance of a uniform distribution.
    first = joined(experiment.state, Belief(unit, jnp.eye(len(unit)) * UNIFORM_VARIANCE))
    inputs = jnp.vstack([experiment.past, controls])
    steps = jnp.arange(len(controls))
    drives = dynamics.drive(inputs, dynamics.memory + steps, experiment.age + steps)
    (last, _), (beyond, outputs) = jax.lax.scan(advance, (first, jnp.ones(())), drives)
    excess = jnp.sum(jnp.maximum(beyond + MARGIN, 0) ** 2)
    return Outcome(jnp.diag(last.covariance)[size:], beyond.max(), excess, outputs)


@jit
def cost(
    units: Float[AnyArray, "steps m"], experiment: Experiment, penalties: Float[AnyArray, " count"]
) -> tuple[Float[Array, ""], Outcome]:
    """Return the design criterion plus the penalty for leaving the box, and the outcome.

    `units` is the input in the unit cube of its limits. `penalties` has a weight for each sampled
    θ.
    """
    controls = jax.vmap(experiment.limits.at)(units)
    outcome = jax.vmap(_outcome, (None, None, 0))(experiment, controls, experiment.samples)
    straying = penalties * jnp.log1p(outcome.excess / (2 * MARGIN**2))
    return design_criterion(outcome, experiment.box.span) + straying.mean(), outcome


def design_criterion(outcome: Outcome, spans: AnyArray) -> Float[Array, ""]:
    """Return the design criterion, which is the mean of log trace P_θ over the sampled θ.

    `spans` are the widths of `box`. A parameter whose width is zero is fixed, and does not count.
    """
    return jnp.log(jnp.sum(outcome.variances * (spans > 0)[None, :], axis=1)).mean()


cost_and_gradient = jit(jax.value_and_grad(cost, has_aux=True))
