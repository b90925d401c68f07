"""Check populations that are given as functions, or as a gwpopulation result, against their originals.

    OMP_NUM_THREADS=1 python -m benchmarks.accuracy.populations [--case NAME]...

The functions are tried on the exact catalog in LENSSCAN_DATA.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lensscan
from harness.checks import DATA, check, check_range, failures
from harness.samples import threaded_client
from lensscan.model.population.sources import Population
from lensscan.model_files.loading import load_model

# What docs/evidence/models.md states: the largest differences in log10 B, and the relative ones in density.
LARGEST_DIFFERENCE = {"paper-log-uniform": 0.038, "paper-model-a": 0.011, "default": 0.008}
LARGEST_IN_MASS, LARGEST_IN_REDSHIFT = 2e-4, 9e-4
ROUNDING_DEX, ROUNDING = 5e-4, 5e-5  # half the last digit of each


def as_functions(name):
    """Return the sections of a built-in model, as the functions that a user would write."""
    if name == "paper-log-uniform":
        return {"masses": lambda mass_1, mass_2: ((mass_2 >= 5) & (mass_1 <= 300)) / (mass_1 * mass_2)}
    if name == "paper-model-a":
        return {
            "masses": lambda mass_1, mass_2: np.where(
                (mass_2 >= 5) & (mass_1 <= 60), mass_1**-1.8 / (mass_1 - 5), 0
            )
        }
    model = load_model(name)
    return {"masses": model.masses.distribution().density, "merger_rate": model.merger_rate.shape}


def check_functions(name, folder):
    """Check that a scan under the functions gives the built-in model's B, for all pairs with C above 1."""
    with threaded_client(workers=1, default=True):
        built_in, tabulated = (
            lensscan.scan(DATA / "exact/catalog.csv", model=model, output=folder / str(k), progress=False)
            for k, model in enumerate([name, load_model({"base": name} | as_functions(name))])
        )
    kept = built_in.log10_coherence.values > 0
    ours, theirs = (scan.log10_bayes_factor.values[kept] for scan in (tabulated, built_in))
    finite = np.isfinite(theirs)
    differences = ours[finite] - theirs[finite]
    print(f"{name} as functions: {kept.sum()} pairs")
    # The scatter between pairs is the noise of the scans' own Monte Carlo integrals.
    largest, noise = np.abs(differences).max(), differences.std()
    check_range(
        "the largest difference in log10 B", largest, noise, high=LARGEST_DIFFERENCE[name] + ROUNDING_DEX
    )
    check("the same pairs are infinite", np.array_equal(ours[~finite], theirs[~finite]))


def run_gwpopulation(folder, models):
    """Fit masses, spins and redshifts to 40 events, save the result, and return its medians."""
    import bilby
    from bilby.core.prior import Uniform
    from gwpopulation.conversions import convert_to_beta_parameters
    from gwpopulation.hyperpe import HyperparameterLikelihood

    bilby.core.utils.random.seed(0)
    rng, shape = np.random.default_rng(0), (40, 20)
    mass_1, mass_2 = Population(load_model({"masses": {"kind": "power-law-peak"}})).draw_masses(40, rng)
    truth = {"mass_1": mass_1, "mass_ratio": mass_2 / mass_1, "redshift": 2 * rng.power(3, 40)}
    truth |= {f"a_{body}": rng.beta(2, 5, 40) for body in (1, 2)}
    truth |= {f"cos_tilt_{body}": 2 * rng.power(2, 40) - 1 for body in (1, 2)}
    samples = {name: values[:, None] * rng.uniform(0.95, 1, shape) for name, values in truth.items()}
    events = [pd.DataFrame({name: x[k] for name, x in samples.items()} | {"prior": 1.0}) for k in range(40)]
    likelihood = HyperparameterLikelihood(
        events, bilby.hyper.model.Model(models, cache=False), conversion_function=convert_to_beta_parameters
    )
    priors = {"beta": 1.1, "mmin": 4.5, "mmax": 87, "mpp": 34, "sigpp": 3.6, "delta_m": 4.8, "lam": 0.04}
    priors |= {"sigma_chi": 0.025, "amax": 1, "sigma_spin": 1.0}
    priors |= {
        "alpha": Uniform(1, 6),
        "mu_chi": Uniform(0.2, 0.5),
        "xi_spin": Uniform(0, 1),
        "lamb": Uniform(-2, 6),
    }
    settings = {"sampler": "dynesty", "nlive": 30, "sample": "unif", "bound": "single", "dlogz": 1}
    result = bilby.run_sampler(
        likelihood,
        priors,
        outdir=str(folder),
        label="fit",
        save="json",
        check_point=False,
        print_progress=False,
        **settings,
    )
    result.save_to_file(extension="hdf5")
    return result.posterior.median()


def check_gwpopulation(folder):
    """Check that the result files of a real gwpopulation run give gwpopulation's own density."""
    from gwpopulation.models import mass, redshift, spin

    masses, redshifts = mass.SinglePeakSmoothedMassDistribution, redshift.PowerLawRedshift()
    median = run_gwpopulation(folder, [masses(normalization_shape=(200, 100)), spin.iid_spin, redshifts])
    m1, q = (x.ravel() for x in np.meshgrid(np.geomspace(8, 85, 60), np.linspace(0.1, 1, 40)))
    m1, q, z = m1[m1 * q > 6], q[m1 * q > 6], np.linspace(0.01, 2.3, 100)
    names = ("alpha", "beta", "mmin", "mmax", "lam", "mpp", "sigpp", "delta_m")
    their_masses = masses()({"mass_1": m1, "mass_ratio": q}, **{name: median[name] for name in names})
    their_redshifts = redshifts({"redshift": z}, lamb=median["lamb"])
    for extension in ("json", "hdf5"):
        population = Population(load_model({"population": folder / f"fit_result.{extension}"}))
        in_masses = population.mass_density(m1, q * m1) * m1 / their_masses
        in_redshift = population.redshift_density(z, lensed=False) / their_redshifts
        print(f"A gwpopulation result as {extension}: the largest relative differences at its medians")
        check_range("in mass", np.abs(in_masses - 1).max(), 0, high=LARGEST_IN_MASS + ROUNDING)
        shape = in_redshift / in_redshift[0]
        check_range("in redshift", np.abs(shape - 1).max(), 0, high=LARGEST_IN_REDSHIFT + ROUNDING)


def main():
    cases = [*LARGEST_DIFFERENCE, "gwpopulation"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=cases, action="append", help="default: all")
    for name in parser.parse_args().case or cases:
        with tempfile.TemporaryDirectory() as folder:
            if name == "gwpopulation":
                check_gwpopulation(Path(folder))
            else:
                check_functions(name, Path(folder))


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
