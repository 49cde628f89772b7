"""Cross-validation that leaves out whole sites, or the future, and refits each time."""

import dataclasses
import logging
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.cluster.vq import kmeans2

from nsgp_jax.core.data import Data
from nsgp_jax.core.part import as_names
from nsgp_jax.errors import InputError, check_choice, listing
from nsgp_jax.evaluate.rolling import forecast_errors, forecast_folds, stretch
from nsgp_jax.evaluate.scores import Errors, Scores, errors
from nsgp_jax.fitting.auto import Auto
from nsgp_jax.fitting.fit import fit
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.common.runners import random_key
from nsgp_jax.limits import LIMITS
from nsgp_jax.model.checks import check_is_model, observed_sites
from nsgp_jax.model.model import Method, Model
from nsgp_jax.progress import Progress

Scheme = Literal["kfold", "sites", "blocks", "rolling"]
logger = logging.getLogger(__name__)


class CrossValidation(NamedTuple):
    """The pooled scores, each fold's scores and fit status, each site's fold, and each
    observation's predictive probability, which is uniform if the model is calibrated."""

    scores: Scores
    fold_scores: tuple[Scores, ...]
    statuses: tuple[str, ...]
    fold: Int[np.ndarray, " n"]
    pit: Float[np.ndarray, "T n"]


def assign_folds(
    coords: Float[np.ndarray, "n d"], scheme: Scheme, folds: int, seed: int
) -> Int[np.ndarray, " n"]:
    """Give each site a fold. Observations at one location stay together."""
    check_choice("scheme", scheme, Scheme)
    places, place = np.unique(coords, axis=0, return_inverse=True)
    if scheme == "sites":
        if len(places) > LIMITS["sites"].most:
            raise InputError(
                f"leaving out each of {len(places):,} sites takes as many fits; use kfold or blocks"
            )
        return place.ravel()
    if not 2 <= folds <= len(places):
        raise InputError(f"folds is {folds}; give between 2 and the {len(places)} locations")
    rng = np.random.default_rng(seed)
    if scheme == "kfold":
        return rng.permutation(np.arange(len(places)) % folds)[place.ravel()]
    blocks = kmeans2(places - places.mean(axis=0), folds, iter=50, minit="++", seed=rng)[1]
    return np.unique(blocks, return_inverse=True)[1][place.ravel()]


@on_host()
def cross_validate(
    model: Model | Auto | None,
    data: Data,
    *,
    scheme: Scheme = "kfold",
    folds: int = 5,
    horizon: int = 1,
    method: Method | None = None,
    seed: int = 0,
    **options: Any,
) -> CrossValidation:
    """Refit without each fold of sites, and score the predictions there.

    A site whose category occurs in its own fold alone cannot be predicted. It is left out of the
    scores, with a warning.

    Args:
        model: As in `fit`.
        data: The observations.
        scheme: "kfold" deals the sites out at random, "sites" leaves out one at a time, and
            "blocks" leaves out compact regions. "rolling" forecasts the second half of the record:
            each fold is a stretch of it, with parameters fitted before that stretch.
        folds: The number of folds; "sites" ignores it.
        horizon: For "rolling", how many times ahead of its data each forecast is.
        method: As in `fit`.
        seed: That of the folds and of each fit.
        options: Those of the method, as in `fit`.

    Returns:
        The pooled `scores`, each fold's `fold_scores` and `statuses`, each site's `fold`, and each
        observation's predictive probability, `pit`. For "rolling", `fold` is each time's, or -1.

    Raises:
        InputError: The data are a covariance matrix, there are too few or too many folds, or `fit`
            refuses a fold.
        FitError: A fold's fit has no finite estimate.

    Example:
        >>> x = np.linspace(0, 6, 24)
        >>> found = ns.cross_validate(ns.gp(), ns.Data(x, np.sin(x)), folds=2)
        >>> found.scores.n, len(found.fold_scores)
        (24, 2)
    """
    if model is not None and not isinstance(model, Auto):
        check_is_model(model)
    data = observed_sites(data)
    if data.covariance is not None:
        raise InputError("cross-validation needs the observations, not their covariance matrix")
    random_key(seed)
    if scheme == "rolling":
        fold = np.full(len(data.values), -1)
        for index, rows in enumerate(forecast_folds(data, folds, horizon)):
            fold[rows] = index
    elif horizon != 1:
        raise InputError("a horizon belongs to the rolling scheme; name that scheme too")
    else:
        fold = assign_folds(data.coords, scheme, folds, seed)
    pooled, each, statuses = np.full((4, *data.values.shape), np.nan), [], []
    unscored = np.zeros(len(data.sites), bool)
    progress = Progress("cross-validating", int(fold.max()) + 1)
    for index in range(fold.max() + 1):
        logger.info("fold %d of %d", index + 1, fold.max() + 1)
        own = np.flatnonzero(fold == index)
        past = slice(own[0] - horizon + 1)
        rest = stretch(data, past) if scheme == "rolling" else data.select(fold != index)
        flat = _flat_covariates(model, data, rest)
        trained = fit(_without(model, flat), rest, method=method, seed=seed, **options)
        foreign = _beyond_the_fit(trained, data, flat)
        if scheme == "rolling":
            known = data.with_values(np.where(foreign, np.nan, data.values))
            rows = own[~np.isnan(known.values[own]).all(axis=1)]
            pooled[:, rows] = forecast_errors(trained, known, rows, int(horizon))
            unscored |= foreign & ~np.isnan(data.values[own]).all(axis=0)
            each.append(_scores(pooled[:, own]))
        else:
            if (sites := own[~foreign[own]]).size:
                pooled[:, :, sites] = errors(trained, data.select(sites))
            unscored[own] = foreign[own]
            each.append(_scores(pooled[:, :, own]))
        statuses.append(trained.status)
        progress.advance()
    if unscored.any():
        _note_unscored(data, unscored, nothing_left=bool(np.isnan(pooled[0]).all()))
    return CrossValidation(Errors(*pooled).scores(), tuple(each), tuple(statuses), fold, pooled[3])


def _flat_covariates(model: Model | Auto | None, data: Data, rest: Data) -> dict[str, float]:
    """Return the value of each of the mean's covariates that varies among all the sites but not
    among those left to fit, as does an indicator of a rare category."""
    if model is None:
        return {}
    names = as_names(model.covariates or ()) if isinstance(model, Auto) else model.mean.covariates
    seen = ~np.isnan(rest.values).all(axis=0)
    flat = {}
    for name in set(names) & data.sites.covariates.keys() - data.sites.categories.keys():
        column = rest.sites.covariates[name][seen]
        if np.ptp(data.sites.covariates[name]) and len(np.unique(column)) == 1:
            flat[name] = float(column[0])
    return flat


def _without(model: Model | Auto | None, flat: dict[str, float]) -> Model | Auto | None:
    if model is None or not flat:
        return model
    if isinstance(model, Auto):
        kept = tuple(name for name in as_names(model.covariates) if name not in flat)
        return dataclasses.replace(model, covariates=kept)
    kept = tuple(name for name in model.mean.covariates if name not in flat)
    return model.replacing(mean=dataclasses.replace(model.mean, covariates=kept))


def _beyond_the_fit(trained: Fit, data: Data, flat: dict[str, float]) -> Bool[np.ndarray, " n"]:
    """Mark the sites whose mean needs a coefficient that this fit could not estimate."""
    foreign = np.zeros(len(data.sites), bool)
    for name, value in flat.items():
        foreign |= data.sites.covariates[name] != value
    for _, member in trained.members:
        for name, _ in member.model.mean.levels:
            foreign |= ~np.isin(data.sites.covariates[name], member.data.sites.covariates[name])
    return foreign


def _scores(tables: Float[np.ndarray, "4 t m"]) -> Scores:
    if np.isnan(tables[0]).all():
        return Scores(0, np.nan, np.nan, np.nan, np.nan)
    return Errors(*tables).scores()


def _note_unscored(data: Data, unscored: Bool[np.ndarray, " n"], nothing_left: bool) -> None:
    cause = "has a category, or a covariate's level, that no site outside its fold has"
    if nothing_left:
        raise InputError(f"every held-out site {cause}; use the kfold scheme, or merge levels")
    logger.warning(
        "could not score %d of %d sites (%s): each %s",
        unscored.sum(),
        len(unscored),
        listing(data.sites.select(unscored).names),
        cause,
    )
