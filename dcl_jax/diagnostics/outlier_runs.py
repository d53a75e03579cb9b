"""The user's recordings behind the outlying pieces: their names, and the data without them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dcl_jax.data.columns import describe_params
from dcl_jax.data.recordings import Recording, Rows, Trajectory
from dcl_jax.data.stream import Source
from dcl_jax.diagnostics.outliers import Outliers
from dcl_jax.runtime import processes
from dcl_jax.validation.known import Known


def _holds(recording: Recording, rows: Rows) -> bool:
    states = recording.states[1:] if isinstance(recording, Trajectory) else recording.next_states
    begins = np.flatnonzero((np.asarray(states) == rows.next_states[0]).all(1))
    labelled = (np.atleast_2d(np.asarray(recording.params)) == rows.params[0]).all(1)
    return bool(labelled.any() or len(labelled) > 1) and any(
        np.array_equal(states[at : at + rows.size], rows.next_states) for at in begins
    )


class _Without(Source):
    def __init__(self, source: Source, names: set[str]) -> None:
        self._source, self._names, self.columns = source, names, source.columns

    def recordings(self) -> Iterator[Recording]:
        return (each for _, each in self.named())

    def named(self) -> Iterator[tuple[str, Recording]]:
        return (pair for pair in self._source.named() if pair[0] not in self._names)


class OutlierRuns:
    """Each process knows those in its own share of the source."""

    def __init__(self, source: Source, known: Known, suspects: Outliers) -> None:
        self._source, self._known = source, known
        self._pieces: dict[str, list[int]] = {}
        # Part of a sweep, or of a table of transitions, is no reason to lose the whole.
        self._whole: set[str] = set()
        for name, recording in source.named():
            if own := [at for at in suspects.pieces if _holds(recording, known.pieces[at].rows)]:
                self._pieces[name] = own
                if np.asarray(recording.params).ndim == 1:
                    self._whole.add(name)

    def _left_out(self, found: Outliers) -> set[str]:
        harmful = found.pieces[found.is_harmful]
        return {name for name in self._whole if np.isin(self._pieces[name], harmful).any()}

    def without(self, found: Outliers) -> Source | None:
        """The source without the runs that would spoil the fit. None if there are none."""
        names = self._left_out(found)
        anywhere = any(processes.gather(np.array(bool(names))))
        return _Without(self._source, names) if anywhere else None

    def notes(self, found: Outliers) -> list[str]:
        left_out, notes = self._left_out(found), []
        for name, pieces in self._pieces.items():
            for at in np.flatnonzero(np.isin(found.pieces, pieces))[:1].tolist():
                notes.append(self._note(found, at, name, name in left_out))
        shared = processes.gather(np.frombuffer("\n".join(notes).encode(), np.uint8))
        return [line for each in shared for line in each.tobytes().decode().split("\n") if line]

    def _note(self, found: Outliers, at: int, name: str, is_left_out: bool) -> str:
        values = partial(describe_params, self._known.columns, digits=3)
        label = values(self._known.values[found.pieces[at]])
        if found.sizes[at] > 1:
            text = (
                f"{name} ({label}) is unlike the other known runs: its residuals are "
                f"{found.sizes[at]:.2g} times theirs. Check its sensors, its units and its label."
            )
        else:
            text = f"{name} is labelled {label}, but behaves like {values(found.estimates[at])}."
        if is_left_out:
            return f"{text} It was left out; screen=False or --no-screen keeps it."
        return f"{text} It was kept."
