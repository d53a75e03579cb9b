"""Detection of channels that tell nothing new: constants, copies of others, and pure noise.

`fit` leaves them out of the model. A channel is one output or one input, and k counts channels in
the shapes. The result is a `Subset`, which holds the kept channels and an affine map to all.

A copy's noise is its original's, which a Kalman filter would count twice, and a constant has no
scale to be weighed by. A copy is a channel that least squares on a few others reproduces to within
rounding. An output is pure noise if it passes tests of whiteness and of cross-correlation.

Every test here compares a channel with its own range, spread (standard deviation) or resolution, so
that neither its unit nor its zero matters. Only float64's own rounding grows with the offset.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.channels import FLOAT_ROUNDING, PRINTED_ROUNDING, Channels, Subset
from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.runtime.checks import AnyArray

# A copy's largest error is at most this many half steps of the logged digits.
_HALF_STEPS = 1.2
# The standard deviation of a copy's errors is under this share of the copy's spread.
_FAITHFUL = 0.02
# A copy may be a sum of at most _MOST_PARTS channels, each of which makes up more than the share
# _LEAST_PART of its spread.
_MOST_PARTS, _LEAST_PART = 3, 1e-3
# Of two copies the finer is kept, unless both have resolutions under this share of their spread.
_FINE = 1e-4
# The screening for copies samples about _SAMPLED_ROWS rows, and needs at least _ROWS_PER_CHANNEL
# for each channel.
_SAMPLED_ROWS, _ROWS_PER_CHANNEL = 4000, 5
# Noise is told from a faint signal only on at least this many rows.
_LEAST_NOISE_ROWS = 1000
# This is the longest lag of the correlations, in rows.
_LAGS = 256
# This is the threshold of the tests for noise, in standard deviations. The chance that noise
# exceeds it in any of a few thousand correlations is about 1 in 10⁴.
_CHANCE = 5.5


def _quanta(values: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, " k"]:
    """Return each channel's resolution, which is the finest step between two readings.

    Printed digits resolve large numbers more coarsely than small ones, so the step is also found in
    the lowest and the highest quarter of the readings, and the coarsest counts.
    """
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    lowest, _, _, highest = np.array_split(gaps, 4)
    steps = [part.min(0, where=part > 0, initial=np.inf) for part in (gaps, lowest, highest)]
    return np.max(np.nan_to_num(steps, posinf=0), axis=0)


def _as_copy(
    values: Float[np.ndarray, "rows k"], quanta: np.ndarray, at: int, others: Sequence[int]
) -> Float[np.ndarray, " k"] | None:
    """Return the coefficients that give channel `at` from all channels, or None if it is no copy.

    It is a copy if it is an affine function of a few of the `others`, up to rounding. `quanta`
    holds each channel's resolution.
    """
    centred, spreads = values - values.mean(0), values.std(0)
    parts = np.array(others, int)
    for _ in range(2):  # It is regressed on all the others, and then on those that count.
        shares = np.linalg.lstsq(centred[:, parts] / spreads[parts], centred[:, at])[0]
        is_part = np.abs(shares) > _LEAST_PART * spreads[at]
        factors, parts = shares[is_part] / spreads[parts[is_part]], parts[is_part]
    errors = centred[:, at] - centred[:, parts] @ factors
    # Printed digits are coarsest at the extremes, where too few readings lie to show their step.
    rounding = _HALF_STEPS * quanta / 2 + PRINTED_ROUNDING * np.ptp(values, axis=0)
    is_rounding = np.abs(errors).max() <= rounding[at] + np.abs(factors) @ rounding[parts]
    if not (is_rounding and errors.std() < _FAITHFUL * spreads[at] and len(parts) <= _MOST_PARTS):
        return None
    return np.bincount(parts, factors, len(spreads))


def _is_noise(signal: np.ndarray, others: Float[np.ndarray, "rows k"], runs: np.ndarray) -> bool:
    """Return whether the signal is pure noise.

    It is if neither it nor its magnitude correlates with its own past or with any of the `others`,
    and neither differs from run to run. `runs` has the number of each row's run.
    """
    size = len(signal)
    # Most signals plainly follow their last sample, and need none of the tests below.
    if size < _LEAST_NOISE_ROWS or abs(np.corrcoef(signal[1:], signal[:-1])[0, 1]) > 0.5:
        return False

    def with_sizes(values: np.ndarray) -> np.ndarray:
        """Return the columns and their magnitudes about the mean, standardised, less constants."""
        both = np.column_stack([values, np.abs(values - values.mean(0))])
        both = both[:, np.ptp(both, axis=0) > 0]
        return (both - both.mean(0)) / both.std(0)

    tested = with_sizes(signal)
    lags = np.r_[-_LAGS : _LAGS + 1]
    spectra = np.fft.rfft(tested, axis=0)
    for at, column in enumerate(np.column_stack([tested, with_sizes(others)]).T):
        products = np.fft.irfft(spectra * np.fft.rfft(column).conj()[:, None], size, axis=0)
        # For noise, these correlations are standard normal. Lag 0 is skipped between the signal
        # and itself or its magnitude.
        deviates = products[lags[(lags != 0) | (at >= tested.shape[1])]] / np.sqrt(size)
        if np.abs(deviates).max() > _CHANCE:
            return False
        if at == 0 and np.mean(deviates[:, 0] ** 2) > 1 + _CHANCE * np.sqrt(2 / _LAGS):
            return False  # This is Box and Pierce's test, for a faint but lasting pattern.
    # For noise, the sum of the runs' squared standardised means is χ², with about one degree of
    # freedom for each run. The last term allows for its long tail where the runs are few.
    counts = np.bincount(runs)
    squares = np.sum([np.bincount(runs, series) ** 2 / counts for series in tested.T], axis=1)
    return bool(squares.max() < len(counts) + _CHANCE * np.sqrt(2 * len(counts)) + _CHANCE)


def _subset(
    values: Float[np.ndarray, "rows k"], is_idle: Bool[np.ndarray, " k"], is_needed: np.ndarray
) -> Subset:
    """Choose the channels to keep, and find how the others follow from them.

    `is_idle` marks the constants and the pure noise, which are left out, as are copies. A channel
    that `is_needed` marks is never taken for a copy.
    """
    moving, mixing = np.flatnonzero(~is_idle), np.diag(1.0 * ~is_idle)
    quanta = _quanta(values)
    # Needed channels are taken first, and then the finest. Resolutions are rounded to powers of 4,
    # so that the order of the columns decides between channels that are about as fine.
    coarseness = np.ceil(np.log2(np.maximum(quanta[moving] / values.std(0)[moving], _FINE)) / 2)
    # A quick test on a sample of the rows rules out channels that the others do not determine.
    sample = values[:: max(len(values) // _SAMPLED_ROWS, 1)]
    is_sought = ~is_needed & _are_dependent(sample, moving)
    kept: list[int] = []
    for at in moving[np.lexsort((coarseness, ~is_needed[moving]))].tolist():
        factors = _as_copy(values, quanta, at, kept) if kept and is_sought[at] else None
        if factors is None:
            kept.append(at)
        else:
            mixing[:, at] = factors
    if len(kept) == values.shape[1]:
        return Subset()
    errors = values - values @ mixing
    # About its first row, the mean of a constant is exact.
    offsets = errors[0] + np.mean(errors - errors[0], axis=0)
    return Subset(tuple(sorted(kept)), offsets, mixing[sorted(kept)], (errors - offsets).std(0))


def _are_dependent(values: Float[np.ndarray, "rows k"], moving: np.ndarray) -> np.ndarray:
    """Mark the channels that the others nearly determine, by their variance inflation factors.

    Only the channels whose indices are in `moving` take part.
    """
    is_dependent = np.zeros(values.shape[1], bool)
    moving = moving[values.std(0)[moving] > 0]
    if len(moving) > 1 and len(values) >= _ROWS_PER_CHANNEL * len(moving):
        # Exact copies make the matrix singular. This ridge lies far below a copy's error variance.
        correlations = np.corrcoef(values[:, moving].T) + _FAITHFUL**4 * np.eye(len(moving))
        is_dependent[moving] = np.diag(np.linalg.inv(correlations)) > _FAITHFUL**-2
    return is_dependent


def find_channels(rows: Rows, ranges: Sequence[AnyArray], quaternions: Sequence[int]) -> Channels:
    """Choose the outputs and the inputs that a model keeps.

    `rows` is a sample of the data's transitions, in order of time, and each ends in the n outputs
    `next_states`. `ranges` holds two arrays, the widths of the outputs' and of the inputs' ranges
    over all of the data. `quaternions` has the index of the first of each unit quaternion's four
    outputs, which are all kept.
    """
    outputs, inputs, n = np.asarray(rows.next_states), np.asarray(rows.controls), rows.sizes[0]
    is_needed = np.isin(np.arange(n), np.add.outer(np.array(quaternions, int), np.arange(4)))
    is_idle, is_unused = (
        np.maximum(full_range, np.ptp(values, axis=0)) <= FLOAT_ROUNDING * np.abs(values[0])
        for values, full_range in zip((outputs, inputs), ranges, strict=True)
    )
    # An output that varies only outside the sample cannot be judged, so it is kept.
    is_needed |= ~is_idle & (np.ptp(outputs, axis=0) == 0)
    runs = np.cumsum(rows.starts) - rows.starts[0]
    for at in np.flatnonzero(~is_idle & ~is_needed):
        others = np.column_stack([np.delete(outputs, at, 1), inputs, rows.params])
        # Where a row starts a run, its earlier state is not in the row above, so no lag finds it.
        # That state is therefore tested as further columns.
        others = np.column_stack([others, np.where(rows.starts[:, None], rows.states[:, :n], 0)])
        is_idle[at] = _is_noise(outputs[:, at], others, runs)
    # A model needs some output. If every one is constant or noise, none is left out for that.
    if is_idle.all():
        is_idle[:] = False
    is_idle &= ~is_needed
    # A constant that is kept has no spread, and so cannot be tested as a copy.
    is_needed |= np.ptp(outputs, axis=0) == 0
    return Channels(
        _subset(outputs, is_idle, is_needed),
        _subset(inputs, is_unused, np.ptp(inputs, axis=0) == 0),
    )


def _relation(subset: Subset, names: Sequence[str], at: int) -> str:
    """Say in words what the left-out channel `at` was in the known runs."""
    offsets, scatter = np.asarray(subset.offsets), np.asarray(subset.scatter)
    sources = [names[source] for source in subset.sources(at)]
    if len(sources) == 1:
        return f"a copy of {sources[0]}"
    if sources:
        return f"a sum of multiples of {' and '.join(sources)}"
    is_noisy = scatter[at] > FLOAT_ROUNDING * abs(offsets[at])
    return "only noise" if is_noisy else f"constant at {offsets[at]:.6g}"


def relations(channels: Channels, columns: Columns) -> Iterator[tuple[str, str]]:
    """Yield the name of each channel that was left out, and what it was in the known runs."""
    for subset, names in zip(channels, (columns.states, columns.controls), strict=True):
        yield from ((names[at], _relation(subset, names, at)) for at in subset.dropped)
