"""Identify a machine's parameters from recordings, without its equations."""

from dcl_jax import systems
from dcl_jax.columns import Columns
from dcl_jax.data import Trajectory, Transitions
from dcl_jax.estimation.identify import identify, identify_batch
from dcl_jax.estimation.mesh import grid_search, mesh
from dcl_jax.estimation.one_step import one_step_loss
from dcl_jax.estimation.refine import refine
from dcl_jax.estimation.sensitivity import profile, sensitivity
from dcl_jax.estimation.shooting import simulation_loss
from dcl_jax.fitting.dcldmd import fit_dcldmd
from dcl_jax.fitting.low_rank import fit
from dcl_jax.fitting.modes import modes
from dcl_jax.kernels import ExponentialDot, Gaussian
from dcl_jax.model import Model
from dcl_jax.simulate import rollout

__version__ = "0.1.0"

__all__ = [
    "Columns",
    "ExponentialDot",
    "Gaussian",
    "Model",
    "Trajectory",
    "Transitions",
    "fit",
    "fit_dcldmd",
    "grid_search",
    "identify",
    "identify_batch",
    "mesh",
    "modes",
    "one_step_loss",
    "profile",
    "refine",
    "rollout",
    "sensitivity",
    "simulation_loss",
    "systems",
]
