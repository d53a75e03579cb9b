"""This module reads the log that `dcl-jax predict` is given, whose outputs are to be predicted.

Such a log is called a plan. It gives the inputs throughout, and the states on at least the first
rows. There are n states and m inputs, and one step fewer than there are samples.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.logs.names import Request, Spelling
from dcl_jax.logs.reading import only_table
from dcl_jax.logs.runs import into_pieces
from dcl_jax.logs.times import Times


class Plan(NamedTuple):
    """One unbroken run of planned inputs.

    Attributes:
        seconds: the time of each sample, or its row number if there is no time column.
        states: the states, which are NaN where they are not given.
        controls: the input over each step between two samples.
        times: the log's time column, which converts seconds back to its unit.
    """

    seconds: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples n"]
    controls: Float[np.ndarray, "steps m"]
    times: Times


def read_plan(log: Any, columns: Columns, delays: int, spelling: Spelling) -> Plan:
    """Read a plan, which must give the first `delays + 1` states for the model to start from.

    `log` is a path or a DataFrame. `delays` is the number of past samples that the model needs
    besides the current one. `spelling` holds the user's decimal mark, sheet and encoding.
    """
    columns, n = dataclasses.replace(columns, params=(), run=None, group=None), len(columns.states)
    table = only_table(log, Request(columns.names, (), columns.time, spelling))
    # A piece is an unbroken, evenly sampled stretch. Its columns are the states and then the
    # inputs.
    cut = into_pieces(table, columns, {}, is_plan=True)
    note, (seconds, samples) = cut.note(table.attrs["source"]), cut.pieces[0]
    if len(cut.pieces) > 1:
        raise ValueError(f"{note} A prediction needs the inputs of one unbroken run.")
    if note:
        warnings.warn(note, stacklevel=2)
    if len(samples) < delays + 2 or np.isnan(samples[: delays + 1, :n]).any():
        raise ValueError(
            f"{table.attrs['source']} must give {', '.join(columns.states)} for its first "
            f"{delays + 1} step(s), to start from, and inputs for at least one more."
        )
    # With `input_within_row`, a row holds the input of the step that ends there. Otherwise it holds
    # that of the step that starts there.
    controls = (samples[1:] if columns.input_within_row else samples[:-1])[:, n:]
    return Plan(seconds, samples[:, :n], controls, cut.times)
