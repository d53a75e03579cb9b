"""The paper's two experiments run on a plant or a folder of logs, with a kernel and a loss.

The defaults here are the paper's own. A config names code of its own as "module:function", which is
imported from the config's folder.
"""

import dataclasses
import importlib
import inspect
from typing import Any, NamedTuple

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

import dcl_jax as dcl
from common import duffing, harness
from common.config import ConfigPath, Section

DUFFING = "dcl_jax.systems:duffing"
_KERNELS = {"gaussian": dcl.Gaussian, "exponential": dcl.ExponentialDot, "matern": dcl.Matern}
# A default mesh gets fewer divisions where it would have more nodes than this.
_MOST_NODES = 20_000
Spacing = PositiveFloat | list[PositiveFloat]


def imported(name: str, key: str) -> Any:
    """Return the object that the config's `key` names as "module:function"."""
    module, colon, attribute = name.partition(":")
    if not (module and colon and attribute):
        raise ValueError(
            f'{key} = {name!r} is no built-in choice. Name yours as "module:function".'
        )
    try:
        loaded = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(f"{key} = {name!r}: {error}. Put its file beside the config.") from None
    if not hasattr(loaded, attribute):
        raise ValueError(f"{key} = {name!r}: {loaded.__file__} has no {attribute!r}.")
    return getattr(loaded, attribute)


def _needs_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    return False


class Algorithm1(Section):
    """The settings of `fit_dcldmd`. With `tune`, `tune_kernel` first chooses the widths."""

    samples: PositiveInt = 20_000
    kernel: str = "exponential"
    width: Spacing = 20.0
    ridge: NonNegativeFloat = 1e-6
    direct: bool = False
    tune: bool = False

    def make_kernel(self) -> Any:
        """A class is given the width, and a function without arguments is called for its kernel."""
        kernel = _KERNELS.get(self.kernel) or imported(self.kernel, "model.kernel")
        if not callable(kernel):
            raise ValueError(f"model.kernel = {self.kernel!r} is no kernel and no function.")
        if not _needs_arguments(kernel):
            return kernel()
        return kernel(self.width) if isinstance(kernel, type) else kernel

    def fit(self, data: dcl.Transitions) -> dcl.Model:
        kernel = self.make_kernel()
        if self.tune:
            kernel = dcl.tune_kernel(data, kernel, self.ridge, direct=self.direct, progress=True)
        return dcl.fit_dcldmd(data, kernel, self.ridge, direct=self.direct, progress=True)


class Logs(Section):
    """The user's own logs. The keys are the arguments of `dcl.Columns` and `dcl.read_logs`."""

    folder: ConfigPath = ""
    states: list[str] = []  # noqa: RUF012  Pydantic copies a default.
    controls: list[str] = []  # noqa: RUF012
    params: list[str] = []  # noqa: RUF012
    time: str | None = None
    time_unit: str | None = None
    run: str | None = None
    step: PositiveFloat | None = None
    input_within_row: bool = False
    param_table: ConfigPath | None = None
    param_pattern: str | None = None

    def read(self) -> list[dcl.Trajectory]:
        if not (self.states and self.params):
            raise ValueError(
                "logs.folder needs the columns' names too: logs.states and logs.params."
            )
        labels = {"param_table": self.param_table, "param_pattern": self.param_pattern}
        columns = dcl.Columns(**self.model_dump(exclude={"folder", *labels}))
        return dcl.read_logs(self.folder, columns, **labels)


class Setup(harness.Study):
    """The keys that both experiments share. Logs take the place of the plant if they are named."""

    plant: str = DUFFING
    query_steps: PositiveInt = 50
    logs: Logs = Logs()
    model: Algorithm1 = Algorithm1()
    loss: str = "auto"

    def make_plant(self) -> dcl.systems.Plant:
        """Return the plant with every state measured, since Algorithm 1 needs them all."""
        plant = imported(self.plant, "plant")
        plant = plant() if callable(plant) and not _needs_arguments(plant) else plant
        if not (isinstance(plant, dcl.systems.Plant) and plant.params):
            raise ValueError(
                f"plant = {self.plant!r} must be a dcl.systems.Plant that has parameters, or a "
                "function without arguments that returns one."
            )
        if plant.measured != tuple(range(len(plant.states))):
            return dataclasses.replace(plant, measured=None, columns=None)
        return plant

    def make_loss(self) -> Any:
        return imported(self.loss, "loss") if ":" in self.loss else self.loss


class Data(NamedTuple):
    """The data to fit on, the queries with their true parameters, and Π as (lower, upper)."""

    training: Any
    queries: list[dcl.Trajectory]
    bounds: np.ndarray


def plant_data(setup: Setup, count: int, params: Any = None) -> Data:
    """Draw single steps, and `count` runs under random inputs. `params` narrows the runs' Π."""
    plant = setup.make_plant()
    if setup.plant == DUFFING and params is None:
        queries = duffing.benchmark_queries(count, setup.seed, setup.query_steps)
    else:
        # Runs that start in the middle of the ranges are likelier to stay inside them.
        starts = np.array(plant.states) @ [[2 / 3, 1 / 3], [1 / 3, 2 / 3]]
        seed = setup.seed + 1
        queries = plant.runs(count, setup.query_steps, seed, starts=starts, params=params)
    training = plant.transitions(setup.model.samples, setup.seed)
    return Data(training, queries, np.array(plant.params).T)


def logged_data(runs: list[dcl.Trajectory], count: int) -> Data:
    """Every other inner label is left out, and up to `count` of its runs are the queries."""
    if any(run.params.ndim > 1 for run in runs):
        raise ValueError("A parameter changes within a log. Give runs at held values.")
    labels = np.unique([run.params for run in runs], axis=0)
    bounds = np.array([labels.min(0), labels.max(0)])
    inner = labels[~((labels == bounds[0]) | (labels == bounds[1])).all(1)]
    if not len(inner):
        raise ValueError("The logs need a value between the extremes, to leave out and identify.")
    is_query = [(run.params == inner[::2]).all(1).any() for run in runs]
    training = [run for run, left_out in zip(runs, is_query, strict=True) if not left_out]
    queries = [run for run, left_out in zip(runs, is_query, strict=True) if left_out]
    return Data(training, queries[:: -(-len(queries) // count)], bounds)


def sampled_steps(runs: list[dcl.Trajectory], most: int, seed: int) -> dcl.Transitions:
    """Return at most so many of the runs' steps, since Algorithm 1's cost is cubic in them."""
    steps = [
        (run.states[:-1], run.controls, run.states[1:], np.tile(run.params, (len(run.controls), 1)))
        for run in runs
    ]
    fields = [np.vstack(field) for field in zip(*steps, strict=True)]
    kept = np.random.default_rng(seed).permutation(len(fields[0]))[:most]
    return dcl.Transitions(*(field[kept] for field in fields), columns=runs[0].columns)


def spacing_for(bounds: np.ndarray, divisions: int) -> np.ndarray:
    """Return the spacing that cuts each range into so many parts, if the mesh stays small."""
    spans = bounds[1] - bounds[0]
    affordable = max(int(_MOST_NODES ** (1 / len(spans))) - 1, 1)
    return np.where(spans > 0, spans, 1.0) / min(divisions, affordable)
