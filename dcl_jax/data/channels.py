"""The channels that a model uses, and how the others follow from them.

A channel is one output or one input. A fit leaves out constants, copies of other channels and pure
noise, which `redundancy.py` finds. The model reads only the rest, the *kept* channels. It stores an
affine map from them to all channels, so that the user still passes and gets every channel.

A model with d `delays` works on a *stacked state*. That is one vector of the d + 1 latest samples
of the outputs, followed by the d inputs before the present one, each with the newest first.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.groups import Origin
from dcl_jax.data.recordings import Recording, Trajectory, take_columns, with_fields
from dcl_jax.data.stream import Source
from dcl_jax.runtime.checks import AnyArray, namespace

# Arithmetic in float64, such as resampling, may move a reading by this share of its size.
FLOAT_ROUNDING = 1e-12
# Six printed digits round a signal that swings about zero by this share of its range.
PRINTED_ROUNDING = 6e-6
# A left-out channel has *moved*, and no longer follows the affine map, if its root mean square
# error beyond rounding is over this many times its scatter in the known runs.
_STRAYS = 3.0
# A memory map is copied this many rows at a time.
_MAPPED_ROWS = 200_000


class Subset(eqx.Module):
    """The kept outputs or the kept inputs, and the affine map from them to all.

        all channels ≈ offsets + kept channels · mixing,

    to within the standard deviations `scatter`. `kept` holds the indices of the kept channels. It
    is None if every channel is kept, and so are the other fields.
    """

    kept: tuple[int, ...] | None = eqx.field(static=True, default=None)
    offsets: Float[AnyArray, " all"] | None = None
    mixing: Float[AnyArray, "kept all"] | None = None
    scatter: Float[AnyArray, " all"] | None = None

    def _arrays(self, *values: Any) -> list[Any]:
        """Return the offsets, mixing and scatter, in JAX if they or `values` are being traced."""
        return list(map(namespace(self, values).asarray, (self.offsets, self.mixing, self.scatter)))

    @property
    def dropped(self) -> list[int]:
        if self.kept is None or self.offsets is None:
            return []
        return sorted({*range(len(self.offsets))} - {*self.kept})

    def sources(self, channel: int) -> list[int]:
        """Return the kept channels that this one follows from."""
        return list(compress(self.kept or (), np.asarray(self.mixing)[:, channel]))

    def names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(names) if self.kept is None else tuple(names[at] for at in self.kept)

    def take(self, values: Any) -> Any:
        """Return the kept channels, which lie along the last axis."""
        if self.kept is None or values is None:
            return values
        return values[..., np.array(self.kept, int)]

    def changes(self, values: Any) -> Any:
        """Return the changes of all channels, given the changes of the kept ones."""
        return values if self.kept is None else values @ self._arrays(values)[1]

    def expand(self, values: Any, last: Any = None) -> Any:
        """Return all channels, given the kept ones.

        If a `last` reading of all channels is given, the offsets are chosen to reproduce it, so
        that a prediction continues from that reading without a jump.
        """
        if self.kept is None:
            return values
        offsets = self._arrays(values)[0] if last is None else last - self.changes(self.take(last))
        return self.changes(values) + offsets.reshape((1,) * (values.ndim - 1) + (-1,))

    def deviations(self, values: Any) -> Any:
        """Return the standard deviations of all channels, from independent ones of the kept."""
        if self.kept is None:
            return values
        _, mixing, scatter = self._arrays()
        return np.sqrt(values**2 @ mixing**2 + scatter**2)

    def has_moved(self, values: Float[np.ndarray, "rows all"]) -> Bool[np.ndarray, " all"]:
        """Mark the channels that no longer follow from the kept ones. A NaN counts as no move."""
        if self.kept is None:
            return np.zeros(values.shape[1], bool)
        _, mixing, scatter = self._arrays()
        is_blank = np.isnan(values) | (np.isnan(self.take(values)) @ (mixing != 0))
        expected = np.ma.array(self.expand(np.nan_to_num(self.take(values))), mask=is_blank)
        rounding = PRINTED_ROUNDING * expected.ptp(0) + FLOAT_ROUNDING * abs(expected).max(0)
        errors = np.where(is_blank, 0, values - expected.data)
        rms = np.sqrt(np.sum(errors**2, axis=0) / np.maximum(np.sum(~is_blank, axis=0), 1))
        return rms > _STRAYS * scatter + rounding.filled(0)

    def within(self, outer: "Subset") -> "Subset":
        """Return the Subset of all channels that results from applying `outer` and then this."""
        if self.kept is None or outer.kept is None:
            return outer if self.kept is None else self
        offsets, mixing, scatter = self._arrays()
        kept = tuple(outer.kept[at] for at in self.kept)
        return Subset(kept, outer.expand(offsets), outer.changes(mixing), outer.deviations(scatter))


class Channels(NamedTuple):
    """The outputs and the inputs that a model keeps."""

    outputs: Subset = Subset()
    inputs: Subset = Subset()

    @property
    def are_all(self) -> bool:
        return self.outputs.kept is None and self.inputs.kept is None

    def columns(self, whole: Columns) -> Columns:
        """Return the names of the kept channels, given the `whole` set of names."""
        if self.are_all:
            return whole
        states, controls = self.outputs.names(whole.states), self.inputs.names(whole.controls)
        return dataclasses.replace(whole, states=states, controls=controls)

    def take(self, recording: Recording) -> Recording:
        if self.are_all:
            return recording
        kept = take_columns(recording, states=self.outputs.kept, controls=self.inputs.kept)
        return with_fields(kept, columns=recording.columns and self.columns(recording.columns))

    def _samples(self, state: Any, columns: Columns, delays: int) -> Iterator[tuple[Subset, Any]]:
        """Split a stacked state that has these `columns` into its samples, each with its Subset."""
        subsets = [self.outputs] * (delays + 1) + [self.inputs] * delays
        widths = np.repeat(columns.sizes[:2], [delays + 1, delays])
        return zip(subsets, namespace(state).split(state, np.cumsum(widths)[:-1]), strict=True)

    def take_history(self, state: Any, whole: Columns, delays: int) -> Any:
        """Return the kept channels of a state that has `delays` past samples stacked into it."""
        if self.are_all:
            return state
        parts = [subset.take(sample) for subset, sample in self._samples(state, whole, delays)]
        return namespace(parts).concatenate(parts)

    def expand_history(self, state: Any, whole: Columns, delays: int) -> Any:
        """Return a stacked state with all channels, given one with the kept channels."""
        samples = self._samples(state, self.columns(whole), delays)
        parts = [subset.expand(sample) for subset, sample in samples]
        return namespace(parts).concatenate(parts)


class OnKeptChannels(eqx.Module):
    """The user's physics, which takes and gives all channels, as a function of the kept ones.

    `physics` is the approximate model (state, control, params) ↦ next outputs that was passed to
    `fit`. `columns` names all channels.
    """

    physics: Callable[..., Any]
    channels: Channels
    columns: Columns = eqx.field(static=True)
    delays: int = eqx.field(static=True)

    def __call__(self, state: Any, control: Any, params: Any) -> Any:
        whole = self.channels.expand_history(state, self.columns, self.delays)
        all_inputs = self.channels.inputs.expand(control)
        following = jnp.asarray(self.physics(whole, all_inputs, params)).ravel()
        if following.size != (n := len(self.columns.states)):
            raise ValueError(f"physics returned {following.size} value(s). Return the {n} states.")
        return self.channels.outputs.take(following)


class OnChannels(Source):
    """A stream of recordings that yields only the kept channels of another stream's recordings."""

    def __init__(self, source: Source, channels: Channels) -> None:
        self._source, self._channels = source, channels

    def recordings(self) -> Iterator[Recording]:
        return (part for recording in self._source.recordings() for part in self._parts(recording))

    def named(self) -> Iterator[tuple[str, Recording]]:
        for name, recording in self._source.named():
            yield from ((name, part) for part in self._parts(recording))

    def _parts(self, recording: Recording) -> Iterator[Recording]:
        """Yield the recording's kept channels. A memory map comes in pieces, to save memory."""
        if not any(isinstance(array, np.memmap) for array in vars(recording).values()):
            yield self._channels.take(recording)
            return
        origin = Origin()  # The pieces share this mark, which shows that they are one recording.
        for first in range(0, len(recording.controls), _MAPPED_ROWS):
            end = first + _MAPPED_ROWS
            fields = {
                name: array[first:end]
                for name, array in vars(recording).items()
                if getattr(array, "ndim", 0) == 2
            }
            if isinstance(recording, Trajectory):
                fields |= {"states": recording.states[first : end + 1], "_origin": origin}
            yield self._channels.take(with_fields(recording, **fields))
