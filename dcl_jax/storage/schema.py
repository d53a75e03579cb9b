"""The schema of a model file, which drives both saving and loading.

`MODEL`, at the end, is the root, and `parts.py` defines the building blocks. The names of the
fields are the file's format, so a change here needs a migration.

In the shapes, n, m and p are the numbers of outputs, inputs and parameters that the members read.
They count only the kept channels, since a fit leaves out the outputs and inputs that tell nothing
new. The one-step model also reads `delays` past samples, so its state has s = n + (n + m) · delays
entries. Any other name takes its size from the first field that uses it, and "_" allows any size.
So "1+s+m n" is a matrix with 1 + s + m rows and n columns, and "" is a scalar. A size that is found
within an item of `Many`, such as one member, holds for that item alone. A word after the shape is a
rule for the values. For example, "shares" are the weights of an average, down each column.

Each `Record` names a class, whose own docstring says what its fields mean. `is_sound` checks that
the fields agree with each other. A `Derived` field is not stored, but is taken from the scope,
which holds the sizes and the fields that have been read so far.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dcl_jax.data.channels import Channels, Subset
from dcl_jax.data.columns import Columns
from dcl_jax.data.provenance import Provenance, SourceFile
from dcl_jax.data.recordings import Rows
from dcl_jax.data.runs import as_runs
from dcl_jax.data.wraps import Wraps
from dcl_jax.models.ensemble import Ensemble, make_ensemble
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.form import Base, Basis, Errors, Form, Operator, Scaling
from dcl_jax.models.one_step.model import ONE_STEP_NAME, OneStep
from dcl_jax.models.polynomials import MOST_DEGREE, Axes
from dcl_jax.models.state_space.field import MEMORY, SHAPES, Field, Library
from dcl_jax.models.state_space.form import Dependence, StateSpace
from dcl_jax.models.state_space.model import StateSpaceModel
from dcl_jax.models.summaries import statistics
from dcl_jax.models.summaries.model import Summaries
from dcl_jax.models.summaries.process import Process
from dcl_jax.models.windows.features import Features
from dcl_jax.models.windows.layout import Layout
from dcl_jax.models.windows.model import Regression, Usual, Window
from dcl_jax.models.windows.recursion import Recursion
from dcl_jax.models.windows.regressors import window_columns
from dcl_jax.runtime.checks import require_choice, require_count
from dcl_jax.search.box import Box
from dcl_jax.storage.kernels import describe_kernel, restore_kernel
from dcl_jax.storage.parts import Array, Derived, Index, Many, OneOf, Optional, Record, Scope, Value
from dcl_jax.validation.intervals import with_verdict
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import (
    STATISTICS,
    Baseline,
    CrossValidation,
    LeftOut,
    Motion,
    ResidualTest,
    Scatter,
)
from dcl_jax.validation.region import Region, Training
from dcl_jax.validation.survey import Labels

positive, not_negative = partial(Array, rule="positive"), partial(Array, rule="zero or more")
flags, integers = partial(Array, dtype=np.bool_), partial(Array, dtype=np.int64)


def _checked(require: Callable[[Any], Any]) -> Value:
    """Return the part for a JSON value that is kept as it is, unless `require` raises an error."""
    return Value(lambda value: require(value) or value)


def count(least: int) -> Value:
    """Return the part for a whole number of at least `least`."""
    return _checked(partial(require_count, name="it", least=least))


def choice(*choices: str) -> Value:
    """Return the part for a text that is one of `choices`."""
    return _checked(partial(require_choice, choices=choices, name="it"))


def box(size: str) -> Record:
    """Return the part for the bounds of `size` coordinates, with no lower one above its upper."""
    fields = {"lower": Array(size), "upper": Array(size)}
    return Record(Box, fields, is_sound=lambda box, _: (box.span >= 0).all())


def scaling(size: str) -> Record:
    return Record(Scaling, {"shift": Array(size), "gain": not_negative(size)})


def scatter(size: str) -> Record:
    fields = {"mean": Array(size), "variance": not_negative(size), "runs": positive("")}
    return Record(Scatter, fields)


# Several records share these parts: the range Π, the scaled parameter axes, the exponents of a
# polynomial's terms in θ, and the full turn of each output, which is 0 unless it is an angle.
BOUNDS = Derived(lambda scope: scope["Model.training"].bounds)
AXES = Record(Axes, {"logarithmic": flags("p"), "centre": Array("p"), "radius": positive("p")})
EXPONENTS = integers("terms p", below=f"1+{MOST_DEGREE}")
TURNS = Many(Value(float), "n")

# These records hold the one-step model, which has `rank` kernel centres and `draws` random
# functions that resemble its own error. The user's own functions are attached after it is read.

KERNEL, MIXING = Value(restore_kernel, describe_kernel), Optional(Array("s s"))
BASIS = Record(
    Basis,
    {
        "kernel": KERNEL,
        "state_scaling": scaling("s"),
        "control_scaling": scaling("m"),
        "param_scaling": scaling("p"),
        "state_centres": Array("rank s"),
        "control_centres": Array("rank m"),
        "param_centres": Array("rank p"),
        "control_powers": not_negative("powers"),
        "mixing": MIXING,
    },
)
BASE = Record(
    Base,
    {
        "trend": Array("1+s+m n"),
        "scaling": scaling("s+m"),
        "mixing": MIXING,
        "carries_state": Value(bool),
    },
)
ERRORS = Record(
    Errors,
    {
        **dict.fromkeys(["one_step", "process", "doubt", "ridge"], not_negative("n")),
        "trend_draws": Array("1+s+m n draws"),
        "kernel_draws": Optional(Array("rank n draws")),
        "param_variance": not_negative("p"),
        "has_effect": flags("p"),
    },
)
OPERATOR = Record(
    Operator,
    {
        "domain_kernel": KERNEL,
        "successors": Array("rank n"),
        "param_weights": Array("rank p"),
        "ridge": not_negative(""),
        "pseudoinverse": Value(bool),
    },
)
ONE_STEP = Record(
    OneStep,
    {
        "weights": Array("rank n"),
        "basis": BASIS,
        "base": BASE,
        "errors": ERRORS,
        "operator": Optional(OPERATOR),
        "region": Derived(lambda scope: scope["Model.training"].region),
        "columns": Derived(lambda scope: scope["Model.training"].columns),
        "delays": Derived(lambda scope: scope["Model.delays"]),
    },
    build=lambda **fields: OneStep(Form(**fields)),
    unpack=lambda member: vars(member.form),
    is_sound=lambda _, scope: scope["rank"] and scope["powers"] and scope["draws"],
)

# These records hold the windows, and the recursion, which is the regression that forecasts for
# them. A window has `columns` linear regressors and `centres` Gaussian ones. Its `variants` are
# fits with other settings, and each weight is a polynomial in θ with `terms` terms.

LAYOUT = Record(
    Layout,
    {"stride": count(1), "past": Many(count(0)), "ahead": count(0), "same_row": Value(bool)},
    is_sound=lambda layout, _: (
        len(layout.past) > 1 and layout.past[0] == 0 < min(np.diff(layout.past))
    ),
)
# A window has `columns` entries. Where n is added below, the outputs that it predicts follow them.
FEATURES = Record(
    Features,
    {
        "mixing": Array("columns columns"),
        "shift": Array("columns+n"),
        "projection": Array("columns components"),
        "centres": Array("centres components"),
        "target_gain": Array("n"),
    },
)


def _has_room(window: Window | Recursion, scope: Scope) -> bool:
    """Return whether the stored features have at least as many columns as the layout needs."""
    return bool(window_columns(window.layout, window.turns, scope["m"]) <= scope["columns"])


USUAL = Record(
    Usual,
    {
        "overlaps": positive("variants"),
        "worst_losses": not_negative("variants"),
        "least_sensitivities": not_negative("variants p"),
    },
)
REGRESSION = Record(
    Regression,
    {
        "features": FEATURES,
        "axes": AXES,
        "exponents": EXPONENTS,
        "weights": Array("1+columns+centres+n variants terms n"),
        "shares": Array("variants p", "shares"),
        "usual": USUAL,
    },
)
WINDOW = Record(
    Window,
    {
        "layout": LAYOUT,
        "turns": TURNS,
        "regression": REGRESSION,
        "departures": Array("1+columns+centres+n variants _ n"),
    },
    is_sound=_has_room,
)
RECURSION = Record(
    Recursion,
    {
        "layout": LAYOUT,
        "turns": TURNS,
        "features": FEATURES,
        "axes": AXES,
        "exponents": EXPONENTS,
        "weights": Array("variants 1+columns+centres terms n"),
        "ranges": Array("2 n", "in rising order"),
        "errors": not_negative("variants _ n"),
    },
    is_sound=_has_room,
)

# These records hold the member that works on summary statistics.


def _families(first: str) -> Record:
    """Return the part for one array per family of statistics, whose first axis has size `first`."""
    fields = {family: Array(f"{first} {family} n+m") for family in statistics.Statistics._fields}
    return Record(statistics.Statistics, fields)


def _are_whole(summaries: Summaries, scope: Scope) -> bool:
    """Return whether the statistics, distances and amplitudes have the sizes of the families.

    A family has a distance for the outputs and one for any inputs, and it has two kernels.
    """
    families = len(summaries.known)
    sizes = [family.shape[1] for family in summaries.known]
    has_all_distances = len(summaries.usual_distances) == families * (2 if scope["m"] else 1)
    has_all_kernels = summaries.processes.amplitudes.shape[1] == 2 * families
    return sizes == [*statistics.sizes(summaries.segment)] and has_all_distances and has_all_kernels


PROCESS = Record(
    Process,
    {
        "gains": _families("p"),
        "amplitudes": not_negative("p _"),
        "weights": Array("p runs"),
        "offset": Array("p"),
        "noise": not_negative("p"),
    },
)
SUMMARIES = Record(
    Summaries,
    {
        "rows": count(1),
        "segment": count(2),
        "origin": Array("n+m"),
        "spread": positive("n+m"),
        "known": _families("runs"),
        "usual_distances": not_negative("_"),
        "axes": AXES,
        "processes": PROCESS,
    },
    is_sound=_are_whole,
)

# These records hold the state-space model, which has d states. Its equations have room for `slots`
# terms, and MEMORY is the longest dead time of an input, in rows. A term is a product of three
# factors. Each is 1, a state, an angle's sine or cosine, or a past input.

LIBRARY = Record(
    Library,
    {
        "rows": integers("slots", below="d"),
        "factors": integers("3 slots", below="1+d+angles+angles"),
        "channels": integers("3 slots", below="1+m"),
        "lags": integers("3 slots", below=f"1+{MEMORY}"),
        "shapes": integers("slots", below=str(len(SHAPES))),
        "gains": Array("slots"),
        "centres": Array("slots"),
    },
)
FIELD = Record(
    Field,
    {
        "links": Array("d d"),
        "angles": Many(Index("n"), "angles"),
        "rates": Array("angles"),
        "terms": LIBRARY,
    },
)
DEPENDENCE = Record(
    Dependence, {"axes": AXES, "warps": Array("p"), "exponents": EXPONENTS, "powers": Array("p")}
)
WRAPS = Record(
    Wraps,
    {"turns": TURNS, "quaternions": Many(Index("n"))},
    is_sound=lambda wraps, _: all(first + 4 <= len(wraps.turns) for first in wraps.quaternions),
)
SYSTEM = Record(
    StateSpace,
    {
        "field": FIELD,
        "dependence": DEPENDENCE,
        "weights": Array("slots terms"),
        "sense": Array("n d"),
        "noise": not_negative("n"),
        "disturbance": Array("d d", "a covariance"),
        "prior": Record(Belief, {"mean": Array("d"), "covariance": Array("d d", "a covariance")}),
        "origin": Array("n"),
        "input_origin": Array("m"),
        "input_spread": positive("m"),
        "wraps": WRAPS,
        "memory": Derived(lambda _: MEMORY),
    },
    is_sound=lambda _, scope: scope["d"] >= scope["n"],
)
STATE_SPACE = Record(
    StateSpaceModel,
    {"system": SYSTEM, "deviances": Array("2"), "worst_squares": not_negative("n")},
)

# These records hold the ensemble, its cross-validation and the known runs that it keeps. Those runs
# are cut into `pieces`, each of `folds` leaves some pieces out, and `recordings` counts the pieces
# that were left out and identified.

MEMBERS = {
    "one_step": ONE_STEP,
    "window": WINDOW,
    "summaries": SUMMARIES,
    "state_space": STATE_SPACE,
}
VALIDATION = Record(
    CrossValidation,
    {
        "weights": Array("members p", "shares"),
        "errors": Array("members recordings p"),
        "variances": not_negative("members p"),
        **dict.fromkeys(["truths", "estimates"], Array("recordings p")),
        "labels": Array("_ p"),
        "tested_distances": not_negative("p"),
        "look_alikes": Array("2 p"),
        "in_ratios": flags("p"),
        "left_out": Record(LeftOut, {"between": flags("recordings")}),
        **{"runs": count(1), "values": count(1), "groups": count(0)},
        "has_one_group": Value(bool),
        "box": BOUNDS,
    },
    build=lambda box, **fields: with_verdict(CrossValidation(**fields), box),
)
RESIDUAL_TEST = Record(
    ResidualTest,
    {
        "member": Index("members"),
        "statistics": scatter(str(len(STATISTICS))),
        "roughness": not_negative("n"),
    },
)
MOTION = Record(
    Motion,
    {
        "scatter": scatter("features"),
        "centre": Array("p"),
        "slopes": Array("p features"),
        "least": not_negative("features"),
    },
    # The features are statistics of a run: each output's and input's spread, and each input's
    # abruptness and kurtosis. The last m, for the kurtosis, may be absent.
    is_sound=lambda _, scope: scope["features"] - scope["n"] in (2 * scope["m"], 3 * scope["m"]),
)
BASELINE = Record(
    Baseline,
    {
        "tests": Many(RESIDUAL_TEST),
        "motion": MOTION,
        "input_noise": not_negative("m"),
        "rows": positive(""),
    },
)


def _pack_known(known: KnownRuns) -> dict[str, Any]:
    """Return the fields of the known runs, with each sample and each piece's θ stored once.

    A row's previous output is the output of the row before it. So it is stored, in `firsts`, only
    for the rows that start a run.
    """
    _, inputs, outputs, _, starts = known.runs.rows
    signals = {"outputs": outputs, "inputs": inputs, "starts": starts, "params": known.values}
    firsts = np.asarray(known.runs.previous)[np.asarray(starts)]
    return vars(known) | signals | {"firsts": firsts, "labels": np.array(known.labels)}


def _unpack_known(
    outputs: Any, inputs: Any, starts: Any, firsts: Any, params: Any, labels: Any, **fields: Any
) -> KnownRuns:
    """Rebuild the known runs from the fields that `_pack_known` gave."""
    lengths = fields["lengths"]
    if lengths.max() > len(outputs) or lengths.sum() != len(outputs):
        raise ValueError("the pieces do not match the rows")
    previous = np.roll(outputs, 1, axis=0)
    previous[starts] = firsts
    rows = Rows(previous, inputs, outputs, np.repeat(params, lengths, axis=0), starts)
    return KnownRuns(runs=as_runs(rows, robust=False), labels=Labels(*labels), **fields)


KNOWN = Record(
    KnownRuns,
    {
        "outputs": Array("rows n"),
        "inputs": Array("rows m"),
        "starts": flags("rows"),
        "firsts": Array("_ n"),
        "lengths": integers("pieces", "positive"),
        "params": Array("pieces p"),
        "labels": integers("3 pieces"),  # These number each piece's run, recording and group.
        "is_repeat": flags("pieces"),
        "kinds": Many(choice("values", "groups", "runs"), "folds"),
        "held_out": flags("folds pieces"),
        "tests": integers("_ 2", "zero or more"),
        "box": BOUNDS,
    },
    build=_unpack_known,
    unpack=_pack_known,
    is_sound=lambda known, _: (
        # `known.firsts`, unlike the stored field, indexes each piece's first row. That row must
        # start a run. Each test must name a piece and a fold that exist.
        known.runs.rows.starts[known.firsts].all()
        and (known.tests.max(0) < known.held_out.T.shape).all()
    ),
)


def _is_sound_ensemble(ensemble: Ensemble, _: Scope) -> bool:
    """Return whether the members fit their names and roles.

    The names must be distinct, the one-step model and no other member must have that model's name,
    and every tracker must be a window. A tracker is a member that follows a changing θ.
    """
    pairs = zip(ensemble.names, ensemble.members, strict=True)
    are_named = all(
        (name == ONE_STEP_NAME) == isinstance(member, OneStep) for name, member in pairs
    )
    trackers_are_windows = all(isinstance(ensemble.members[k], Window) for k in ensemble.trackers)
    return are_named and trackers_are_windows and len(set(ensemble.names)) == len(ensemble.names)


ENSEMBLE = Record(
    Ensemble,
    {
        "names": Many(Value(str), "members"),
        "members": Many(OneOf(MEMBERS), "members"),
        "box": BOUNDS,
        "validation": VALIDATION,
        "baseline": BASELINE,
        "notes": Many(Value(str)),
        "recursion": Optional(RECURSION),
        "known": Optional(KNOWN),
        "trackers": Many(Index("members")),
    },
    build=make_ensemble,
    is_sound=_is_sound_ensemble,
)

# These records hold the model as a whole.


def _restore_columns(plain: dict[str, Any]) -> Columns:
    columns = Columns(**plain)
    if not all(isinstance(name, str) for name in columns.names):
        raise ValueError("a column's name is no text")
    if not {type(columns.average), type(columns.input_within_row)} <= {bool, int}:
        raise ValueError("average and input_within_row must be true or false")
    return columns


def _restore_provenance(plain: dict[str, Any]) -> Provenance:
    sources = tuple(
        SourceFile(str(name), str(digest), tuple(map(str, runs)))
        for name, digest, runs in plain["sources"]
    )
    return Provenance(str(plain["date"]), str(plain["version"]), dict(plain["settings"]), sources)


def _subset(role: str) -> Record:
    """Return the part for the kept outputs or inputs. `role` is "states" or "controls".

    It holds their indices, and the affine map from them to all channels. All of its fields are None
    where every channel is kept.
    """

    def is_sound(subset: Subset, scope: Scope) -> bool:
        if subset.kept is None:
            return True
        size = len(getattr(scope["Model.columns"], role))
        arrays: Any = subset.offsets, subset.mixing, subset.scatter
        shapes = [np.shape(array) for array in arrays]
        is_ordered = list(subset.kept) == [index for index in range(size) if index in subset.kept]
        return is_ordered and shapes == [(size,), (len(subset.kept), size), (size,)]

    fields = {"offsets": Array("_"), "mixing": Array("_ _"), "scatter": not_negative("_")}
    optional = {name: Optional(part) for name, part in (fields | {"kept": Many(count(0))}).items()}
    return Record(Subset, optional, is_sound=is_sound)


def _sizes(channels: Channels, scope: Scope) -> dict[str, int]:
    """Return the sizes n, m, p and s, which count only the channels that are kept."""
    n, m, p = channels.columns(scope["Model.columns"]).sizes
    return {"n": n, "m": m, "p": p, "s": n + (n + m) * scope["Model.delays"]}


CHANNELS = Record(
    Channels, {"outputs": _subset("states"), "inputs": _subset("controls")}, sizes=_sizes
)
REGION = Record(
    Region,
    {"states": box("s"), "controls": box("m"), "params": box("p"), "change": not_negative("n")},
)
TRAINING = Record(
    Training,
    {
        "columns": Derived(lambda scope: scope["Model.channels"].columns(scope["Model.columns"])),
        "region": REGION,
        "rows": integers("", "positive"),
        "levels": integers("p", "zero or more"),
        "hold_out": choice("values", "groups", "runs", "rows", "none"),
        "label_counts": Optional(Array("_ p+1")),
    },
)
MODEL = Record(
    Model,
    {
        "columns": Value(_restore_columns, dataclasses.asdict),
        "provenance": Optional(Value(_restore_provenance, dataclasses.asdict)),
        "delays": count(0),
        "channels": CHANNELS,
        "training": TRAINING,
        "default": OneOf({"ensemble": ENSEMBLE, "one_step": ONE_STEP}),
    },
)
