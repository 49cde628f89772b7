"""Where the default's candidates begin their searches."""

import numpy as np
import pytest

import nsgp_jax as ns
from nsgp_jax.fitting import auto


def test_a_nonstationary_candidate_does_not_begin_from_a_stationary_fit(monkeypatch):
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(2100, 2))
    data = ns.Data(coords, np.sin(6 * coords[:, 0]) + rng.normal(0, 0.3, len(coords)))
    starts, fit_model = {}, auto.fit_model

    def recording(model, data, earlier=None, **options):
        starts[model.describe()] = model.on_lattice, earlier is not None
        return fit_model(ns.gp(), data, standard_errors=False)

    def stop(*_):
        raise StopIteration

    monkeypatch.setattr(auto, "fit_model", recording)
    monkeypatch.setattr(auto, "stack", stop)
    with pytest.raises(StopIteration):
        ns.fit(ns.Auto(transform="none"), data)
    assert [warm for rich, warm in starts.values() if rich] == [False, False]
    assert any(warm for _, warm in starts.values())
