"""A pair's phase factor for each Morse difference, at one draw of the other common parameters in each lane.

    factor_n = mean over psi of p_a(psi) p_b(psi) I0(|k_a + (-i)^n k_b|) / (I0(|k_a|) I0(|k_b|))

The second event's phase leads the first's by n quarter turns. p(psi) is an event's density divided by the
uniform one. k is the complex vector of its von Mises distribution, whose size is the concentration and whose
angle is the likeliest phase at that psi. `statistics.phases` defines both, and its `phase_factors` is the
same sum in NumPy. `fit` points at the coefficients that a record holds for them.

If both events have higher modes, all four factors are multiplied by the mean over the orbital phase phi of
p_a(phi) p_b(phi). If both precess, they are also multiplied by the overlap in the in-plane spins' score U.

Each detector's response is g = left exp(2 i psi) + right exp(-2 i psi). So every Hermitian form in the
responses equals mean + Re(harmonic exp(4 i psi)), and only those two numbers are carried to the nodes of psi.

An event's record is the array of numbers that holds the Gaussian mixtures fitted to its samples.
"""

from typing import NamedTuple

import numpy as np

from lensscan.compilation import inlined, routine
from lensscan.statistics.kernels.algebra import (
    Complex,
    Vector3,
    Vector4,
    conjugate,
    phasor,
    plus,
    scaled,
    squared_size,
    times,
)
from lensscan.statistics.kernels.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    advance,
    exp2,
    load,
    log2,
    maximum,
    splat,
    sqrt,
    store,
)
from lensscan.statistics.phases import (
    CENTRE,
    COMBINATION,
    CONCENTRATION,
    CROSS,
    DIAGONAL,
    FREQUENCIES,
    LOWEST_OMEGA,
    MEAN_ARRIVAL,
    MODE_NODES,
    MODES,
    NORM_POWER,
    OMEGA_STEP,
    PRECESSION_FREQUENCY,
    PRECESSION_MEAN,
    PRECESSION_PRECISION,
    PRECESSION_TERMS,
    PSI_NODES,
    SENSITIVITY,
    SIDEREAL_ANGLE,
    TREND,
)

# For each node of psi, the scratch array holds an event's unnormalised p(psi) and its complex vector k.
_PROBABILITY, _REAL, _IMAG, _NODE = 0, WIDTH, 2 * WIDTH, 3 * WIDTH
_EVENT = PSI_NODES * _NODE
NODES_LENGTH = 2 * _EVENT
_X_ARM, _Y_ARM, _VERTEX, _SITE = 0, 3, 6, 9  # offsets within a detector's row of `KernelTables.sites`
_LOG2_E = 1 / np.log(2)
_NODE_COSINE, _NODE_SINE = np.cos(np.pi / PSI_NODES), np.sin(np.pi / PSI_NODES)  # of one step in 2 psi
_MODE_COSINE, _MODE_SINE = (
    np.cos(2 * np.pi / MODE_NODES),
    np.sin(2 * np.pi / MODE_NODES),
)  # of one step in phi
_TINY = 1e-20  # prevents a division by zero


class Detector(NamedTuple):
    """One detector's responses to the two circular polarisations at psi = 0, and the arrival time there."""

    left: Complex
    right: Complex
    arrival: Lanes  # seconds after its posterior mean


class Form(NamedTuple):
    """A Hermitian form in the detectors' responses, whose value is mean + Re(harmonic exp(4 i psi))."""

    mean: Lanes
    harmonic: Complex


class MorseFactors(NamedTuple):
    """The phase factors if the second event leads the first by none, one, two or three quarter turns."""

    none: Lanes
    one: Lanes
    two: Lanes
    three: Lanes


@inlined
def _complex_at(fit: Pointer, offset: int) -> Complex:
    """Return the complex coefficient at this offset, in every lane."""
    return Complex(splat(fit[offset]), splat(fit[offset + 1]))


@inlined
def _along(vector: Vector3, axis: Pointer) -> Lanes:
    """Return the component of `vector` along the three numbers at `axis`."""
    return vector.x * axis[0] + vector.y * axis[1] + vector.z * axis[2]


@routine
def _detector(fit: Pointer, sites: Pointer, number: int, up: Vector3, cosine: Lanes) -> Detector:
    """Return how one detector sees a source in the Earth-fixed direction `up`, with cos theta_jn = `cosine`.

    The antenna pattern F+ + i Fx is that of `model.detectors.antenna`, written for lanes.
    """
    site = advance(sites, number * _SITE)
    width = sqrt(up.x * up.x + up.y * up.y + _TINY)
    east = Vector3(-up.y / width, up.x / width, splat(0.0))
    north = Vector3(-up.z * east.y, up.z * east.x, width)
    x_arm = Complex(_along(east, advance(site, _X_ARM)), -_along(north, advance(site, _X_ARM)))
    y_arm = Complex(_along(east, advance(site, _Y_ARM)), -_along(north, advance(site, _Y_ARM)))
    pattern = scaled(plus(times(x_arm, x_arm), scaled(times(y_arm, y_arm), splat(-1.0))), splat(0.5))
    return Detector(
        scaled(conjugate(pattern), (1 + cosine) * (1 + cosine) * 0.25),
        scaled(pattern, (1 - cosine) * (1 - cosine) * 0.25),
        -_along(up, advance(site, _VERTEX)) - fit[MEAN_ARRIVAL + number],
    )


@inlined
def _add_power(form: Form, detector: Detector, factor: float) -> Form:
    """Return the form plus factor x |g|^2 for this detector."""
    mean = (squared_size(detector.left) + squared_size(detector.right)) * factor
    harmonic = scaled(times(detector.left, conjugate(detector.right)), splat(2 * factor))
    return Form(form.mean + mean, plus(form.harmonic, harmonic))


@routine
def _add_cross(form: Form, fit: Pointer, baseline: int, d: Detector, e: Detector, factor: float) -> Form:
    """Return the form plus factor x Re(c g_d conj(g_e)), with c summed over frequencies by Horner's rule."""
    lag = d.arrival - e.arrival
    step, c = phasor(lag * fit[OMEGA_STEP]), Complex(splat(0.0), splat(0.0))
    for frequency in range(FREQUENCIES - 1, -1, -1):
        c = plus(times(c, step), _complex_at(fit, CROSS + 2 * (baseline * FREQUENCIES + frequency)))
    c = scaled(times(c, phasor(lag * fit[LOWEST_OMEGA])), splat(factor))
    left, right = times(c, d.left), times(c, d.right)
    mean = times(left, conjugate(e.left)).real + times(right, conjugate(e.right)).real
    harmonic = plus(times(left, conjugate(e.right)), times(conjugate(right), e.left))
    return Form(form.mean + mean, plus(form.harmonic, harmonic))


@inlined
def _form_at(form: Form, double_turn: Complex) -> Lanes:
    """Return the form's value where exp(4 i psi) is `double_turn`."""
    return form.mean + times(form.harmonic, double_turn).real


@inlined
def _trend(fit: Pointer, intrinsic: Vector4, first_lag: Lanes, second_lag: Lanes) -> Lanes:
    """Return the trend of the phase in rad. Its terms are in the order of `PhaseDistribution.trend_terms`."""
    centre, slopes = advance(fit, CENTRE), advance(fit, TREND)
    mass, ratio = intrinsic.x - centre[0], intrinsic.y - centre[1]
    chi_eff, chi_diff = intrinsic.z - centre[2], intrinsic.u - centre[3]
    trend = splat(slopes[0])
    terms = (
        first_lag, second_lag, mass, ratio, chi_eff, chi_diff,
        mass * mass,
        ratio * mass, ratio * ratio,
        chi_eff * mass, chi_eff * ratio, chi_eff * chi_eff,
        chi_diff * mass, chi_diff * ratio, chi_diff * chi_eff, chi_diff * chi_diff,
    )  # fmt: skip
    for index, term in enumerate(terms):
        trend += term * slopes[1 + index]
    return trend


@routine
def _fill_nodes(
    fit: Pointer,
    sites: Pointer,
    intrinsic: Vector4,
    sky: Vector3,
    cosine: Lanes,
    turn: Complex,
    nodes: Pointer,
) -> tuple[Lanes, Lanes]:
    """Write one event's unnormalised p(psi) and its vector k at each node of psi.

    Return the sum of p, and the phase's trend. `sky` is a unit vector in equatorial coordinates, and `turn`
    is exp(2 i psi) at the first node.
    """
    earth = Complex(splat(np.cos(fit[SIDEREAL_ANGLE])), splat(-np.sin(fit[SIDEREAL_ANGLE])))
    x, y = times(Complex(sky.x, sky.y), earth)
    up = Vector3(x, y, sky.z)
    hanford, livingston = _detector(fit, sites, 0, up, cosine), _detector(fit, sites, 1, up, cosine)
    virgo = _detector(fit, sites, 2, up, cosine)

    zero, sensitivity = Complex(splat(0.0), splat(0.0)), advance(fit, SENSITIVITY)
    norm = form = Form(splat(0.0), zero)
    left = right = zero
    for number, detector in enumerate((hanford, livingston, virgo)):
        power = sensitivity[number] * sensitivity[number]
        norm = _add_power(norm, detector, power)
        form = _add_power(form, detector, power * fit[DIAGONAL + number])
        coefficient = _complex_at(fit, COMBINATION + 2 * number)
        left, right = (
            plus(left, times(coefficient, detector.left)),
            plus(right, times(coefficient, detector.right)),
        )
    form = _add_cross(form, fit, 0, hanford, livingston, sensitivity[0] * sensitivity[1])
    form = _add_cross(form, fit, 1, hanford, virgo, sensitivity[0] * sensitivity[2])
    form = _add_cross(form, fit, 2, livingston, virgo, sensitivity[1] * sensitivity[2])
    trend = _trend(fit, intrinsic, hanford.arrival - livingston.arrival, hanford.arrival - virgo.arrival)
    centre = scaled(phasor(trend), splat(fit[CONCENTRATION]))

    highest = splat(-1e30)
    for node in range(0, _EVENT, _NODE):
        double_turn = times(turn, turn)
        size = maximum(_form_at(norm, double_turn), _TINY)
        log2_probability = _form_at(form, double_turn) / size * _LOG2_E + log2(size) * fit[NORM_POWER]
        highest = maximum(log2_probability, highest)
        amplitude = plus(times(left, turn), times(right, conjugate(turn)))
        vector = scaled(times(centre, conjugate(amplitude)), 1.0 / sqrt(squared_size(amplitude) + _TINY))
        store(nodes, node + _PROBABILITY, log2_probability)
        store(nodes, node + _REAL, vector.real)
        store(nodes, node + _IMAG, vector.imag)
        turn = times(turn, Complex(splat(_NODE_COSINE), splat(_NODE_SINE)))
    summed = splat(0.0)
    for node in range(0, _EVENT, _NODE):
        # The floor keeps later products clear of subnormal numbers.
        probability = exp2(maximum(load(nodes, node + _PROBABILITY) - highest, -30.0))
        store(nodes, node + _PROBABILITY, probability)
        summed += probability
    return summed, trend


@inlined
def _scaled_bessel(x: Lanes) -> Lanes:
    """Return exp(-x) I0(x), by the same approximation as in `statistics.phases`."""
    return 1.0 / sqrt(maximum(x * (2 * np.pi) - np.pi / 2, 1.0))


@inlined
def _agreement(real: Lanes, imag: Lanes, concentrations: float) -> Lanes:
    """Return I0(|k|) exp(-concentrations), where k = real + i imag is the sum of the two events' vectors."""
    length = sqrt(real * real + imag * imag)
    return exp2(maximum((length - concentrations) * _LOG2_E, -40.0)) * _scaled_bessel(length)


@inlined
def _mode_sizes(fit: Pointer) -> tuple[float, float]:
    """Return |z_3| and |z_4|."""
    z = advance(fit, MODES)
    return np.sqrt(z[0] * z[0] + z[1] * z[1]), np.sqrt(z[2] * z[2] + z[3] * z[3])


@inlined
def _mode_coefficients(fit: Pointer, trend: Lanes, size_3: Lanes, size_4: Lanes) -> tuple[Complex, Complex]:
    """Return the factors of exp(i phi) and of exp(2 i phi) in log2 p(phi), given a_3 and a_4 over ln 2."""
    back = phasor(trend * -0.5)
    third, fourth = (
        times(_complex_at(fit, MODES), back),
        times(_complex_at(fit, MODES + 2), times(back, back)),
    )
    return scaled(third, size_3), scaled(fourth, size_4)


@inlined
def _opposite_densities(
    coefficients: tuple[Complex, Complex], turn: Complex, top: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the unnormalised p(phi) and p(phi + pi), where `turn` is exp(i phi).

    `top` bounds log2 p, and the floor keeps products clear of subnormal numbers.
    """
    odd, even = times(coefficients[0], turn).real, times(coefficients[1], times(turn, turn)).real - top
    return exp2(maximum(even + odd, -55.0)), exp2(maximum(even - odd, -55.0))


@routine
def _mode_factor(
    a: Pointer, b: Pointer, trends: tuple[Lanes, Lanes], mass_ratio: Lanes, cosine: Lanes, uniform: Lanes
) -> Lanes:
    """Return the mean of p_a(phi) p_b(phi) over the orbital phase, or 1 if an event has no higher modes."""
    (third_a, fourth_a), (third_b, fourth_b) = _mode_sizes(a), _mode_sizes(b)
    if third_a == 0 or third_b == 0:
        return splat(1.0)
    square, asymmetry = maximum(1 - cosine * cosine, 0.0), (1 - mass_ratio) / (1 + mass_ratio)
    size_3, size_4 = (
        asymmetry * sqrt(square) * _LOG2_E,
        (1 + 3 * asymmetry * asymmetry) * square * (_LOG2_E / 4),
    )
    top_a, top_b = size_3 * third_a + size_4 * fourth_a, size_3 * third_b + size_4 * fourth_b
    ours = _mode_coefficients(a, trends[0], size_3, size_4)
    theirs = _mode_coefficients(b, trends[1], size_3, size_4)
    turn = phasor(uniform * (2 * np.pi / MODE_NODES))
    sum_a = sum_b = products = splat(0.0)
    for _ in range(MODE_NODES // 2):
        here_a, opposite_a = _opposite_densities(ours, turn, top_a)
        here_b, opposite_b = _opposite_densities(theirs, turn, top_b)
        sum_a, sum_b = sum_a + here_a + opposite_a, sum_b + here_b + opposite_b
        products += here_a * here_b + opposite_a * opposite_b
        turn = times(turn, Complex(splat(_MODE_COSINE), splat(_MODE_SINE)))
    return products / (sum_a * sum_b) * MODE_NODES


@inlined
def _precession_mean(fit: Pointer, component: int, intrinsic: Vector4, cosine: Lanes) -> Lanes:
    """Return one component of U's mean. Its terms are in the order of `precession_terms`."""
    centre, slopes = advance(fit, CENTRE), advance(fit, PRECESSION_MEAN + component * PRECESSION_TERMS)
    mass, ratio, chi_eff = intrinsic.x - centre[0], intrinsic.y - centre[1], intrinsic.z - centre[2]
    return cosine * slopes[1] + mass * slopes[2] + ratio * slopes[3] + chi_eff * slopes[4] + slopes[0]


@routine
def _precession_pull(fit: Pointer, intrinsic: Vector4, cosine: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the two components of U's precision times its mean, and their product with that mean."""
    x, y = _precession_mean(fit, 0, intrinsic, cosine), _precession_mean(fit, 1, intrinsic, cosine)
    precision = advance(fit, PRECESSION_PRECISION)
    pull_x, pull_y = x * precision[0] + y * precision[1], x * precision[1] + y * precision[2]
    return pull_x, pull_y, x * pull_x + y * pull_y


@routine
def _precession_factor(a: Pointer, b: Pointer, intrinsic: Vector4, cosine: Lanes) -> Lanes:
    """Return the integral of p_a(U) p_b(U) / prior, or 1 if the events' values of U cannot be compared."""
    if a[PRECESSION_FREQUENCY] == 0 or a[PRECESSION_FREQUENCY] != b[PRECESSION_FREQUENCY]:
        return splat(1.0)
    ours, theirs = advance(a, PRECESSION_PRECISION), advance(b, PRECESSION_PRECISION)
    xx, xy, yy = ours[0] + theirs[0] - 1, ours[1] + theirs[1], ours[2] + theirs[2] - 1
    determinant = xx * yy - xy * xy
    own = (ours[0] * ours[2] - ours[1] * ours[1]) * (theirs[0] * theirs[2] - theirs[1] * theirs[1])
    first, second = _precession_pull(a, intrinsic, cosine), _precession_pull(b, intrinsic, cosine)
    x, y = first[0] + second[0], first[1] + second[1]
    exponent = (x * x * yy - x * y * (2 * xy) + y * y * xx) * (1 / determinant) - first[2] - second[2]
    return exp2(maximum(exponent * (_LOG2_E / 2), -30.0)) * np.sqrt(own / determinant)


@routine
def morse_factors(
    a: Pointer,
    b: Pointer,
    sites: Pointer,
    intrinsic: Vector4,
    angles: Vector4,
    uniform: Lanes,
    nodes: Pointer,
) -> MorseFactors:
    """Return the phase factor for each of the four Morse differences, without PHASE_FLOOR.

    `a` and `b` point at the two events' coefficients. `intrinsic` holds ln chirp mass, q, and the scaled
    chi_eff and chi_diff. `angles` holds the sky position as a vector of any length, and cos theta_jn.
    `uniform` shifts the nodes of psi by a fraction of their step, and `nodes` is scratch of NODES_LENGTH.
    """
    shrink = 1.0 / sqrt(angles.x * angles.x + angles.y * angles.y + angles.z * angles.z)
    sky = Vector3(angles.x * shrink, angles.y * shrink, angles.z * shrink)
    turn = phasor(uniform * (np.pi / PSI_NODES))
    others = advance(nodes, _EVENT)
    sum_a, trend_a = _fill_nodes(a, sites, intrinsic, sky, angles.u, turn, nodes)
    sum_b, trend_b = _fill_nodes(b, sites, intrinsic, sky, angles.u, turn, others)

    both = a[CONCENTRATION] + b[CONCENTRATION]
    none = one = two = three = splat(0.0)
    for node in range(0, _EVENT, _NODE):
        probability = load(nodes, node + _PROBABILITY) * load(others, node + _PROBABILITY)
        ours = Complex(load(nodes, node + _REAL), load(nodes, node + _IMAG))
        theirs = Complex(load(others, node + _REAL), load(others, node + _IMAG))
        # Each quarter turn of lead is taken off the second event's vector: a factor of -i.
        none += probability * _agreement(ours.real + theirs.real, ours.imag + theirs.imag, both)
        one += probability * _agreement(ours.real + theirs.imag, ours.imag - theirs.real, both)
        two += probability * _agreement(ours.real - theirs.real, ours.imag - theirs.imag, both)
        three += probability * _agreement(ours.real - theirs.imag, ours.imag + theirs.real, both)
    scale = PSI_NODES / (
        sum_a * sum_b * _scaled_bessel(splat(a[CONCENTRATION])) * _scaled_bessel(splat(b[CONCENTRATION]))
    )
    scale *= _mode_factor(a, b, (trend_a, trend_b), intrinsic.y, angles.u, uniform)
    scale *= _precession_factor(a, b, intrinsic, angles.u)
    return MorseFactors(none * scale, one * scale, two * scale, three * scale)
