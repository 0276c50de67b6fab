"""`forecast_admissions`: from the hub's two files to a submission."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxflu.core._errors import InputError, JaxfluWarning, listed, unknown_name
from jaxflu.core._progress import task
from jaxflu.core._setup import warn_of_unchosen_float32
from jaxflu.data import Series

from ._admissions import NATION, DateLike, History, Source, read_history
from ._baseline import baseline_quantiles
from ._levels import HORIZONS, LEVELS
from ._parameters import MEMBERS
from ._submission import Submission
from ._training import fit_and_predict, learn_season
from ._weeks import as_weeks

_METHODS = ("transmission", "baseline")
# Hospitals did not have to report between these dates, and have reported more slowly since.
_VOLUNTARY_FROM, _VOLUNTARY_UNTIL = pd.Timestamp("2024-05-01"), pd.Timestamp("2024-11-02")
_COMPLETENESS_BEFORE, _COMPLETENESS_SINCE = (0.98, 0.99, 0.99), (0.90, 0.95, 0.97)
_LONGEST_SILENCE = 26
# The spread is fitted to errors that the parameters have seen, so new errors are a little larger.
_WIDENING = 1.1
_MOST_SCALE = 0.8
_LOGISTIC_VARIANCE = np.pi**2 / 3


def forecast_admissions(
    admissions: Source,
    locations: Source,
    reference_date: DateLike,
    *,
    method: Literal["transmission", "baseline"] = "transmission",
    completeness: float | Sequence[float] | None = None,
    surveillance: Series | None = None,
) -> Submission:
    """Forecast weekly influenza admissions in every location, for the FluSight hub.

    A coupled SIRS model is fitted by gradient to all locations at once. Nothing dated on or after
    the reference date is used, and the same input always gives the same forecast.

    Args:
        admissions: A file or table with the columns `date`, `location` and `value`.
        locations: A file or table with the columns `location` and `population`.
        reference_date: The Saturday that ends the week of horizon 0.
        method: "baseline" gives the flat baseline, to compare the model with.
        completeness: The share of the final count that has been reported so far, for the newest
            week and then the weeks before. Give 1 for revised data. The default is the hub's
            usual shares: 0.90, 0.95 and 0.97 since November 2024.
        surveillance: A weekly national indicator of influenza, such as `jaxflu.data.ili_plus`,
            from which to learn the seasonal prior. The default prior is from US ILI+ up to 2020.
    """
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    history = read_history(admissions, locations, reference_date)
    shares = _completeness(completeness, history.reference_date)
    codes = list(history.counts.columns)
    quantiles = np.full((len(codes), len(HORIZONS), len(LEVELS)), np.nan)
    fallbacks = {}
    if method == "transmission":
        warn_of_unchosen_float32()
        counts = _completed_counts(history, shares)
        active = counts.iloc[-_LONGEST_SILENCE:].notna().to_numpy().any(axis=0)
        if active.any():
            quantiles[active] = _model_quantiles(history, counts.loc[:, active], surveillance)
        fallbacks = _fallbacks(history, quantiles, active)
    for index, code in enumerate(codes):
        if method == "baseline" or code in fallbacks:
            quantiles[index] = baseline_quantiles(history, code)
    ceilings = history.populations.to_numpy()[:, None, None]
    return Submission(np.rint(np.minimum(quantiles, ceilings)).astype(int), fallbacks, history)


def _completeness(given: float | Sequence[float] | None, reference: pd.Timestamp) -> np.ndarray:
    if given is None:
        given = _COMPLETENESS_SINCE if reference > _VOLUNTARY_UNTIL else _COMPLETENESS_BEFORE
    try:
        shares = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        shares = np.array([np.nan])
    if not np.all((shares >= 0.1) & (shares <= 1)):
        raise InputError(
            f"completeness must be shares from 0.1 to 1, newest week first, not {given!r}. "
            "For 90%, give 0.9."
        )
    return shares


def _completed_counts(history: History, completeness: np.ndarray) -> pd.DataFrame:
    """The counts as they are expected to stand once late reports are in."""
    counts = history.counts.copy()
    published = counts.loc[: counts.last_valid_index()].index
    for week, share in zip(published[::-1], completeness, strict=False):
        counts.loc[week] /= share
    if published[-1] > _VOLUNTARY_UNTIL:
        counts.loc[_VOLUNTARY_FROM:_VOLUNTARY_UNTIL] = np.nan
    return counts


def _model_quantiles(
    history: History, counts: pd.DataFrame, surveillance: Series | None
) -> np.ndarray:
    """Quantiles of the mixture, as (locations, horizons, levels)."""
    # The national total is forecast like any location, but must not count twice in the fit.
    pooled = np.asarray(counts.columns != NATION) | (len(counts.columns) == 1)
    weeks = as_weeks(counts, history.populations.loc[counts.columns].to_numpy(), pooled)
    forecasts = []
    with task("Fitting the transmission models", len(MEMBERS)) as advance:
        for member in MEMBERS:
            if surveillance is not None:
                member = learn_season(member, surveillance, history.reference_date)
            forecasts.append(fit_and_predict(member, weeks))
            advance(1)
    centres, scales = np.swapaxes(forecasts, 0, 1)
    weights = [member.weight for member in MEMBERS]
    # One logistic with the mixture's mean and variance: wider where the members disagree.
    centre = np.average(centres, 0, weights)
    squares = (_WIDENING * scales) ** 2 + (centres - centre) ** 2 / _LOGISTIC_VARIANCE
    scale = np.minimum(np.sqrt(np.average(squares, 0, weights)), _MOST_SCALE)
    return np.maximum(np.expm1(centre[..., None] + scale[..., None] * logit(LEVELS)), 0)


def _fallbacks(history: History, quantiles: np.ndarray, active: np.ndarray) -> dict[str, str]:
    """The locations that need the baseline and why, with a warning for each reason."""
    medians = quantiles[:, :, len(LEVELS) // 2].max(axis=1)
    sound = np.isfinite(quantiles).all(axis=(1, 2)) & (medians <= history.populations.to_numpy())
    reasons = {
        f"no count in the last {_LONGEST_SILENCE} weeks": ~active,
        "the model gave no usable forecast": active & ~sound,
    }
    fallbacks = {}
    for reason, applies in reasons.items():
        if codes := list(history.counts.columns[applies]):
            fallbacks |= dict.fromkeys(codes, reason)
            warnings.warn(
                f"Location {listed(codes)}: {reason}. The flat baseline stands in: its newest "
                "count or, without a recent one, the other locations' rate per head.",
                JaxfluWarning,
                stacklevel=3,
            )
    return fallbacks
