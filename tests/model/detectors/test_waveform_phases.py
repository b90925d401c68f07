"""The pivot phase of each waveform, against bilby's call of lalsimulation on an even grid of frequencies."""

import dataclasses

import bilby
import numpy as np
import pytest

from lensscan.model.detectors.phases import (
    WaveformUnavailableError,
    bends,
    orbital_phases,
    pivot_frequency,
    pivot_phases,
    quick_pivot_phases,
    signal_phases,
)
from lensscan.model.posterior import PhaseSamples

ALIGNED = ["IMRPhenomD", "IMRPhenomHM", "IMRPhenomXAS", "IMRPhenomXHM"]
PRECESSING = ["IMRPhenomPv2", "IMRPhenomXP", "IMRPhenomXPHM", "IMRPhenomXO4a", "IMRPhenomXPNR"]
PRECESSING += ["IMRPhenomXP-SpinTaylor", "IMRPhenomXPHM-SpinTaylor"]
BINS = 400  # below the pivot


def binary(waveform, total_mass, seed=0):
    rng = np.random.default_rng(seed)
    ratio, (a_1, a_2) = rng.uniform(0.4, 1), rng.uniform(0.1, 0.7, 2)
    tilt_1, tilt_2 = (0.0, np.pi) if waveform in ALIGNED else rng.uniform(0.5, 2.5, 2)
    source = {"mass_1": total_mass / (1 + ratio), "mass_2": total_mass * ratio / (1 + ratio)}
    source |= {"a_1": a_1, "a_2": a_2, "tilt_1": tilt_1, "tilt_2": tilt_2, "theta_jn": rng.uniform(0.6, 1.2)}
    return source | dict(zip(("phi_12", "phi_jl", "phase"), rng.uniform(0, 2 * np.pi, 3), strict=True))


def start_of(reference, source):
    """Return the analysis's minimum frequency, which must lie well before the merger."""
    return min(reference, 20.0, 3000 / (source["mass_1"] + source["mass_2"]))


def samples_of(waveform, reference, source, options=()):
    masses = {key: source[key] * bilby.core.utils.solar_mass for key in ("mass_1", "mass_2")}
    iota, *spins = bilby.gw.conversion.bilby_to_lalsimulation_spins(
        **(source | masses), reference_frequency=reference
    )
    angles = np.array([[source["phase"]], [0.0], [iota]])
    spins, start = np.reshape(spins, (2, 3, 1)), start_of(reference, source)
    samples = PhaseSamples(waveform, reference, 0.0, *angles, spins, options, start)
    return samples, np.array([source["mass_1"]]), np.array([source["mass_2"]])


def bilby_polarisations(waveform, reference, source, options=(), bins=BINS):
    """Return both circular polarisations of the (2, 2) mode, on a grid with the pivot at index `bins`."""
    mass = source["mass_1"] + source["mass_2"]
    step = float(pivot_frequency(np.array(mass))) / bins
    name = waveform.removesuffix("-SpinTaylor")
    arguments = dict(options)
    if name != waveform and not options:
        arguments = {"PhenomXPrecVersion": 320, "PhenomXPFinalSpinMod": 2}
    if name.endswith(("HM", "XO4a", "XPNR")):
        arguments.setdefault("mode_array", [[2, 2]] if name == "IMRPhenomHM" else [[2, 2], [2, -2]])
    # Multibanding interpolates, which spoils a slope between neighbouring bins.
    arguments |= {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
    strain = bilby.gw.source.lal_binary_black_hole(
        np.arange(0, max(45_000 / mass, 2 * reference), step),
        luminosity_distance=1000.0,
        **source,
        **arguments,
        waveform_approximant=name,
        reference_frequency=reference,
        minimum_frequency=start_of(reference, source),
    )
    return strain["plus"] + 1j * strain["cross"], strain["plus"] - 1j * strain["cross"]


def slope_at(pivot, *strains):
    """Return the phase's change per bin, midway along our own step of 1e-4 above the pivot's bin."""
    above, below = (sum(h[row + 1] * h[row].conj() for h in strains) for row in (pivot, pivot - 1))
    return np.angle(above) + np.angle(below / above) * (1 - 1e-4 * pivot) / 2


def error(waveform, reference, source, options=(), given=None, bins=BINS):
    """Return the larger error of the two polarisations' phases, in rad. We are `given` the same options."""
    left, right = bilby_polarisations(waveform, reference, source, options, bins)
    slope = slope_at(bins, left, right)
    expected = np.array([left[bins], right[bins]]) * np.exp(-1j * slope * bins)
    phase, psi = pivot_phases(*samples_of(waveform, reference, source, options if given is None else given))
    return np.abs(np.angle(expected * np.exp(-1j * (phase + np.array([2, -2]) * psi)))).max()


@pytest.mark.parametrize("waveform", ALIGNED + PRECESSING)
def test_each_waveform_has_bilbys_phase_at_any_mass_and_reference_frequency(waveform):
    grid = [(25, 20), (25, 100), (60, 10), (60, 25), (60, 40), (200, 20), (200, 50), (500, 10), (500, 40)]
    errors = [error(waveform, float(reference), binary(waveform, mass)) for mass, reference in grid]
    assert np.max(errors) < 0.01


@pytest.mark.parametrize("waveform", PRECESSING)
def test_random_binaries_have_bilbys_phase_whether_or_not_the_start_is_known(waveform):
    rng, errors = np.random.default_rng(1), []
    for seed in range(40):
        mass = np.exp(rng.uniform(np.log(12), np.log(600)))
        reference, source = float(rng.choice([5, 10, 20, 25, 40, 50, 100])), binary(waveform, mass, seed)
        duration = 4 if mass > 60 else 16  # s
        bins = round(duration * float(pivot_frequency(mass)))
        errors.append(error(waveform, reference, source, bins=bins))
        samples, *masses = samples_of(waveform, reference, source)
        unknown = pivot_phases(dataclasses.replace(samples, minimum_frequency=None), *masses)
        assert abs(np.exp(1j * (unknown.phase - pivot_phases(samples, *masses).phase)) - 1) < 0.02
    # This waveform integrates an angle from bin to bin, so bilby's own phase changes with the duration.
    assert np.max(errors) < (0.1 if waveform == "IMRPhenomXP-SpinTaylor" else 0.01)


@pytest.mark.parametrize(
    ("waveform", "options"),
    [
        ("IMRPhenomXPHM", {"PhenomXPrecVersion": 104}),
        ("IMRPhenomXP", {"PhenomXPrecVersion": 102}),
        ("IMRPhenomXPHM", {"PhenomXPConvention": 0}),
        ("IMRPhenomXPHM-SpinTaylor", {"PhenomXPrecVersion": 310}),
        ("IMRPhenomXAS", {"PhenomXInspiralPhaseVersion": 114}),
    ],
)
def test_an_option_moves_the_phase_as_it_does_in_bilby(waveform, options):
    source, options = binary(waveform, 22), tuple(options.items())
    ignored = error(waveform, 20.0, source, options, given=(), bins=2000)
    assert error(waveform, 20.0, source, options, bins=2000) < min(0.005, ignored / 5)


def test_multibanding_and_higher_modes_leave_the_phase_alone():
    options = (("ModeArray", ((2, 2), (3, 3))), ("PhenomXHMThresholdMband", 0.01))
    options += (("PhenomXPHMThresholdMband", 0.01),)
    source = binary("IMRPhenomXPHM", 40)
    assert error("IMRPhenomXPHM", 20.0, source, (("mode_array", [[2, 2]]),), given=options) < 0.005


def test_the_quick_phases_keep_the_options():
    rng = np.random.default_rng(1)
    mass_1, mass_2, zeros = rng.normal(12, 0.1, 300), rng.normal(10, 0.1, 300), np.zeros(300)
    spins = np.zeros((2, 3, 300))
    spins[:, 2] = rng.normal(0, 0.02, (2, 300))
    options = (("PhenomXInspiralPhaseVersion", 114),)
    samples = PhaseSamples("IMRPhenomXAS", 20.0, 0.0, zeros, zeros, zeros + 1, spins, options)
    quick = quick_pivot_phases(samples.take(slice(None)), mass_1, mass_2, 0.02)
    assert np.array_equal(quick, pivot_phases(samples, mass_1, mass_2))


@pytest.mark.parametrize(
    "waveform", ["IMRPhenomXAS", "IMRPhenomXO4a", "IMRPhenomXPNR", "IMRPhenomXP-SpinTaylor"]
)
def test_the_bends_of_the_convention_check_are_bilbys(waveform):
    source = binary(waveform, 60)
    strain = max(bilby_polarisations(waveform, 20.0, source), key=lambda h: abs(h[BINS]))
    rows = np.arange(BINS - 104, BINS + 400, 16)
    slope = slope_at(BINS, strain)
    expected = strain[rows] / strain[BINS] * np.exp(-1j * slope * (rows - BINS))
    found = bends(*samples_of(waveform, 20.0, source), rows * pivot_frequency(np.array(60.0)) / BINS)
    assert np.abs(np.angle(found[:, 0] / expected)).max() < 0.03


@pytest.mark.parametrize("option", [("PhenomXPrecVersion", 999), ("NumRelData", "file.h5")])
def test_an_option_that_fails_is_named(option):
    with pytest.raises(WaveformUnavailableError, match=option[0]):
        pivot_phases(*samples_of("IMRPhenomXPHM", 20.0, binary("IMRPhenomXPHM", 60), (option,)))


@pytest.mark.parametrize("waveform", ["IMRPhenomXP", "IMRPhenomXPHM-SpinTaylor"])
@pytest.mark.parametrize("mass", [40, 120])
def test_a_precessing_phase_is_the_intercept_of_a_line_through_bilbys_band(waveform, mass):
    source, bins = binary(waveform, mass), np.arange(BINS // 2, 5 * BINS)
    samples, *masses = samples_of(waveform, 20.0, source)
    spin_1, spin_2 = samples.spins[:, 2, 0]
    aligned = source | {"a_1": abs(spin_1), "a_2": abs(spin_2), "theta_jn": 0.0, "phase": 0.0}
    aligned |= {"tilt_1": np.pi * (spin_1 < 0), "tilt_2": np.pi * (spin_2 < 0)}
    own, reference = (
        bilby_polarisations(*x)[0] for x in [(waveform, 20.0, source), ("IMRPhenomXAS", 20.0, aligned)]
    )
    f = bins * pivot_frequency(np.array(mass)) / BINS
    root_weight = np.abs(own[bins]) / np.sqrt(1 + (50 / f) ** 6 + (85 / f) ** 2 + (f / 450) ** 2)
    intercept = np.polyfit(f, np.unwrap(np.angle(own[bins] / reference[bins])), 1, w=root_weight)[1]
    expected = intercept + np.angle(reference[BINS]) - slope_at(BINS, reference) * BINS
    found = signal_phases(samples, *masses, 0.02)
    assert abs(np.angle(np.exp(1j * (found.phase + 2 * found.psi - expected)))) < 0.04


def test_without_precession_the_line_gives_the_pivot_phase_and_the_inclination():
    source = binary("IMRPhenomXAS", 60) | {"tilt_1": 1e-4}
    samples, *masses = samples_of("IMRPhenomXPHM", 20.0, source)
    found, expected = signal_phases(samples, *masses, 0.02), pivot_phases(samples, *masses)
    assert abs(np.exp(1j * (found.phase + 2 * found.psi - expected.phase - 2 * expected.psi)) - 1) < 0.02
    assert found.cosine == pytest.approx(np.cos(source["theta_jn"]), abs=1e-3)
    assert found.precession < 1e-3  # precessing events have 0.01 to 0.1


@pytest.mark.parametrize("waveform", ["IMRPhenomXHM", "IMRPhenomXPHM"])
@pytest.mark.parametrize("inclination", [0.8, 2.4])
def test_the_orbital_phase_is_the_lead_of_bilbys_third_mode(waveform, inclination):
    source = binary(waveform, 70) | {"mass_1": 50.0, "mass_2": 20.0, "theta_jn": inclination}
    side = int(inclination > np.pi / 2)
    second = bilby_polarisations(waveform, 20.0, source)[side]
    third = bilby_polarisations(waveform, 20.0, source, {"mode_array": [[3, 3], [3, -3]]})[side]
    expected = np.angle(third[3 * BINS // 2] / second[BINS]) - slope_at(BINS, second) * BINS / 2
    samples, *masses = samples_of(waveform, 20.0, source)
    found = orbital_phases(samples, *masses, signal_phases(samples, *masses, 0.02))
    # With precession, the line through the band differs a little from this tangent.
    assert abs(np.exp(1j * (found - expected)) - 1) < (0.02 if waveform in ALIGNED else 0.25)
