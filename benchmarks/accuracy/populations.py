"""Compare populations given as functions, and as gwpopulation's results, with their originals.

    OMP_NUM_THREADS=1 python -m benchmarks.accuracy.populations [functions] [gwpopulation]

The functions are tried on the exact catalog in LENSSCAN_DATA.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lensscan
from benchmarks.checks import DATA
from harness.samples import threaded_client
from lensscan.model.population.sources import Population
from lensscan.model_files.loading import load_model


def log_uniform(mass_1, mass_2):
    return ((mass_2 >= 5) & (mass_1 <= 300)) / (mass_1 * mass_2)


def model_a(mass_1, mass_2):
    return np.where((mass_2 >= 5) & (mass_1 <= 60), mass_1**-1.8 / (mass_1 - 5), 0)


def functions(folder):
    default = load_model("default")
    cases = {
        "paper-log-uniform": {"masses": log_uniform},
        "paper-model-a": {"masses": model_a},
        "default": {
            "masses": default.masses.distribution().density,
            "merger_rate": default.merger_rate.shape,
        },
    }
    print("Differences in log10 B from the built-in model, for the pairs with log10 C over 0")
    with threaded_client(workers=1, default=True):
        for name, sections in cases.items():
            start = time.process_time()
            model = load_model({"base": name} | sections)
            seconds, size = time.process_time() - start, len(json.dumps(model.model_dump(mode="json")))
            built_in, tabulated = (
                lensscan.scan(
                    DATA / "exact/catalog.csv", model=each, output=folder / f"{name}-{k}", progress=False
                )
                for k, each in enumerate([name, model])
            )
            kept = built_in.log10_coherence.values > 0
            ours, theirs = (scan.log10_bayes_factor.values[kept] for scan in (tabulated, built_in))
            finite = np.isfinite(theirs)
            gaps = np.abs(ours[finite] - theirs[finite])
            print(
                f"  {name:18} {len(model.masses.mass)} masses, {size / 1e3:.0f} kB, {seconds:.1f} CPU s; "
                f"median {np.median(gaps):.4f}, largest {gaps.max():.4f}; "
                f"infinite ones agree: {np.array_equal(ours[~finite], theirs[~finite])}"
            )


def run_gwpopulation(folder, models):
    """A fit of all three parts to 40 events without selection effects."""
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


def gwpopulation_result(folder):
    from gwpopulation.models import mass, redshift, spin

    masses, redshifts = mass.SinglePeakSmoothedMassDistribution, redshift.PowerLawRedshift()
    median = run_gwpopulation(folder, [masses(normalization_shape=(200, 100)), spin.iid_spin, redshifts])
    m1, q = (x.ravel() for x in np.meshgrid(np.geomspace(8, 85, 60), np.linspace(0.1, 1, 40)))
    m1, q, z = m1[m1 * q > 6], q[m1 * q > 6], np.linspace(0.01, 2.3, 100)
    names = ("alpha", "beta", "mmin", "mmax", "lam", "mpp", "sigpp", "delta_m")
    their_masses = masses()({"mass_1": m1, "mass_ratio": q}, **{name: median[name] for name in names})
    their_redshifts = redshifts({"redshift": z}, lamb=median["lamb"])
    print("Largest relative difference from gwpopulation's density at the posterior medians")
    for extension in ("json", "hdf5"):
        population = Population(load_model({"population": folder / f"fit_result.{extension}"}))
        in_masses = population.mass_density(m1, q * m1) * m1 / their_masses
        in_redshift = population.redshift_density(z, lensed=False) / their_redshifts
        print(
            f"  {extension:5} masses {np.abs(in_masses - 1).max():.2%}, "
            f"shape in redshift {np.abs(in_redshift / in_redshift[0] - 1).max():.2%}"
        )


def main():
    parts = {"functions": functions, "gwpopulation": gwpopulation_result}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
