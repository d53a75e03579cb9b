"""This module gathers the public names. `dcl_jax` imports it when one of them is first used."""

# ruff: noqa: F401
from dcl_jax import systems
from dcl_jax.control.design import design_input
from dcl_jax.control.forecasting import forecast
from dcl_jax.control.linearize import linearize
from dcl_jax.control.rollout import rollout
from dcl_jax.control.tracking import Tracker, track
from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory, Transitions
from dcl_jax.dcldmd.algorithm import fit_dcldmd
from dcl_jax.dcldmd.closed_loop import closed_loop_spectrum
from dcl_jax.dcldmd.grams import gram_matrices
from dcl_jax.dcldmd.modes import modes
from dcl_jax.dcldmd.tuning import tune_kernel
from dcl_jax.estimation.estimator import estimator
from dcl_jax.estimation.fit import fit
from dcl_jax.estimation.identify import identify, identify_batch
from dcl_jax.estimation.losses import (
    grid_search,
    one_step_loss,
    predictor_losses,
    refine,
    simulation_loss,
)
from dcl_jax.estimation.sensitivity import profile, sensitivity
from dcl_jax.estimation.sensor_worth import sensor_worth
from dcl_jax.kernels import ExponentialDot, Gaussian, Kernel, Matern, Polynomial, Separable
from dcl_jax.models.model import Model
from dcl_jax.scoring.page import save_report
from dcl_jax.scoring.score import score
from dcl_jax.search.mesh import mesh
from dcl_jax.storage.model_file import load, save
