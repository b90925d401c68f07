"""The weights that a file gives to its own samples.

Some producers draw rows in proportion to their weights and then keep the column of weights. Applying it again
would narrow the posterior, so such rows are recognised here, and count equally.
"""

import numpy as np

from lensscan.catalog.samples.columns import WEIGHT_COLUMNS, Columns, Remarks
from lensscan.errors import InputError
from lensscan.model.numerics import Array

# Resampling repeats a row in proportion to its weight. A Markov chain repeats rows too, but regardless of it.
# These two are choices. Lower values would catch milder resampling, and discard more weights by chance.
_LEAST_REPEATS = 0.1  # the fraction of the rows that are copies
_LEAST_CORRELATION = 0.3  # of a row's copies with its weight

# A nested run's weights rise and fall along its rows, roughly as a Gaussian. Rejection sampling leaves 3% of
# the rows below a tenth of the peak, where a run that was merely cut at 1% of the peak has 29%.
_LIGHT, _MOST_LIGHT_ROWS = 0.1, 0.1
_LEAST_ORDER = 0.9  # the correlation of neighbouring rows' weights, which is 0 for shuffled rows


def own_weight(columns: Columns) -> Array | None:
    """Return the file's weights [sample], scaled so that the largest is 1, or None if it has none."""
    name = next((name for name in WEIGHT_COLUMNS if name in columns), None)
    if name is None:
        return None
    values = np.asarray(columns[name], dtype=float)
    if (bad := np.isnan(values) | (values == np.inf)).any():
        raise InputError(
            f"{name} is empty, NaN or infinite in {bad.sum()} of {len(values)} samples "
            f"(sample {bad.argmax() + 1} is {values[bad][0]:g}). Correct or remove those rows."
        )
    if name == "weight" and (values < 0).any():
        raise InputError("has negative weights. If they are logs, name the column log_weight.")
    if values.max() == (0 if name == "weight" else -np.inf):
        raise InputError("every sample has zero weight. Check the weight column.")
    with np.errstate(over="ignore"):
        return values / values.max() if name == "weight" else np.exp(values - values.max())


def without_weights(columns: Columns) -> Columns:
    """Return the columns without those of weights, so that all rows count equally."""
    return {name: values for name, values in columns.items() if name not in WEIGHT_COLUMNS}


def sample_weight(columns: Columns, mass: Array, distance: Array, remarks: Remarks) -> Array:
    """Return the weights [sample] that are still to be applied: ones if the rows were drawn by them.

    Rows with the same `mass` and `distance` are taken for copies of each other.
    """
    weight = own_weight(columns)
    if weight is None:
        return np.ones(len(mass))
    # One complex number holds both values, so that repeated rows can be recognised by a single comparison.
    _, rows, copies = np.unique(mass + 1j * distance, return_index=True, return_counts=True)
    is_repeated = len(rows) < (1 - _LEAST_REPEATS) * len(weight) and np.ptp(copies) and np.ptp(weight[rows])
    if is_repeated and np.corrcoef(copies, weight[rows])[0, 1] > _LEAST_CORRELATION:
        remarks.notices.append(
            "Rows repeat in proportion to their weights, so they were resampled already, and count equally."
        )
        return np.ones(len(mass))
    if _is_rejection_sampled_run(weight, columns.get("log_likelihood")):
        remarks.notices.append(
            "The rows are a nested sampler's, thinned in proportion to their weights, so they count equally."
        )
        return np.ones(len(mass))
    return weight


def _is_rejection_sampled_run(weight: Array, log_likelihood: Array | None) -> bool:
    """Return whether the rows look like a nested sampler's after rejection sampling by their weights.

    bilby's `reweight` leaves such rows, and a plain table of them has no other record of it.
    """
    if log_likelihood is None or not 0 < np.mean(weight < _LIGHT) < _MOST_LIGHT_ROWS:
        return False
    thirds = [np.array_split(values, 3) for values in (weight, log_likelihood)]
    (rising, peak, falling), (early, middle, late) = ([np.median(part) for part in each] for each in thirds)
    is_in_order = early < middle < late and peak > max(rising, falling)
    return bool(is_in_order and np.corrcoef(weight[:-1], weight[1:])[0, 1] > _LEAST_ORDER)
