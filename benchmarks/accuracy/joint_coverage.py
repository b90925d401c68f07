"""Lensed pairs drawn from the joint analysis's own prior, and where the truths rank in its posteriors.

No pair is selected by its SNR, which would change the prior. The bounds on chirp mass and apparent distance
make most of them loud, and the same bounds cut both the draws and the analysis.
"""

import json

import numpy as np
import pandas as pd

import lensscan
from lensscan.model.population.sources import Population
from lensscan.model.posterior import REFERENCE_MAX_SPIN, chi_eff_of, chirp_mass_of
from lensscan.model_files.loading import load_model
from lensscan.strain.config import TYPE_NAMES

INJECTIONS = 30
MODEL = "paper-log-uniform"
CHIRP_MASS, MASS_RATIO, FARTHEST = (70, 160), (0.3, 1), 5000
SETTINGS = f"""
model = "{MODEL}"
network = "design"
detectors.H1.noise_curve = "aLIGODesignSensitivityT1800044"
detectors.L1.noise_curve = "aLIGODesignSensitivityT1800044"
waveform = {{ maximum_frequency = 96, duration = 2 }}

[prior]
chirp_mass = {list(CHIRP_MASS)}
mass_ratio = {list(MASS_RATIO)}
maximum_distance = {FARTHEST}
time_window = 0.03
"""


def draw_masses_and_distances(population, rng, count=100_000):
    """A lensed source within the bounds: its redshift, detector-frame masses and apparent distances."""
    while True:
        z = population.draw_redshifts(count, rng, lensed=True)
        masses = np.array(population.draw_masses(count, rng)) * (1 + z)
        magnifications = population.draw_magnifications(count, 2, rng).T
        distances = population.cosmology.luminosity_distance(z) / np.sqrt(magnifications)
        chirp_mass = chirp_mass_of(*masses)
        within = (CHIRP_MASS[0] < chirp_mass) & (chirp_mass < CHIRP_MASS[1])
        within &= (masses[1] / masses[0] > MASS_RATIO[0]) & (distances.max(axis=0) < FARTHEST)
        for at in np.flatnonzero(within):
            return z[at], masses[:, at], distances[:, at]


def draw_injection(population, number):
    """The text of a config, and the true values."""
    rng = np.random.default_rng([20, number])
    z, masses, distances = draw_masses_and_distances(population, rng)
    sizes, cosines = rng.uniform(0, REFERENCE_MAX_SPIN, 2), rng.uniform(-1, 1, 4)
    source = {"theta_jn": np.arccos(cosines[2]), "dec": np.arcsin(cosines[3]), "psi": rng.uniform(0, np.pi)}
    source |= {name: rng.uniform(0, 2 * np.pi) for name in ("phi_12", "phi_jl", "phase", "ra")}
    truth = {"redshift": z, "total_mass_source": masses.sum() / (1 + z), "mass_ratio": masses[1] / masses[0]}
    truth |= {"chi_eff": chi_eff_of(*(sizes * cosines[:2]), truth["mass_ratio"])}
    truth |= {"relative_magnification": (distances[0] / distances[1]) ** 2}
    truth |= {name: source[name] for name in ("theta_jn", "dec")}

    text = f'{SETTINGS}[sampler]\nmethod = "fast"\neffective_samples = 200\nseed = {number}\n'
    for k, gps in enumerate(1.3e9 + np.sort(rng.uniform(0, 1e6, 2)).round(2)):
        source |= {f"mass_{k + 1}": masses[k], f"a_{k + 1}": sizes[k], f"tilt_{k + 1}": np.arccos(cosines[k])}
        truth[f"magnification_{k + 1}"] = (population.cosmology.luminosity_distance(z) / distances[k]) ** 2
        text += f'[[image]]\nname = "image_{k + 1}"\ngps = {gps}\n[image.injection]\n'
        text += f'image_type = "{rng.choice(TYPE_NAMES)}"\nluminosity_distance = {distances[k]}\n'
    text += '[injection]\nnoise = "gaussian"\n'
    return text + "".join(f"{name} = {value}\n" for name, value in source.items()), truth


def injection_ranks(folder):
    """The share of each posterior below the truth: [injection, parameter]. Finished injections are kept."""
    population, files = Population(load_model(MODEL)), []
    folder.mkdir(exist_ok=True)
    for number in range(INJECTIONS):
        files.append(folder / f"{number:02}.json")
        if not files[-1].exists():
            config, (text, truth) = folder / f"{number:02}.toml", draw_injection(population, number)
            config.write_text(text, encoding="utf-8")
            samples = lensscan.joint(config, output=config.with_suffix(""), workers=1, progress=False)
            files[-1].write_text(json.dumps({name: np.mean(samples[name] < truth[name]) for name in truth}))
    return pd.DataFrame([json.loads(file.read_text()) for file in files])
