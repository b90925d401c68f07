"""Declare every variable of a scan once. The store, the tables and docs/store.md follow this list."""

from typing import TYPE_CHECKING, NamedTuple

from lensscan.statistics.status import NO_MORSE

if TYPE_CHECKING:
    from lensscan.model.numerics import Array

PAIR = ("event_1", "event_2")
EVENT = ("event",)
# A smaller log10_sky_overlap is stored as this value, so that pairs far apart on the sky compress well. It is
# a choice: two sky maps that overlap a million times less than random ones do not show the same source.
SKY_OVERLAP_FLOOR = -6.0

# Paths within a store that hold no variable.
DELAYS = "delays"  # the group with the distribution of lensed delays
INPUTS = "inputs"  # the group with what only a later scan needs to know about each event
RATE = "rate"  # the group with the probabilities that `rate` keeps for the pairs of a large store
MARKERS = "tiles/receipt"  # the array [tile row, tile column, field] of the tiles' completion markers


class Variable(NamedTuple):
    """The name, dimensions, NumPy type and meaning of one variable of a scan."""

    name: str
    dimensions: tuple[str, ...]
    dtype: str
    description: str
    derived: bool = False  # if so, it is not stored but computed on reading, since added events change it
    none: int | None = None  # the integer that stands for no value

    def blank(self, shape: tuple[int, ...]) -> "Array":
        """Return an array of this shape without values: NaN, empty text, `none` or the pending status."""
        import numpy as np  # the command's parser needs only the names

        if self.dtype == "str":
            return np.full(shape, "", object)
        return np.full(shape, np.nan if self.dtype.startswith("float") else self.none or 0, self.dtype)


def split_flags(text: str) -> tuple[str, ...]:
    """Return an event's flags from the text in which a store holds them."""
    return tuple(filter(None, text.split(";")))


def _pair(name: str, description: str, *, derived: bool = False) -> Variable:
    return Variable(name, PAIR, "float32", description, derived)


def _event(name: str, dtype: str, description: str, *, derived: bool = False) -> Variable:
    return Variable(name, EVENT, dtype, description, derived)


def _scalar(name: str, description: str) -> Variable:
    return Variable(name, (), "float64", description)


# These are in the order of `rank`'s columns. A tile is written in this order, so `status` must come last.
PAIR_VARIABLES = (
    Variable("delay_days", PAIR, "float64", "time between the two events, days", derived=True),
    _pair("log10_sky_overlap", "4 pi times the integral of the product of the two sky posteriors"),
    _pair("log10_overlap", "posterior overlap in masses, chi_eff and sky, under the reference prior"),
    _pair("log10_coherence", "C = Z_lensed / (Z_1 Z_2), under the model's populations"),
    _pair("log10_coherence_error", "one-sigma numerical error of log10_coherence"),
    _pair("log10_phase_factor", "the part of log10_coherence from phase and polarisation; 0 without phases"),
    _pair("log10_bayes_factor", "B = C alpha_1 alpha_2 / beta, without the time delay", derived=True),
    _pair("log10_bayes_factor_error", "its one-sigma numerical error", derived=True),
    _pair("log10_time_delay_factor", "p(delay given lensed) / p(delay given unrelated)", derived=True),
    _pair("log10_odds", "B x time-delay factor x prior odds", derived=True),
    _pair("log10_delay_prior", "density of lensed delays at the pair's delay, per second"),
    Variable(
        "morse_difference",
        PAIR,
        "uint8",
        "likeliest lead of the later image's phase over the earlier one's, quarter turns",
        none=NO_MORSE,
    ),
    _pair("morse_probability", "probability of that difference, if the pair is lensed"),
    Variable("status", PAIR, "uint8", "0 pending, 1 computed, 2 below_floor, 3 outside_model"),
)

# These are in the order of the columns of `events`.
EVENT_VARIABLES = (
    _event("name", "str", "the event's name"),
    _event("gps", "float64", "GPS time, s"),
    _event("distance_prior", "str", "sampling prior on distance that was divided out"),
    _event("mass_prior", "str", "sampling prior on masses that was divided out"),
    _event("spin_prior", "str", "sampling prior on spins that was divided out"),
    _event("prior_source", "str", "where those priors came from"),
    _event("mass_frame", "str", "frame of the masses in the file"),
    _event("log10_single_image_coherence", "float64", "Z_lensed / Z_unlensed for the event alone"),
    _event("log10_single_image_coherence_error", "float64", "its one-sigma numerical error"),
    _event("log10_single_image_bayes_factor", "float64", "that ratio x alpha / beta(N = 1)", derived=True),
    _event("effective_samples", "float64", "effective number of samples under the reference prior"),
    _event("p_astro", "float64", "probability of being astrophysical; NaN where not given"),
    _event("flags", "str", "what is unusual about the event, separated by semicolons"),
    _event("file", "str", "the sample file"),
    _event("format", "str", "the file's format"),
    _event("label", "str", "the analysis that was read, where a file holds several"),
    _event("waveform", "str", "the approximant to which phase and spins refer; empty if unknown"),
    _event("reference_frequency", "float64", "the frequency at which they are given, Hz; NaN if unknown"),
    _event("checksum", "str", "checksum of the file"),
    _event("input_key", "str", "hash of that checksum and of what a manifest states about the event"),
    _event("fingerprint", "str", "a digest of the posterior, by which a second copy of the event is known"),
)

CATALOG_VARIABLES = (
    _scalar("log10_alpha", "detected fraction of unrelated events, lone images included"),
    _scalar("log10_alpha_error", "its one-sigma numerical error"),
    _scalar("log10_alpha_unlensed", "the same without lone images, for the single-image Bayes factor"),
    _scalar("log10_alpha_unlensed_error", "its one-sigma numerical error"),
    _scalar("log10_beta", "fraction of lensed sources with both images detected"),
    _scalar("log10_beta_error", "its one-sigma numerical error"),
    _scalar("log10_beta_single", "detected fraction of single images, beta(N = 1)"),
    _scalar("log10_beta_single_error", "its one-sigma numerical error"),
    _scalar("live_time", "T, the summed length of the observing windows, s"),
    _scalar("pair_fraction", "F, the chance that a second image arrives within a window"),
    _scalar("log10_prior_odds", "prior odds that one pair is lensed"),
    _scalar("log10_prior_odds_error", "its one-sigma numerical error"),
)

LABELS = (
    Variable("event_1", PAIR[:1], "str", "the events' names, along the rows"),
    Variable("event_2", PAIR[1:], "str", "the events' names, along the columns"),
)
SUMMARY = Variable("summary", ("event", "record"), "float32", "each event's fitted densities, packed")

VARIABLES = (*PAIR_VARIABLES, *EVENT_VARIABLES, *CATALOG_VARIABLES, *LABELS, SUMMARY)
BY_NAME = {variable.name: variable for variable in VARIABLES}

STORED_PAIR_NAMES = tuple(variable.name for variable in PAIR_VARIABLES if not variable.derived)
_NOT_SORTABLE = (
    "log10_bayes_factor_error",
    "log10_delay_prior",
    "morse_difference",
    "morse_probability",
    "status",
)
SORTABLE_COLUMNS = tuple(variable.name for variable in PAIR_VARIABLES if variable.name not in _NOT_SORTABLE)
# The columns that `rank` takes from the joint analyses.
JOINT_STATISTICS = ("log10_joint_coherence", "log10_joint_bayes_factor", "log10_joint_odds")
RANKING_COLUMNS = (*SORTABLE_COLUMNS, *JOINT_STATISTICS)
MARKER_FIELDS = ("rows", "columns", *SORTABLE_COLUMNS)
EVENT_COLUMNS = tuple(
    variable.name
    for variable in EVENT_VARIABLES
    if variable.name not in ("checksum", "input_key", "fingerprint")
)
STORED_EVENT_NAMES = tuple(variable.name for variable in EVENT_VARIABLES if not variable.derived)
# The columns of a short list of the best pairs.
BRIEF_COLUMNS = [
    "event_1",
    "event_2",
    "delay_days",
    "log10_coherence",
    "log10_coherence_error",
    "log10_bayes_factor",
    "log10_odds",
]
