import numpy as np
import pytest

from lensscan.model.detectors import aligned_phases
from lensscan.model.detectors.aligned_phases import COARSE, FINE, WAVEFORM, interpolated_pivot_phase
from lensscan.model.detectors.phases import (
    pivot_phase,
    pivot_phases,
    quick_pivot_phases,
)
from lensscan.model.posterior import PhaseSamples


@pytest.mark.parametrize(
    ("chirp_mass", "width", "reference"), [(7, 0.003, 20), (30, 0.05, 20), (30, 0.05, 100), (90, 0.1, 10)]
)
@pytest.mark.parametrize(("designs", "most"), [(COARSE, 100), (FINE, 260)])
def test_a_posteriors_phases_take_few_waveforms(chirp_mass, width, reference, designs, most, monkeypatch):
    rng = np.random.default_rng(0)
    q, chirp = rng.uniform(0.5, 1, 2_000), chirp_mass * np.exp(width * rng.standard_normal(2_000))
    mass_1 = chirp * (1 + q) ** 0.2 / q**0.6
    binaries = np.array([mass_1, q * mass_1, *rng.uniform(-0.4, 0.4, (2, 2_000))])
    evaluated, evaluate = [], aligned_phases.evaluate_sources

    def counted(generate, sources, *arguments):
        evaluated.append(len(sources))
        return evaluate(generate, sources, *arguments)

    monkeypatch.setattr(aligned_phases, "evaluate_sources", counted)
    found = interpolated_pivot_phase(reference, binaries, 0.02, designs)
    error = found - pivot_phase(WAVEFORM, reference, *binaries)
    assert np.sqrt(np.mean(np.angle(np.exp(1j * error)) ** 2)) < 0.02
    assert 0 < sum(evaluated) <= most


@pytest.mark.parametrize("spin", [0.9, 0.0], ids=["too wide for a polynomial", "fixed spins"])
def test_other_samples_get_the_waveforms_own_phases(spin):
    binaries = np.random.default_rng(1).uniform([20, 3, -spin, -spin], [300, 20, spin, spin], (600, 4)).T
    expected = pivot_phase(WAVEFORM, 20, *binaries)
    found = interpolated_pivot_phase(20, binaries, 0.02)
    # The unwrapped phase's slope has more rounding. A polynomial would miss by far more than this.
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * expected), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("waveform", "is_interpolated"), [(WAVEFORM, True), ("IMRPhenomD", False)])
@pytest.mark.parametrize("bad_spin", [False, True])
def test_quick_phases_are_the_waveforms_at_any_orientation(waveform, is_interpolated, bad_spin, capfd):
    rng = np.random.default_rng(2)
    mass_1, mass_2, phase, psi, iota = rng.uniform([35, 25, 0, 0, 0], [40, 30, 6.3, 3.1, 3.1], (640, 5)).T
    spins = np.zeros((2, 3, 640))
    spins[:, 2] = rng.uniform(-0.4, 0.4, (2, 640))
    spins[0, 2, 0] += 2 * bad_spin
    samples = PhaseSamples(waveform, 20.0, 0.0, phase, psi, iota, spins)
    quick, exact = quick_pivot_phases(samples, mass_1, mass_2, 0.02), pivot_phases(samples, mass_1, mass_2)
    assert np.isnan(quick.phase).tolist() == [bad_spin] + 639 * [False]
    for sign in (2, -2):  # the circular polarisations
        error = np.angle(np.exp(1j * (quick.phase - exact.phase + sign * (quick.psi - exact.psi))))[1:]
        assert np.sqrt(np.mean(error**2)) < 0.02
        assert (abs(error).max() > 1e-5) == (is_interpolated and not bad_spin)
    assert not capfd.readouterr().err
