"""Put numbers and findings into words, for a reader who did not run the scan.

A `pair` or a `row` here is one row of the table of `rank`. The HTML templates know this module as `say`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lensscan.catalog.segments import describe_on_times as describe_on_times  # for the templates
from lensscan.model.numerics import DAY
from lensscan.reporting.tables import UpperBound
from lensscan.results.rate import Rate
from lensscan.statistics.tails import Mark
from lensscan.store.background import CAVEATS, LENSED_PAIRS

FLAG_MEANINGS = {
    "no_spin": "the samples have no spins, so chi_eff is left out of its pairs",
    "spins_fixed": "spins were not sampled, so chi_eff is left out of its pairs",
    "no_inclination": "the samples have no inclination, so it is left out of its pairs",
    "inclination_fixed": "the inclination was not sampled, so it is left out of its pairs",
    "iota_for_theta_jn": "the orbit's inclination replaces that of the total angular momentum",
    "sky_from_map": "the sky position comes from a map, and is taken as independent of the distance",
    "alert": "it was made from a sky map without posterior samples, so its masses and distance are rough",
    "sky_fixed": "the analysis fixed the sky position",
    "skymap_time_differs": "its sky map states another time than the event has",
    "neutron_star": "a component may be a neutron star",
    "narrow_spin_prior": "the analysis allowed only small spins",
    "prior_not_understood": "the file states a prior that could not be read, so one was assumed",
    "outside_model": "the model has no such source, lensed or not, so its pairs have no odds",
    "only_if_lensed": "the model has no such source unless it is lensed",
    "edge_of_model": "its evidence rests on few samples, and is uncertain by over 0.1 dex",
    "few_samples": "under 300 effective samples",
    "needs_joint": "it shows precession or higher modes, so only `lensscan joint` can judge its pairs well",
    "no_phase": "the samples have no phase or no polarisation, so its pairs do without both",
    "phase_unusable": "its phase cannot be trusted, or its waveform is not known, so its pairs do without it",
}
STATISTICS = {
    "delay_days": "delay",
    "log10_sky_overlap": "sky overlap",
    "log10_overlap": "overlap",
    "log10_coherence": "coherence ratio",
    "log10_coherence_error": "error of the coherence ratio",
    "log10_phase_factor": "phase factor",
    "log10_bayes_factor": "Bayes factor",
    "log10_time_delay_factor": "time-delay factor",
    "log10_odds": "odds",
    "log10_joint_coherence": "joint coherence ratio",
    "log10_joint_bayes_factor": "joint Bayes factor",
    "log10_joint_odds": "joint odds",
}
# The index is the Morse difference, later minus earlier. Types I, II and III have 0, 1 and 2 quarter turns.
_IMAGE_TYPES = (
    "two images of the same type",
    "type I followed by II, or II by III",
    "one image of type I and one of type III",
    "type II followed by I, or III by II",
)
_FROM_LENSED_PAIRS = (
    "The probability comes from simulated lensed pairs, each weighted by the inverse of its likelihood ratio."
)
_WARNINGS = {
    Mark.FEW_EVENTS: "That rests on a few events, so another catalog could give a very different value.",
    Mark.METHODS_DISAGREE: "The background's two methods disagree where both reach.",
}
CHANCE = 0.05  # By convention, a false-alarm probability above this is no sign of lensing.
_SURE = 0.995  # A larger probability would be rounded to 1.
_SMALL = 1e-3  # A smaller one is hard to read as a percentage.
_MOST_VALUES = 8  # A longer list in a model's settings is only counted.
_UNITS = {"years": 365.25, "days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440}  # in days


def answer(pair: Mapping[str, Any], statistic: str = "log10_odds") -> str:
    """Return how likely a pair is to be chance, in sentences that continue "A and B:".

    `statistic` is the column to which its false-alarm probability refers.
    """
    odds = float(pair["log10_odds"])
    if pair["status"] == "below_floor":
        return "they disagree in masses or sky position, and were screened out."
    if math.isnan(odds):
        return "they lie outside the model, and have no odds."
    if odds == -math.inf:
        return "the model has no lensed source with these two images."
    if not math.isnan(pair.get("false_alarm_probability", math.nan)):
        return chance_sentence(pair, statistic)
    if odds == math.inf:
        return (
            "the odds are infinite, because the model allows one of the two only if it is lensed. That says "
            "nothing about whether they share a source, so no probability of chance can be given."
        )
    if pair.get("catalog_size_unknown") or "false_alarm_probability" in pair:
        return "the pair's significance is unknown, because the store may hold only part of a catalog."
    if odds < 0:
        verdict = "most likely chance" if odds < -1 else "more likely chance than not"
        return f"the pair is {verdict}. The model puts the odds at {_ratio(-odds)} to 1 against lensing."
    chance = 1 / (1 + 10 ** min(odds, 99))
    likely = "under 0.1%" if chance < _SMALL else percent(chance)
    return f"the model makes the pair {likely} likely to be chance, at {_ratio(odds)} to 1 for lensing."


def as_high(statistic: str) -> str:
    """Return the words for a pair that reaches another's value of a statistic, such as its odds."""
    name = STATISTICS[statistic]
    if statistic == "log10_odds":
        return f"a pair with {name} as high"
    return f"a pair with as high {'an' if name[0] in 'aeiou' else 'a'} {name}"


def is_upper_bound(row: Mapping[str, Any]) -> bool:
    """Return whether a pair's false-alarm probability is only a limit or a bound from above."""
    return bool(row["upper_limit"]) or CAVEATS[Mark.UPPER_BOUND] in row["false_alarm_caveat"]


def chance_sentence(row: Mapping[str, Any], statistic: str = "log10_odds") -> str:
    """Return what the background of `statistic` says of a pair, in sentences that continue "A and B:"."""
    chance, count = float(row["false_alarm_probability"]), float(row["expected_false_pairs"])
    if row["upper_limit"] and chance > CHANCE:
        return (
            f"the background is too small to hold {as_high(statistic)}. It says only that "
            f"on average chance gives a catalog like this one under {figures(count)} such pairs."
        )
    is_bound, error = is_upper_bound(row), row["false_alarm_probability_error"]
    expected = f"{'under ' * bool(row['upper_limit'])}{rounded(count)} such pairs"
    if is_bound and chance > _SURE:
        finding = f"a catalog like this one would hold {expected} on average"
    else:
        if chance > _SURE:
            fraction = "over 99%"
        elif chance < _SMALL:
            fraction = f"a fraction {rounded(chance)}" + f" (± {significant(error, 1)})" * bool(error > 0)
        else:
            fraction = f"{figures(100 * chance)}%" + f" (± {figures(100 * error, 1)}%)" * bool(error > 0)
        finding = (
            f"{'at most ' * is_bound}{fraction} of catalogs like this one would hold {as_high(statistic)}"
        )
        if chance > CHANCE:  # Below that, the expected number is the probability again.
            finding += f", and {expected} are expected"
    if chance > CHANCE:
        verdict = "the pair is consistent with chance"
    else:
        sigma = f"{row['significance_sigma']:.1f} sigma{' or more' * is_bound}"
        verdict = f"the pair is worth following up, at {sigma}"
    sentences = [
        f"{verdict}. With no lensing, {finding}.",
        *[_FROM_LENSED_PAIRS] * (row["false_alarm_method"] == LENSED_PAIRS),
        *(warning for mark, warning in _WARNINGS.items() if CAVEATS[mark] in row["false_alarm_caveat"]),
    ]
    return " ".join(sentences)


def rate_sentences(rate: Rate) -> str:
    """Return a paragraph that states the lensing rate, the model's prediction and the assumptions.

    It gives the interval and the median only for a significant excess, since otherwise the prior sets them.
    """
    median, lower, upper, limit, predicted = (
        f"{figures(100 * value)}%" for name, value in rate.summary.items() if "pairs_per_event" in name
    )
    summary = rate.summary
    if summary["significant_excess"]:
        sentences = [
            f"The expected number of lensed pairs is between {lower} and {upper} of the number of events, "
            "with 90% probability. That is a significant excess over chance.",
            f"The median is {median}, and the model predicts {predicted}.",
            "The interval takes the Jeffreys prior.",
        ]
    else:
        sentences = [
            f"The expected number of lensed pairs is under {limit} of the number of events, with 90% "
            "probability under a flat prior. The catalog shows no significant excess of pairs.",
            f"The model predicts {predicted}, and the limit is {rounded(summary['limit_over_model'])} times "
            "that.",
        ]
        if not math.isnan(mergers := summary["merger_rate_limit"]):
            sentences.append(
                f"For the model's lenses, the limit means under {rounded(mergers)} mergers per Gpc³ per year "
                f"at redshift {summary['merger_rate_redshift']:g}."
            )
    return " ".join([*sentences, "A triple or a quad counts once.", *rate.notices()])


def morse(pair: Mapping[str, Any]) -> str:
    """Return a sentence on a pair's likeliest Morse difference, or "" if it has no phases."""
    if math.isnan(difference := pair["morse_difference"]):
        return ""
    chance, types = percent(pair["morse_probability"]), _IMAGE_TYPES[int(difference)]
    return f"The likeliest Morse difference is {difference:.0f} (probability {chance}), as for {types}."


def false_alarm(pair: Mapping[str, Any]) -> tuple[str, str | None]:
    """Return a pair's false-alarm probability and its error as text. A bound is marked, and has no error."""
    value, error = pair["false_alarm_probability"], pair["false_alarm_probability_error"]
    if not math.isnan(value) and is_upper_bound(pair):
        return f"{'<' if pair['upper_limit'] else '≤'} {1 if value > _SURE else significant(value)}", None
    return probability(value), significant(error, 1) if error > 0 and value <= _SURE else None


def probability(value: float) -> str:
    """Return a probability to two digits, without ever rounding it to 1."""
    return "> 0.99" if value > _SURE else significant(value)


def setting(value: Any) -> str:
    """Return a setting of a model or a network as text. Of a long list or a table, only the size is given."""
    if isinstance(value, list) and (len(value) > _MOST_VALUES or any(isinstance(row, list) for row in value)):
        return f"a table of {sum(len(row) if isinstance(row, list) else 1 for row in value):,} values"
    if isinstance(value, Mapping):
        named = [f"{key}\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{setting(each)}" for key, each in value.items()]
        return f"({', '.join(named)})"
    if isinstance(value, float):
        return f"{value:.10g}"
    return ", ".join(map(setting, value)) if isinstance(value, list) else str(value)


def percent(probability: float) -> str:
    """Return a probability as a percentage, without ever rounding it to 100%."""
    if _SURE < probability <= 1:
        return "over 99%"
    return f"{rounded(100 * probability)}%"


def duration(days: float) -> str:
    """Return a time as text, in the largest unit of which it holds at least two."""
    for unit, length in _UNITS.items():
        if days >= 2 * length:
            return f"{rounded(days / length, 3)} {unit}"
    return f"{rounded(days * DAY, 3)} seconds"


def fixed(value: float, decimals: int = 2) -> str:
    """Return a number with so many decimals and a typographic minus. NaN becomes a dash."""
    if isinstance(value, UpperBound):
        return f"< {fixed(float(value), decimals)}"
    if math.isnan(value):
        return "\N{EN DASH}"
    return f"{value:.{decimals}f}".replace("inf", "∞").replace("-", "\N{MINUS SIGN}")


def measured(value: float, error: float) -> str:
    """Return a value and its error to two decimals, or a word for a value that is not finite."""
    if isinstance(value, UpperBound):
        return f"bound of {value:.2f}"
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return f"{value:.2f} ± {max(error, 0.01):.2f}"


def rounded(value: float, digits: int = 2) -> str:
    """Return a number to significant digits, with an exponent only if it is extreme: 0.0042, 31, 1,200."""
    short = float(f"{value:.{digits}g}")
    if 10 ** (digits - 1) <= abs(short) < 1e9:
        return f"{short:,.0f}"
    return f"{short:#.{digits}g}".replace(".e", "e").replace("e-0", "e-") if short else "0"


def figures(value: float, digits: int = 2) -> str:
    """Return a number to significant digits, with no exponent and no trailing zeros."""
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")


def significant(value: float, digits: int = 2) -> str:
    """Return a number as `rounded` does, or a symbol if it is infinite or NaN."""
    return rounded(value, digits) if math.isfinite(value) else fixed(value)


def sort_value(value: float) -> str:
    """Return a number in the form that JavaScript's Number() reads, by which a table's column is sorted."""
    return f"{value:.15g}".replace("inf", "Infinity").replace("nan", "NaN")


def _ratio(log10_odds: float) -> str:
    return rounded(10**log10_odds) if log10_odds < 9 else f"10^{log10_odds:.0f}"
