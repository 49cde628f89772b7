import numpy as np
import numpyro.distributions as dist
import pytest

import nsgp_jax as ns

import samples

NETWORK, SURFACE = samples.network(), samples.surface()
X, Y = SURFACE.coords, SURFACE.values[0]
REPEATED = np.vstack([NETWORK.coords[:11], NETWORK.coords[2]])
LINE = np.outer(np.arange(12), [1, 2])
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]

CASES = {
    "NaN or infinite at site 2; fill it in": lambda: ns.Data([0, np.nan, 1], [1, 2, 3]),
    "has shape .* but there are 30 sites": lambda: ns.Data(X, Y[:-1]),
    "infinite at site 1; use NaN": lambda: ns.Data([0, 1], [np.inf, 1]),
    "time 1 is given twice": lambda: ns.Data([0, 1], np.ones((2, 2)), times=[1, 1]),
    "not positive semidefinite .*sites": lambda: ns.Data.from_covariance([0, 1, 2], INDEFINITE, 9),
    "values are constant.*check the value": lambda: ns.fit(ns.shp(), ns.Data(X, 0 * Y + 3)),
    "values are constant, so": lambda: ns.fit(None, ns.Data(X, 0 * Y)),
    "every value is missing": lambda: ns.fit(None, ns.Data(X, np.nan * Y)),
    "too few sites: 3 .*add sites": lambda: ns.fit(ns.gp(), SURFACE.select([0, 1, 2])),
    r"too few sites: 4 .*\(s0, s1, s3, s4\)": lambda: ns.fit(
        ns.deformation(), NETWORK.select([0, 1, 3, 4])
    ),
    r"repeated \(sites 3 = 12\).*no nugget; use": lambda: ns.fit(
        ns.gp(nugget="none"), ns.Data(REPEATED, NETWORK.values)
    ),
    r"spline cannot have repeated locations \(sites 3 = 12": lambda: ns.fit(
        ns.deformation(), ns.Data(REPEATED, NETWORK.values)
    ),
    "sites .* are collinear": lambda: ns.fit(ns.deformation(), ns.Data(LINE, NETWORK.values)),
    "needs replicates": lambda: ns.fit(ns.deformation(), SURFACE),
    "log transform needs values above 0": lambda: ns.fit(ns.gp(transform="log"), ns.Data(X, -Y)),
    "needs the covariate height": lambda: ns.fit(ns.gp(mean=ns.Mean(covariates="height")), SURFACE),
    "unknown correlation 'matern3'; choose": lambda: ns.gp(correlation="matern3"),
    "unknown method 'mle'": lambda: ns.fit(ns.gp(), SURFACE, method="mle"),
    "unknown option of the ml method 'draws'": lambda: ns.fit(ns.gp(), SURFACE, draws=9),
    "no parameter 'phi'.*phi_z": lambda: ns.fit(ns.gp(priors={"phi": dist.Normal()}), SURFACE),
    "fixed sigma2 is -1": lambda: ns.fit(ns.gp(fixed={"sigma2": -1}), SURFACE),
    "10,001 sites is past the limit.*GB": lambda: ns.fit(
        ns.gp(solver="dense"), ns.Data(np.arange(10_001), np.arange(10_001))
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_names_the_cause(message):
    with pytest.raises(ns.InputError, match=message):
        CASES[message]()
