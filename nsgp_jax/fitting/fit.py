"""The verb that fits."""

import dataclasses
from typing import Any

from nsgp_jax.core.data import Data
from nsgp_jax.core.part import as_names
from nsgp_jax.errors import InputError, check_choice
from nsgp_jax.fitting.auto import Auto, allows_gaps, fit_auto, single_model
from nsgp_jax.fitting.vetting import unused_covariates, without_wild_values
from nsgp_jax.host import on_host
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.inference.driver import fit_model
from nsgp_jax.model.checks import observed_sites
from nsgp_jax.model.model import Method, Model
from nsgp_jax.progress import stage


@stage("fitting")
@on_host()
def fit(
    model: Model | Auto | None,
    data: Data,
    *,
    method: Method | None = None,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Fit a model to data. A numerical failure is reported in `status`, not raised.

    Args:
        model: A `Model`; or None or `Auto(...)` for the default, which stacks a few candidates and
            says why in its notes. With a `method`, the default is one model that suits it.
        data: The observations.
        method: "ml", "bayes", "variational", "wls" or "metropolis". By default varying fields and
            Student-t noise are variational, a warp that bends is sampled, and any other model is
            fitted by maximum likelihood.
        seed: That of the random numbers.
        options: Those of the method; the reference lists them.

    Returns:
        A `Fit`. Check its `status` and read its `notes`.

    Raises:
        InputError: The model cannot be fitted to these data, or an option does not suit the method.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> fitted.status, sorted(fitted.params)
        ('ok', ['beta', 'nugget', 'phi_z', 'sigma2'])
    """
    if model is not None and not isinstance(model, Auto):
        return fit_model(model, data, method=method, seed=seed, **options)
    auto = model or Auto()
    data = observed_sites(data)
    covariates = as_names(auto.covariates)
    if method is None and data.covariance is None:
        if unknown := sorted(options.keys() - {"checkpoint"}):
            raise InputError(f"the option {unknown[0]} belongs to one method; name the method too")
        data, notes = (
            without_wild_values(data, covariates) if allows_gaps(auto, data) else (data, [])
        )
        notes += unused_covariates(data, (*covariates, auto.errors))
        fitted = fit_auto(auto, data, seed)
        return dataclasses.replace(fitted, notes=(*fitted.notes, *notes))
    check_choice("method", method or "bayes", Method)
    notes = unused_covariates(data, (*covariates, auto.errors))
    fitted = fit_model(single_model(auto, data, method), data, method=method, seed=seed, **options)
    reason = f"the {method} method" if method else "a covariance matrix, which allows no stacking"
    return dataclasses.replace(
        fitted, notes=(f"This is the default model for {reason}.", *fitted.notes, *notes)
    )
