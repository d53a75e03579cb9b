"""Identify a machine's parameters from recordings, without its equations.

The names in `__all__`, `dcl_jax.systems`, `dcl_jax.plots` and `dcl_jax.sklearn` are public. The
rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcl_jax.api import *  # noqa: F403
    from dcl_jax.logs.reading import LogFiles, read_logs

__version__ = "0.2.0"

# ruff: noqa: F405
__all__ = [
    "Columns",
    "ExponentialDot",
    "Gaussian",
    "Kernel",
    "LogFiles",
    "Matern",
    "Model",
    "Polynomial",
    "Separable",
    "Tracker",
    "Trajectory",
    "Transitions",
    "closed_loop_spectrum",
    "design_input",
    "estimator",
    "fit",
    "fit_dcldmd",
    "forecast",
    "gram_matrices",
    "grid_search",
    "identify",
    "identify_batch",
    "linearize",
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
    "save_report",
    "score",
    "sensitivity",
    "sensor_worth",
    "simulation_loss",
    "systems",
    "track",
    "tune_kernel",
]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used.

    JAX takes seconds to load, and neither the start of the command nor the log readers' worker
    process should wait for that. The log readers also bring in pandas, so they are loaded apart
    from the other names.
    """
    if name in ("plots", "sklearn"):
        return importlib.import_module(f"dcl_jax.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'dcl_jax' has no attribute {name!r}")
    home = "logs.reading" if name in ("LogFiles", "read_logs") else "api"
    globals()[name] = getattr(importlib.import_module(f"dcl_jax.{home}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
