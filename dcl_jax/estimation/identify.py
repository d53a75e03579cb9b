"""`identify`: ask the predictors, count their votes, and say what gives cause for doubt."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, Float

from dcl_jax.data.recordings import as_recordings
from dcl_jax.diagnostics.calibration import asked_faults, calibrate
from dcl_jax.diagnostics.causes import find_cause
from dcl_jax.diagnostics.faults import Fault, undo
from dcl_jax.diagnostics.reading import Identifier, Reading, seats_of
from dcl_jax.estimation.conclusion import conclude
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.models.checks import query_rows, require_model, require_params, search_box
from dcl_jax.models.interface import Recorded, Settings
from dcl_jax.models.one_step.form import Model
from dcl_jax.runtime.checks import as_positive, as_vector, require_choice, require_count
from dcl_jax.search.mesh import all_failed


def identify(
    model: Model,
    query: Any,
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    gains: str | Sequence[str] = (),
    offsets: str | Sequence[str] = (),
    seed: int = 0,
) -> Estimate:
    """The parameters of the machine that made `query`, with 95% intervals and warnings.

    Args:
        query: a Trajectory or Transitions. A list of them gives one joint estimate.
        loss: "auto" lets all the model's predictors vote. "one_step" and "simulation" ask the
            one-step model alone, with that loss.
        noise: each state's sensor noise, as a standard deviation, for the one-step model. By
            default it is estimated.
        bounds: Π as (lower, upper). By default the box of the training parameters. Equal bounds
            hold a parameter fixed.
        search: "multistart", or "evolution" to find the one-step model's starts without gradients.
        robust: ignore isolated spikes.
        gains, offsets: names of outputs or inputs whose calibration may have drifted since the
            known runs. Their gain or offset is estimated with θ, which widens its interval.
        seed: for "evolution".
    """
    options: dict[str, Any] = {"loss": loss, "noise": noise, "bounds": bounds, "search": search}
    options |= {"robust": robust, "gains": gains, "offsets": offsets, "seed": seed}
    return identify_batch(model, [query], **options)[0]


def identify_batch(
    model: Model,
    queries: Sequence[Any],
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    gains: str | Sequence[str] = (),
    offsets: str | Sequence[str] = (),
    seed: int = 0,
) -> list[Estimate]:
    """`identify` for each of many independent queries, shared out among the devices."""
    require_choice(loss, ("auto", "one_step", "simulation"), "loss")
    require_choice(search, ("multistart", "evolution"), "search")
    require_count(seed, "seed", 0)
    require_model(model)
    queries = [as_recordings(query) for query in queries]
    recorded = [Recorded(query_rows(model, query), bool(robust)) for query in queries]
    box, n = search_box(model, bounds), len(model.columns.states)
    noise = None if noise is None else as_positive(noise, n, "noise")
    asked = asked_faults(model, gains, offsets)
    identifier = Identifier(model, Settings(box, loss, noise, search, bool(robust), seed))
    readings = zip(queries, identifier.read(recorded), strict=True)
    return [_estimate(identifier, query, reading, asked) for query, reading in readings]


def _estimate(
    identifier: Identifier, query: Any, reading: Reading | None, asked: Sequence[Fault]
) -> Estimate:
    """Correct what the user asked for, then seek the cause of whatever is still strange."""
    if reading is None:
        raise all_failed()
    if not (asked or reading.is_strange):
        return conclude(identifier, reading, None, ())
    plain = query_rows(identifier.model, query, stacked=False)
    reading, known = calibrate(identifier, plain, reading, asked) if asked else (reading, ())
    cause = find_cause(identifier, undo(plain, known), reading) if reading.is_strange else None
    return conclude(identifier, reading, cause, known)


def predictor_losses(model: Model, query: Any) -> dict[str, Callable[[Any], Float[Array, ""]]]:
    """Each predictor's loss on `query`, as a function of θ that works under jit, vmap and grad.

    The keys are those of an estimate's `votes`, and of the reserves that were not asked. Those
    for which the query is too short are left out. The one-step model's is `one_step_loss`. Any
    other's is a mean squared residual, scaled to be about 1 on the known runs.
    """
    recorded, size = Recorded(query_rows(model, query)), require_params(model)

    def checked(loss: Callable[..., Array]) -> Callable[[Any], Array]:
        return lambda params: loss(as_vector(params, size, "params"))

    losses = {name: each.loss(recorded) for name, each in zip(*seats_of(model), strict=True)}
    return {name: checked(loss) for name, loss in losses.items() if loss is not None}
