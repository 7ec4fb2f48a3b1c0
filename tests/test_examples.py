"""Each example runs small, says what it found, and draws its figure."""

import importlib

import matplotlib.pyplot as plt
import pytest

EXPECTED = {
    "bond_prices": "rate and yield",
    "brock_hommes": "beta is",
    "jumps": "AIC",
    "numpy_simulator": "SNPMD fit",
    "response_times": "more draws",
    "short_rates": "gain over Vasicek",
    "tbill": "Exact log-likelihood: 715.755",
    "volatility": "pvalue",
}


@pytest.mark.filterwarnings("ignore::pymc_npsml.SimulationWarning")  # small runs are imprecise
@pytest.mark.parametrize(("name", "text"), EXPECTED.items())
def test_the_example(name, text, tmp_path, capsys):
    importlib.import_module(f"examples.{name}").main(small=True, figure=tmp_path / "figure.png")
    plt.close("all")
    assert text in capsys.readouterr().out
    assert (tmp_path / "figure.png").stat().st_size > 10_000
