"""Linear and logistic regression, for the small problems that the fit of the phase poses for every event.

    linear:   minimise |x . terms - target|^2
    logistic: maximise sum over samples of weight ln expit(x . terms) - |x|^2 / 2

Both solve normal equations, which for a few dozen terms is several times quicker than `np.linalg.lstsq`.
"""

import numpy as np

from lensscan.model.numerics import Array

_RIDGE = 1e-9  # the fraction that is added to the diagonal, so that dependent terms get finite coefficients
_TINY = 1e-30  # is added too, for a term that is all zero
_ROUNDING = 1e-5  # the relative error of a sum in single precision, which must not make a curvature negative
# Newton's method ends with a step that gains less than this in the log likelihood. The next would gain far
# less, and the noise of the maximum is half the number of terms.
_LEAST_GAIN = 2.0
_MOST_STEPS = 20


def normal_matrix(terms: Array) -> Array:
    """Return the matrix of the normal equations for `terms` [term, sample], which is never singular."""
    normal = terms.conj() @ terms.T
    diagonal = normal.ravel()[:: len(normal) + 1]
    diagonal += _RIDGE * diagonal + _TINY
    return normal


def least_squares(terms: Array, target: Array) -> Array:
    """Return the x that brings x @ terms nearest to the target. A term that is all zero gets zero."""
    return np.linalg.solve(normal_matrix(terms), terms.conj() @ target)


def logistic(terms: Array, weight: Array) -> Array:
    """Return the x of the logistic regression on float32 `terms` [term, sample], by Newton's method."""
    weight = weight.astype(np.float32)

    def cost(x: Array, margin: Array) -> float:
        return float(weight @ (np.log(1 + np.exp(-np.abs(margin))) - np.minimum(margin, 0))) + x @ x / 2

    x, margin, scaled = np.zeros(len(terms)), np.zeros(weight.size, np.float32), np.empty_like(terms)
    now = float(weight.sum()) * np.log(2)
    for _ in range(_MOST_STEPS):
        wrong = 0.5 - 0.5 * np.tanh(0.5 * margin)
        pull = weight * wrong
        np.multiply(terms, np.sqrt(pull * (1 - wrong)), out=scaled)
        curvature = (scaled @ scaled.T).astype(float)
        diagonal = curvature.ravel()[:: x.size + 1]
        diagonal += 1 + _ROUNDING * diagonal
        gradient = terms @ pull - x
        step = np.linalg.solve(curvature, gradient)
        change, length = step.astype(np.float32) @ terms, 1.0
        while (best := cost(x + length * step, margin + length * change)) > now * (1 + _ROUNDING):
            length /= 2
        # Far from the maximum, a step gains more than its parabola predicts, and falls short.
        is_short = length == 1 and now - best > 0.55 * (step @ gradient)
        while is_short and (trial := cost(x + 2 * length * step, margin + 2 * length * change)) < best:
            length, best = 2 * length, trial
        x, margin, gain, now = x + length * step, margin + length * change, now - best, best
        if gain < _LEAST_GAIN:
            break
    return x
