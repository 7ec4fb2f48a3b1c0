"""``QuasiLikelihood`` gives a posterior with the spread of the fit."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_npsml as npsml

from ..common import NOISY, NOISY_TRUTH

RUN = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False, "nuts_sampler": "pymc"}


def posterior_sd(criterion, params, name, grid):
    with pm.Model() as model:
        npsml.QuasiLikelihood("q", criterion, params | {name: pm.Flat(name)})
    density, slope = model.compile_logp(), model.compile_dlogp()
    values = np.array([density({name: x}) for x in grid])
    assert slope({name: grid[15]})[0] == pytest.approx(
        (values[16] - values[14]) / (grid[16] - grid[14]), rel=0.03
    )
    weights = special.softmax(values)
    return math.sqrt(weights @ (grid - weights @ grid) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [npsml.NPSML, npsml.SNE])
def test_a_quasi_posterior_has_the_fits_spread(method):
    criterion = method(NOISY, NOISY.simulate(NOISY_TRUTH, 600), n_sim=16)
    held = {"phi": 0.8, "noise": 1.0}
    result = npsml.fit(criterion, fixed=held)
    estimate, error = result.params["sigma"], result.std_errors["sigma"]
    grid = estimate + error * np.linspace(-4, 4, 41)
    assert posterior_sd(criterion, held, "sigma", grid) == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_nuts_samples_a_loaded_distance_on_the_bootstraps_scale(tmp_path):
    model = npsml.models.ma1()
    npsml.SNPMD(model, model.simulate([0.5], 1000), progressbar=False).save(tmp_path / "ma")
    result = npsml.fit(npsml.load(tmp_path / "ma"))
    with pm.Model():
        npsml.QuasiLikelihood("distance", result, {"ma": pm.Uniform("ma", -1, 1)})
        idata = pm.sample(600, tune=300, initvals=result.initvals(), **RUN)
        assert npsml.diagnose(idata).checks.passed[["divergences", "gradient"]].all()
    assert idata.posterior["ma"].std() == pytest.approx(result.std_errors["ma"], rel=0.2)
