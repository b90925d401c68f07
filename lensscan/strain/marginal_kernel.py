"""Sum the likelihood over polarisation angle and over each image's time, type and distance.

With c = cos 2 psi and s = sin 2 psi, an image's filters add up over its detectors to c A(t) + s B(t), and
its squared norm to c^2 S_aa + s^2 S_bb + 2 c s S_ab. The Morse factors 1, i and -1 pick the real part, minus
the imaginary part and minus the real part. The grids in time and psi are made finer with the SNR, so that
their steps stay near the width of the peak: the error of such a sum over a Gaussian is under 1e-3.

One source's filters serve several draws of its sky position and orbital phase.
"""

import numpy as np

from lensscan.compilation import fast_kernel, fast_routine
from lensscan.model.numerics import Array

TAPS = 12  # of the Lagrange interpolation in time
NO_SUPPORT = -1e10  # ln L of a source without a waveform
_BEFORE = TAPS // 2 - 1
_FINEST = 48  # times in one step of the filters
_BELOW_ANY_SNR = -1e3  # fastmath allows no infinity
_NEVER = 1e30  # a sum that is never reached

# The axes of `distance_table`.
LEAST_SNR, SNR_STEP, GREATEST_SNR = -5.0, 0.1, 200.0
LEAST_LOG_NORM, LOG_NORM_STEP = -6.0, 0.005

_A, _B = range(2)  # rows of `network`
_AA, _BB, _AB = range(3)  # entries of `products`, which is S
_A_REAL, _A_IMAG, _B_REAL, _B_IMAG, _TIME = range(5)  # rows of `fine`
# A row of the result: ln L and the drawn psi, and then what is drawn for each image.
LOG_LIKELIHOOD, PSI, FIRST_IMAGE = range(3)
LAG, MORSE_INDEX, SNR, NORM, PER_IMAGE = range(5)

_LEAST_NORM_FRACTION = 1e-6  # of S_aa + S_bb; keeps a norm positive where one polarisation is invisible
_STEP_IN_WIDTHS = 1.1  # the time step, in standard deviations of the likelihood's peak
_ANGLES_PER_SNR = 6  # values of psi in half a turn, for each unit of the images' joint SNR
_ANGLE_BATCH = 16  # their number is a multiple of this, which suits vector instructions
_NEGLIGIBLE = 12  # in ln L: a term this far below the best is left out
# Near an SNR of 6 the volume at great distances makes up for a poor fit, so the cut is wider, or absent.
_CLEAR_SNR, _FAINT_SNR, _FAINT_NEGLIGIBLE = 7, 6.3, 15
# Times are kept down to this fraction of the peak's squared SNR, less the margin. The cut is generous because
# the other images may force a psi at which this one fits far below its best.
_KEPT_POWER, _KEPT_MARGIN = 0.7, 35
# A first, wider cut uses the strongest mode alone, and adds the detectors without regard to their phases.
_SEARCHED_POWER = 0.5
# For the rough likelihood of the phase, a detector counts above this squared SNR, which noise seldom reaches,
# and is searched while it has this fraction of its peak, which spans at least half a cycle.
_CLEAR_POWER, _PEAK_POWER = 16.0, 0.6
# The sums over time and type vary little with psi. So a sampler gets them at this many values of psi, drawn
# by their best terms, which keeps L unbiased and scatters it by a few per cent.
_SUMMED_ANGLES = 10
# In ln L below the best draw. A posterior in 12 dimensions has 3e-6 of its weight beyond this.
UNIMPORTANT = 24.0


@fast_routine
def _lagrange(fraction: float, weights: Array) -> None:
    """Fill `weights` with those of the taps, for a point this fraction of a step past the middle one."""
    for tap in range(TAPS):
        above, below = 1.0, 1.0
        for other in range(TAPS):
            if other != tap:
                above *= fraction + _BEFORE - other
                below *= tap - other
        weights[tap] = above / below


@fast_routine
def _detector_powers(series: Array, overlaps: Array, power: Array) -> None:
    """Fill `power` [detector, time] with the squared SNR of the strongest mode's better polarisation."""
    norms = np.diag(overlaps[0]).real
    strongest = np.argmax(norms[0::2] + norms[1::2])
    power[:] = 0
    for detector in range(len(power)):
        for polarisation in range(2):
            index = 2 * strongest + polarisation
            scale = np.float32(1 / (overlaps[detector, index, index].real + 1e-30))
            row, out = series[strongest, polarisation, detector].view(np.float32), power[detector]
            for time in range(out.size):
                out[time] = max(out[time], (row[2 * time] ** 2 + row[2 * time + 1] ** 2) * scale)


@fast_routine
def _add_best_fits(
    series: Array, overlaps: Array, turns: Array, first: int, last: int, squares: Array
) -> None:
    """Add one detector's greatest squared SNR between two steps to `squares` [type I or II, phase].

    The greatest is over the time and over any real combination of the two polarisations.
    """
    modes, phases = turns.shape[1:]
    norms = np.zeros((3, phases), np.float32)  # of plus, of cross, and their overlap
    for i in range(modes):
        for j in range(modes):
            for entry, (a, b) in enumerate(((0, 0), (1, 1), (0, 1))):
                overlap = np.complex64(overlaps[2 * i + a, 2 * j + b])
                for k in range(phases):
                    real = turns[0, i, k] * turns[0, j, k] + turns[1, i, k] * turns[1, j, k]
                    imag = turns[1, i, k] * turns[0, j, k] - turns[0, i, k] * turns[1, j, k]
                    norms[entry, k] += real * overlap.real - imag * overlap.imag
    floor = np.float32(1e-4) * (norms[0] + norms[1])  # which single precision needs
    slope, plus_scale = norms[2] / (norms[0] + floor), np.float32(1) / (norms[0] + floor)
    cross_scale = np.float32(1) / (norms[1] + floor - slope * norms[2])

    fits, z = np.empty((2, last - first + 1, phases), np.float32), np.empty((2, 2, phases), np.float32)
    for time in range(first, last + 1):
        z[:] = 0
        for mode in range(modes):
            for polarisation in range(2):
                value = series[mode, polarisation, time]
                for k in range(phases):
                    z[0, polarisation, k] += value.real * turns[0, mode, k] - value.imag * turns[1, mode, k]
                    z[1, polarisation, k] += value.real * turns[1, mode, k] + value.imag * turns[0, mode, k]
        for kind in range(2):
            for k in range(phases):
                plus, rest = z[kind, 0, k], z[kind, 1, k] - slope[k] * z[kind, 0, k]
                fits[kind, time - first, k] = plus * plus * plus_scale[k] + rest * rest * cross_scale[k]
    for kind in range(2):
        for k in range(phases):
            peak = 1 + np.argmax(fits[kind, 1:-1, k])
            before, top, after = fits[kind, peak - 1, k], fits[kind, peak, k], fits[kind, peak + 1, k]
            if top > max(before, after):  # the top of the parabola through the three
                top += (after - before) ** 2 / (8 * (2 * top - before - after))
            squares[kind, k] += top


@fast_kernel
def phase_likelihoods(
    series: Array, overlaps: Array, turns: Array, first_detector: Array, types: int
) -> Array:
    """Return a rough ln L [source, phase] that holds for any sky position, to draw the orbital phase from.

    `turns` [real or imaginary part, mode, phase] multiply the modes. Each detector is fitted by itself, so
    the result is broader than the true likelihood.
    """
    result = np.zeros((len(series), turns.shape[2]))
    power, squares = np.empty(series.shape[3:], np.float32), np.empty((2, turns.shape[2]))
    for source in range(len(series)):
        _detector_powers(series[source], overlaps[source], power)
        for image in range(len(first_detector) - 1):
            squares[:] = 0
            for detector in range(first_detector[image], first_detector[image + 1]):
                own = power[detector]
                peak = 1 + int(np.argmax(own[1:-1]))
                first, last = peak - 1, peak + 1
                while first > 0 and own[first] > _PEAK_POWER * own[peak]:
                    first -= 1
                while last < own.size - 1 and own[last] > _PEAK_POWER * own[peak]:
                    last += 1
                if own[peak] > _CLEAR_POWER:
                    filters = series[source, :, :, detector]
                    _add_best_fits(filters, overlaps[source, detector], turns, first, last, squares)
            for k in range(squares.shape[1]):
                result[source, k] += (max(squares[0, k], squares[1, k]) if types > 1 else squares[0, k]) / 2
    return result


@fast_routine
def _searched_times(power: Array, response: Array, total: Array) -> tuple[int, int]:
    """Return the first and last step at which an image could fit, counted from the middle of its window."""
    steps = total.size // 2
    total[:] = 0
    for detector in range(len(power)):
        row = power[detector, power.shape[1] // 2 - steps + round(response[detector, 2]) :]
        for time in range(total.size):
            total[time] += row[time]
    least = _SEARCHED_POWER * total.max() - _KEPT_MARGIN
    first, last = 0, total.size - 1
    while total[first] < least:
        first += 1
    while total[last] < least:
        last -= 1
    return max(first - 2, 0) - steps, min(last + 2, total.size - 1) - steps


@fast_routine
def _combine(
    series: Array,
    overlaps: Array,
    turns: Array,
    response: Array,
    detectors: tuple[int, int],
    first_step: int,
    network: Array,
    products: Array,
) -> None:
    """Fill `network` [A or B, time as real and imaginary part] and `products`, which is S, for one image."""
    network[:] = 0
    products[:] = 0
    size = network.shape[1]
    weights, shifted = np.empty(TAPS, np.float32), np.empty(size, np.float32)
    turned = np.empty(size // 2 + TAPS, np.complex64)
    for detector in range(*detectors):
        p, c, delay = response[detector]
        plus = cross = mixed = 0.0
        for i in range(turns.size):
            for j in range(turns.size):
                turn = turns[i] * np.conj(turns[j])
                plus += (turn * overlaps[detector, 2 * i, 2 * j]).real
                cross += (turn * overlaps[detector, 2 * i + 1, 2 * j + 1]).real
                mixed += (turn * overlaps[detector, 2 * i, 2 * j + 1]).real
        products[_AA] += p * p * plus + c * c * cross + 2 * p * c * mixed
        products[_BB] += c * c * plus + p * p * cross - 2 * p * c * mixed
        products[_AB] += p * c * (plus - cross) + (c * c - p * p) * mixed
        whole = int(np.floor(delay))
        _lagrange(delay - whole, weights)
        start = series.shape[3] // 2 + first_step - TAPS // 2 + whole - _BEFORE
        for polarisation in range(2):
            turned[:] = 0
            for part in range(turns.size):
                mode, factor = series[part, polarisation, detector, start:], turns[part]
                for index in range(turned.size):
                    turned[index] += factor * mode[index]
            shifted[:] = 0
            for tap in range(TAPS):
                row, weight = turned.view(np.float32)[2 * tap :], weights[tap]
                for index in range(size):
                    shifted[index] += weight * row[index]
            to_a, to_b = np.float32(c if polarisation else p), np.float32(-p if polarisation else c)
            a, b = network[_A], network[_B]
            for index in range(size):
                a[index] += to_a * shifted[index]
                b[index] += to_b * shifted[index]


@fast_routine
def _envelope(network: Array, products: Array, envelope: Array) -> int:
    """Fill `envelope` with the squared SNR at the best psi and phase, and return the index of its peak."""
    a, b = network[_A], network[_B]
    floor = _LEAST_NORM_FRACTION * (products[_AA] + products[_BB])
    slope = products[_AB] / (products[_AA] + floor)
    scale_a = (products[_AA] + floor) ** -0.5
    scale_b = (products[_BB] + floor - slope * products[_AB]) ** -0.5
    size = a.size // 2
    for index in range(size):
        real, imag = 2 * index, 2 * index + 1
        one = complex(a[real] * scale_a, a[imag] * scale_a)
        two = complex((b[real] - slope * a[real]) * scale_b, (b[imag] - slope * a[imag]) * scale_b)
        square = one * one + two * two
        power = one.real**2 + one.imag**2 + two.real**2 + two.imag**2
        envelope[index] = (power + np.sqrt(square.real**2 + square.imag**2)) / 2
    return TAPS // 2 + int(np.argmax(envelope[TAPS // 2 : size - 1 - TAPS // 2]))


@fast_routine
def _refine(network: Array, envelope: Array, peak: int, first_step: int, fine: Array) -> tuple[int, int]:
    """Fill `fine` [A re, A im, B re, B im or time; index] wherever any psi and phase could fit.

    Returns their count, and how many make a step.
    """
    a, b = network[_A].view(np.complex64), network[_B].view(np.complex64)
    first, last, loudest = TAPS // 2, a.size - 1 - TAPS // 2, envelope[peak]

    # The second difference at the peak gives (2 pi f step)^2, averaged over the signal's power.
    bend, power = 0.0, 1e-30
    for row in (a, b):
        bend += (np.conj(row[peak]) * (2 * row[peak] - row[peak - 1] - row[peak + 1])).real
        power += abs(row[peak]) ** 2
    divisions = min(int(np.sqrt(max(bend / power, 0.0) * loudest) / _STEP_IN_WIDTHS) + 1, _FINEST)
    weights = np.empty((TAPS, divisions), np.float32)
    for division in range(divisions):
        _lagrange((division + 0.5) / divisions, weights[:, division])

    count = 0
    for index in range(first, last):
        if max(envelope[index], envelope[index + 1]) < _KEPT_POWER * loudest - _KEPT_MARGIN:
            continue
        for division in range(divisions):
            for part in range(2):
                real, imag, start = np.float32(0), np.float32(0), np.uint64(2 * (index - _BEFORE))
                for tap in range(TAPS):
                    real += weights[tap, division] * network[part, start + np.uint64(2 * tap)]
                    imag += weights[tap, division] * network[part, start + np.uint64(2 * tap + 1)]
                fine[2 * part, count], fine[2 * part + 1, count] = real, imag
            fine[_TIME, count] = first_step + index - first + (division + 0.5) / divisions
            count += 1
    return count, divisions


@fast_routine
def _best_snrs(fine: Array, count: int, cosines: Array, sines: Array, all_types: bool, best: Array) -> None:
    """Fill `best` with the greatest SNR at each psi. `cosines` and `sines` are divided by the norm."""
    best[:] = _BELOW_ANY_SNR
    for index in range(count):
        a_real, a_imag = fine[_A_REAL, index], fine[_A_IMAG, index]
        b_real, b_imag = fine[_B_REAL, index], fine[_B_IMAG, index]
        for angle in range(best.size):
            snr = cosines[angle] * a_real + sines[angle] * b_real
            if all_types:
                snr = max(abs(snr), -cosines[angle] * a_imag - sines[angle] * b_imag)
            best[angle] = max(best[angle], snr)


@fast_routine
def _log_distance_sum(table: Array, snr: float, log_norm: float) -> float:
    """Return ln of the distance integral over sigma^3, where `log_norm` is ln(sigma / d_max)."""
    row = min(max((log_norm - LEAST_LOG_NORM) / LOG_NORM_STEP, 0.0), table.shape[0] - 1.001)
    column = min(max((snr - LEAST_SNR) / SNR_STEP, 0.0), table.shape[1] - 1.001)
    i, j = int(row), int(column)
    near = table[i, j] + (column - j) * (table[i, j + 1] - table[i, j])
    far = table[i + 1, j] + (column - j) * (table[i + 1, j + 1] - table[i + 1, j])
    return near + (row - i) * (far - near) + max(snr, 0.0) ** 2 / 2


@fast_routine
def _sum_image(
    fine: Array,
    count: int,
    direction: tuple[float, float],
    best: float,
    log_norm: float,
    types: int,
    table: Array,
    stop: float,
) -> tuple[float, int, int, float]:
    """Sum over times and types, relative to the best term, until `stop`. Also returns the last term."""
    cosine, sine = direction
    negligible = _NEGLIGIBLE if best > _CLEAR_SNR else _FAINT_NEGLIGIBLE
    least = np.sqrt(best**2 - 2 * negligible) if best > _FAINT_SNR else _BELOW_ANY_SNR
    top = _log_distance_sum(table, best, log_norm)
    total, last = 0.0, (0, 0, best)
    for kind in range(types):
        a, b = (fine[_A_IMAG], fine[_B_IMAG]) if kind == 1 else (fine[_A_REAL], fine[_B_REAL])
        sign = -1.0 if kind else 1.0
        for index in range(count):
            snr = sign * (cosine * a[index] + sine * b[index])
            if snr > least:
                total += np.exp(_log_distance_sum(table, snr, log_norm) - top)
                last = (index, kind, snr)
                if total >= stop:
                    return total, index, kind, snr
    index, kind, snr = last
    return total, index, kind, snr


@fast_routine
def _sum_angles(
    fine: Array,
    counts: Array,
    products: Array,
    angles: Array,
    maximum_distance: float,
    types: int,
    table: Array,
    uniforms: Array,
    is_exact: bool,
    row: Array,
) -> float:
    """Return ln of the mean over `angles` of the images' sums, and put one draw of them into `row`."""
    images, size = len(counts), angles.size
    c, s = np.cos(2 * angles), np.sin(2 * angles)
    cosines, sines = np.empty((images, size), np.float32), np.empty((images, size), np.float32)
    best, log_norms = np.empty((images, size), np.float32), np.empty((images, size))
    score = np.zeros(size)
    for image in range(images):
        s_aa, s_bb, s_ab = products[image]
        for angle in range(size):
            square = c[angle] ** 2 * s_aa + s[angle] ** 2 * s_bb + 2 * c[angle] * s[angle] * s_ab
            norm = np.sqrt(max(square, _LEAST_NORM_FRACTION * (s_aa + s_bb)))
            cosines[image, angle], sines[image, angle] = c[angle] / norm, s[angle] / norm
            log_norms[image, angle] = max(np.log(norm / maximum_distance), LEAST_LOG_NORM)
        _best_snrs(fine[image], counts[image], cosines[image], sines[image], types > 1, best[image])
        for angle in range(size):
            log_norm = log_norms[image, angle]
            score[angle] += 3 * log_norm + _log_distance_sum(table, best[image, angle], log_norm)

    top = score.max()
    terms, sums = np.zeros(size), np.ones((images, size))
    for angle in range(size):
        terms[angle] = np.exp(score[angle] - top) if score[angle] > top - _NEGLIGIBLE else 0.0
    if not is_exact:  # systematic draws among the light terms
        least, running = terms.sum() / _SUMMED_ANGLES, uniforms[-1]
        for angle in range(size):
            if terms[angle] < least:
                running += terms[angle] / least
                terms[angle] = least * int(running)
                running %= 1
    for angle in range(size):
        if terms[angle] > 0:
            for image in range(images):
                direction = (cosines[image, angle], sines[image, angle])
                state = (best[image, angle], log_norms[image, angle], types, table)
                sums[image, angle] = _sum_image(fine[image], counts[image], direction, *state, _NEVER)[0]
                terms[angle] *= sums[image, angle]

    totals = np.cumsum(terms)
    angle = min(np.searchsorted(totals, uniforms[0] * totals[-1]), size - 1)
    row[PSI] = angles[angle]
    for image in range(images):
        direction = (cosines[image, angle], sines[image, angle])
        state = (best[image, angle], log_norms[image, angle], types, table)
        stop = uniforms[1 + image] * sums[image, angle]
        _, index, kind, snr = _sum_image(fine[image], counts[image], direction, *state, stop)
        drawn = row[FIRST_IMAGE + PER_IMAGE * image :]
        drawn[LAG], drawn[MORSE_INDEX], drawn[SNR] = fine[image, _TIME, index], kind, snr
        drawn[NORM] = maximum_distance * np.exp(log_norms[image, angle])
    return top + np.log(totals[-1] / size)


@fast_kernel
def marginalise(
    series: Array,
    overlaps: Array,
    turns: Array,
    response: Array,
    first_detector: Array,
    steps: int,
    maximum_distance: float,
    table: Array,
    types: int,
    psi: Array,
    uniforms: Array,
    best: float,
    is_exact: bool,
) -> Array:
    """Return rows [source, draw, column] with ln of the mean likelihood ratio, and draws of what was summed.

    The images' likelihoods multiply, Eq. (A16) of the paper, and their types are independent and equally
    likely, Eqs. (33) and (34).

    `series` and `overlaps` come from the filters. `turns` [source, draw, mode] multiply the waveform's modes.
    `response` is [source, draw, detector, F+ or Fx at psi = 0 or delay in steps]. `types` is 1 (type I alone)
    or 3. `psi` [source] is summed over if it is empty. `uniforms` are [source, draw, 2 + image].

    Unless `is_exact`, only the promising times are searched, and a draw that is UNIMPORTANT beside `best`, or
    beside an earlier draw, gets a rough estimate.
    """
    sources, draws, images = turns.shape[0], turns.shape[1], len(first_detector) - 1
    rows = np.ones((sources, draws, FIRST_IMAGE + PER_IMAGE * images))
    length = 2 * steps + 1 + TAPS
    networks, envelopes = np.empty((images, 4 * length), np.float32), np.empty((images, length))
    power, total = np.empty(series.shape[3:], np.float32), np.empty(2 * steps + 1, np.float32)
    fine = np.empty((images, _TIME + 1, 2 * steps * _FINEST), np.float32)
    counts, firsts = np.empty(images, np.int64), np.empty(images, np.int64)
    sizes, peaks = np.empty(images, np.int64), np.empty(images, np.int64)
    products = np.empty((images, 3))
    for source in range(sources):
        _detector_powers(series[source], overlaps[source], power)
        for draw in range(draws):
            row, seen = rows[source, draw], response[source, draw]
            loudness = estimate = 0.0
            for image in range(images):
                low, high = first_detector[image], first_detector[image + 1]
                first, last = -steps, steps
                if not is_exact:
                    first, last = _searched_times(power[low:high], seen[low:high], total)
                firsts[image], sizes[image] = first, 2 * (last - first + 1 + TAPS)
                network = networks[image, : 2 * sizes[image]].reshape(2, -1)
                turn, own = turns[source, draw], products[image]
                _combine(series[source], overlaps[source], turn, seen, (low, high), first, network, own)
                square = own[_AA] + own[_BB]
                if square <= 0:
                    estimate = NO_SUPPORT
                    break
                peaks[image] = _envelope(network, products[image], envelopes[image])
                loudest = envelopes[image, peaks[image]]
                log_norm = max(np.log(np.sqrt(square) / maximum_distance), LEAST_LOG_NORM)
                estimate += 3 * log_norm + _log_distance_sum(table, np.sqrt(loudest), log_norm)
                estimate -= np.log(2 * steps)
                loudness += loudest
            if estimate == NO_SUPPORT or (estimate < best - UNIMPORTANT and not is_exact):
                row[LOG_LIKELIHOOD] = estimate
                continue

            log_prior = 0.0
            for image in range(images):
                network = networks[image, : 2 * sizes[image]].reshape(2, -1)
                found = _refine(network, envelopes[image], peaks[image], firsts[image], fine[image])
                counts[image], divisions = found
                log_prior += np.log(3 / (2 * steps * divisions * types))
            size = _ANGLE_BATCH * (int(_ANGLES_PER_SNR * np.sqrt(loudness)) // _ANGLE_BATCH + 1)
            angles = psi[source : source + 1].copy() if psi.size else (np.arange(size) + 0.5) * np.pi / size
            random = uniforms[source, draw]
            row[LOG_LIKELIHOOD] = log_prior + _sum_angles(
                fine, counts, products, angles, maximum_distance, types, table, random, is_exact, row
            )
            best = max(best, row[LOG_LIKELIHOOD])
    return rows
