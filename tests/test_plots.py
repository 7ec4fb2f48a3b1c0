"""The plots of fits and surfaces."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_npsml as npsml

from .common import AR1, ar_data

Y = ar_data(200)


def test_plots_draw_on_the_axes_that_they_are_given():
    result, plots = npsml.fit(npsml.NPSML(AR1, Y)), npsml.plots
    snpmd = npsml.SNPMD(npsml.models.ma1(), Y - Y.mean(), n_points=16, n_boot=0, progressbar=False)
    calls = [
        (plot, result)
        for plot in (plots.density, plots.bands, plots.pit, plots.surface, plots.sensitivity)
    ]
    axes = plt.subplots(7)[1]
    for ax, (plot, *arguments) in zip(
        axes, [*calls, (plots.profile, result, "rho"), (plots.surface, snpmd)], strict=True
    ):
        assert plot(*arguments, ax=ax) is ax
        assert ax.lines
    x, heights = axes[0].lines[0].get_data()
    assert np.trapezoid(heights, x) == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(axes[-1].lines[0].get_ydata(), snpmd.design["raw value"])
    plt.close("all")
