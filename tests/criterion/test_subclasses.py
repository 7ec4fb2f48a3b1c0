"""Users may subclass models and criteria, and hang their own attributes on them."""

import pickle

import pytest

import pymc_npsml as npsml

from ..common import AR1, AR_TRUTH, ar_data

Y = ar_data(60)


class Mine(npsml.Transition):
    pass


class Shifted(npsml.NPSML):
    def __call__(self, theta):
        return super().__call__(theta) - 1000


def test_a_subclass_keeps_its_name_and_its_value(tmp_path):
    model = Mine(lambda theta, x, eps: theta.rho * x[0] + eps[0], {"rho": (-1, 1)})
    criterion = Shifted(model, Y)
    result = npsml.fit(criterion)
    assert repr(criterion).startswith("Shifted(Mine(rho)")
    assert result.summary().startswith("Shifted fit of Mine(rho)")
    assert result.value == pytest.approx(npsml.NPSML(model, Y)(result.params) - 1000)
    result.save(tmp_path / "fit")
    assert npsml.load(tmp_path / "fit", criterion).criterion is criterion


def test_a_subclass_of_a_surrogate_is_stored_as_one(tmp_path):
    class Surface(npsml.Surrogate):
        pass

    box = {name: (value - 0.3, value + 0.3) for name, value in AR_TRUTH.items()}
    surface = Surface(npsml.NPSML(AR1, Y), box, progressbar=False)
    surface.save(tmp_path / "surface")
    assert npsml.load(tmp_path / "surface")(AR_TRUTH) == surface(AR_TRUTH)


def test_attributes_that_are_lambdas_pickle_too():
    model = Mine(lambda theta, x, eps: theta.rho * x[0] + eps[0], {"rho": (-1, 1)})
    model.label = lambda: "model"
    criterion = npsml.NPSML(model, Y)
    criterion.label = lambda: "criterion"
    other = pickle.loads(pickle.dumps(criterion))
    assert (other.label(), other.model.label()) == ("criterion", "model")
    assert other([0.5]) == criterion([0.5])
