"""Identify a machine's parameters from recordings, without its equations.

The names in `__all__`, `dcl_jax.systems` and `dcl_jax.plots` are public; the rest may change.
"""

from typing import TYPE_CHECKING, Any

from dcl_jax import systems
from dcl_jax.control.design import design_input
from dcl_jax.control.forecasting import forecast
from dcl_jax.control.tracking import Tracker, track
from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory, Transitions
from dcl_jax.dcldmd.algorithm import fit_dcldmd
from dcl_jax.dcldmd.closed_loop import closed_loop_spectrum
from dcl_jax.dcldmd.modes import modes
from dcl_jax.estimation.fit import fit
from dcl_jax.estimation.identify import identify, identify_batch, predictor_losses
from dcl_jax.estimation.sensitivity import profile, sensitivity
from dcl_jax.io.model_file import load, save
from dcl_jax.kernels import ExponentialDot, Gaussian
from dcl_jax.model.form import Model
from dcl_jax.model.simulate import rollout
from dcl_jax.predictors.stepwise.shooting import simulation_loss
from dcl_jax.search.mesh import grid_search, mesh
from dcl_jax.search.one_step import one_step_loss
from dcl_jax.search.refine import refine

if TYPE_CHECKING:
    from dcl_jax.io.logs import LogFiles, read_logs

__version__ = "0.1.0"

__all__ = [
    "Columns",
    "ExponentialDot",
    "Gaussian",
    "LogFiles",
    "Model",
    "Tracker",
    "Trajectory",
    "Transitions",
    "closed_loop_spectrum",
    "design_input",
    "fit",
    "fit_dcldmd",
    "forecast",
    "grid_search",
    "identify",
    "identify_batch",
    "load",
    "mesh",
    "modes",
    "one_step_loss",
    "predictor_losses",
    "profile",
    "read_logs",
    "refine",
    "rollout",
    "save",
    "sensitivity",
    "simulation_loss",
    "systems",
    "track",
]


def __getattr__(name: str) -> Any:
    # These bring in pandas, which a program that works on arrays need not wait for.
    if name in ("LogFiles", "read_logs"):
        from dcl_jax.io import logs

        return getattr(logs, name)
    raise AttributeError(f"module 'dcl_jax' has no attribute {name!r}")
