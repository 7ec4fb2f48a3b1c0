"""A chaotic population
====================

Ricker's map booms and crashes, and we see only Poisson counts of it. The design is Wood's (2010).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_npsml as npsml

model = npsml.models.ricker()
truth = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}
counts = pd.Series(model.simulate(truth, 50, random_seed=1), name="count")
_, ax = plt.subplots(figsize=(8, 3), layout="constrained")
counts.plot(ax=ax, style="o-", xlabel="generation", ylabel="count", linewidth=0.5)

# %%
result = npsml.fit(npsml.ParticleFilter(model, counts))
print(result, npsml.diagnose(result), sep="\n\n")

# %%
# A count of zero says little, but the date of the next boom shows how deep the crash was. Chaos
# makes a forecast useless after a few generations.
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
npsml.plots.states((npsml.states(result) / np.log(10)).rename("log10 of the population"), ax=left)
npsml.plots.forecast(result, 8, ax=right)
plt.show()
