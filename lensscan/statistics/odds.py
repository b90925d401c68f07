"""Turn a pair's coherence ratio C into its Bayes factor B and its odds.

    B                 = C S_rs,   with S_rs = alpha_r alpha_s / beta_rs            Eq. (17) of the paper
    time-delay factor = p_lens(delay) T / (2 F) x (alpha^2 / beta) / S_rs         Eqs. (32) and (35)
    prior odds        = n F (beta / alpha) tau / (1 - tau) / (n (n - 1) / 2)      Eq. (18)
    odds              = B x time-delay factor x prior odds                        Eq. (8)

Here alpha is the detected fraction of unrelated events, and beta that of lensed pairs. r and s are the
networks that saw the pair. T is the live time, F the probability that an image's later partner also arrives
within an observing window, tau the mean optical depth, and n the number of events in the catalog.

Network r observes for a time T_r, and a part F_rs of F has the earlier image in network r and the later one
in network s. The whole catalog has the means

    alpha = sum over r of (T_r / T) alpha_r,
    beta  = sum over r and s of (F_rs / F) beta_rs.

Where the detectors' on-times are known, each term of alpha is multiplied by the factor a of `exposure`, and
each F_rs by its g. So they leave B alone, and change the odds only through alpha.

Among detections, the times of two unrelated events have the density 2 alpha_r alpha_s / (T alpha)^2, and
those of two images have beta_rs p_lens(delay) / (T F beta). The time-delay factor is the ratio of the two.
With one network, its last two terms cancel.

Each derived column is a stored value plus a finite term, so an infinite coherence ratio passes through
without making a NaN. The columns may be NumPy or xarray arrays.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. A store is a scan's saved output.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import DAY
from lensscan.model.population.sources import Population
from lensscan.model.selection.exposure import BY_DUTY_FACTORS, Exposure
from lensscan.model.selection.fractions import Estimate, with_lone_images
from lensscan.model.selection.timing import NetworkPair, live_time, live_time_fractions, pair_fractions


@dataclass(frozen=True)
class CatalogFactors:
    """The factors that all pairs of a catalog have in common. Errors are one sigma, in dex.

    All are plain floats, so that `dataclasses.asdict` gives the `scalars` that a store keeps as JSON.
    """

    log10_alpha: float  # includes lone images, as the evidences Z_1 and Z_2 in C do
    log10_alpha_error: float
    log10_alpha_unlensed: float  # excludes them, as the single-image coherence ratio's Z_unlensed does
    log10_alpha_unlensed_error: float
    log10_beta: float
    log10_beta_error: float
    log10_beta_single: float  # beta(N = 1)
    log10_beta_single_error: float
    live_time: float  # T, in seconds
    pair_fraction: float  # F
    log10_prior_odds: float
    log10_prior_odds_error: float


def catalog_factors(
    population: Population,
    windows: Sequence[Window],
    delays: Mapping[NetworkPair, DelayDistribution],
    alpha: Mapping[str, Estimate],
    beta: Mapping[NetworkPair, Estimate],
    beta_single: Mapping[str, Estimate],
    n_events: int,
    exposure: Exposure = BY_DUTY_FACTORS,
) -> CatalogFactors:
    """Return a catalog's factors, by averaging each network's detected fractions over the observing windows.

    `alpha` is for unlensed sources alone, and lone images are added here. `beta` and `delays` have each pair
    of networks in both orders.
    """
    time_fractions = {
        name: part * exposure.of_events(name) for name, part in live_time_fractions(windows).items()
    }
    unlensed = _average((weight, alpha[network]) for network, weight in time_fractions.items())
    single = _average((weight, beta_single[network]) for network, weight in time_fractions.items())
    mixed = with_lone_images(unlensed, single, population.lone_image_fraction)

    by_delays = {each: pair_fractions(windows, each) for each in set(delays.values())}
    fractions = {
        pair: by_delays[delays[pair]][pair] * exposure.of_pairs(*pair)
        for pair in next(iter(by_delays.values()))
    }
    pair_fraction = sum(fractions.values())
    pair = _average((fraction / pair_fraction, beta[networks]) for networks, fraction in fractions.items())

    if population.model.prior_odds is None:
        depth = population.mean_optical_depth
        partners = max(n_events - 1, 1)  # a lone event has no pair, and gets the odds of a catalog of two
        log10_odds = math.log10(2 * pair_fraction * depth / (1 - depth) / partners) + pair.log10 - mixed.log10
        prior_odds = Estimate(log10_odds, math.hypot(pair.log10_error, mixed.log10_error))
    else:
        prior_odds = Estimate(math.log10(population.model.prior_odds), 0.0)

    return CatalogFactors(
        log10_alpha=mixed.log10,
        log10_alpha_error=mixed.log10_error,
        log10_alpha_unlensed=unlensed.log10,
        log10_alpha_unlensed_error=unlensed.log10_error,
        log10_beta=pair.log10,
        log10_beta_error=pair.log10_error,
        log10_beta_single=single.log10,
        log10_beta_single_error=single.log10_error,
        live_time=live_time(windows),
        pair_fraction=pair_fraction,
        log10_prior_odds=prior_odds.log10,
        log10_prior_odds_error=prior_odds.log10_error,
    )


def _average(terms: Iterable[tuple[float, Estimate]]) -> Estimate:
    """Return the weighted sum of (weight, estimate) terms.

    Their errors add linearly, because the values of all networks come from one method and the same draws.
    """
    parts = [(weight * 10.0 ** float(term.log10), float(term.log10_error)) for weight, term in terms]
    total = sum(value for value, _ in parts)
    return Estimate(math.log10(total), sum(value * error for value, error in parts if value > 0) / total)


def pair_terms(stored: Mapping[str, Any], gps_1: Any, gps_2: Any) -> dict[str, Any]:
    """Return the part of each numeric pair column that depends on the pair's two events alone.

    `stored` holds the pairs' stored variables by name, and the GPS times broadcast against them.
    """
    coherence, delay_prior = stored["log10_coherence"], stored["log10_delay_prior"]
    return {
        "delay_days": abs(gps_2 - gps_1) / DAY,
        "log10_sky_overlap": stored["log10_sky_overlap"],
        "log10_overlap": stored["log10_overlap"],
        "log10_coherence": coherence,
        "log10_coherence_error": stored["log10_coherence_error"],
        "log10_bayes_factor": coherence,
        "log10_time_delay_factor": delay_prior,
        "log10_odds": coherence + delay_prior,
    }


def catalog_terms(scalars: Mapping[str, float]) -> dict[str, float]:
    """Return the constants that the catalog adds to `pair_terms`, for the columns that have one.

    `scalars` holds the fields of `CatalogFactors`. The term of the odds holds for every pair. The other two
    are those of the catalog's mean selection, and so hold for every pair only if it has one network.
    """
    selection = 2 * scalars["log10_alpha"] - scalars["log10_beta"]
    timing = math.log10(scalars["live_time"] / (2 * scalars["pair_fraction"]))
    return {
        "log10_bayes_factor": selection,
        "log10_time_delay_factor": timing,
        "log10_odds": selection + timing + scalars["log10_prior_odds"],
    }


def pair_columns(
    stored: Mapping[str, Any], gps_1: Any, gps_2: Any, scalars: Mapping[str, float], selection: Sequence[Any]
) -> dict[str, Any]:
    """Return the numeric pair columns by name.

    `selection` holds log10 S_rs of each pair's networks and its error, as `CatalogNetworks` gives them.
    """
    columns, terms, (own, error) = pair_terms(stored, gps_1, gps_2), catalog_terms(scalars), selection
    excess = own - np.float32(terms["log10_bayes_factor"])
    return columns | {
        "log10_bayes_factor": columns["log10_bayes_factor"] + own,
        "log10_selection_factor": own,
        "log10_bayes_factor_error": np.hypot(stored["log10_coherence_error"], error),
        "log10_time_delay_factor": columns["log10_time_delay_factor"]
        + terms["log10_time_delay_factor"]
        - excess,
        "log10_odds": columns["log10_odds"] + terms["log10_odds"],
    }
