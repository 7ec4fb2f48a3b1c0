"""Hold an estimator's bias and standard errors to its spread over many samples.

A direct study would need some 500 fits to know a standard error to 3%. Two things make it cheap.

*Linearising.* An estimate is about ``truth + curvature^-1 slope``, where the slope is that of the
criterion at the truth, and the curvature is its mean over samples. That takes ten values of the
criterion for three parameters, and none of the package's derivatives or variances.

*Hausman's (1978) lemma.* The exact MLE is efficient, and so is uncorrelated with its distance
``d`` from any other consistent estimate::

    var(estimate) = var(MLE) + var(d)        bias(estimate) = mean(d)

The MLE's variance is the inverse of its curvature. So only ``d`` has to be measured, and the
nearer a method is to efficient, the fewer samples that takes.
"""

import functools
import math

import numpy as np

import pymc_npsml as npsml
from benchmarks import exact

# A tolerance is this many Monte Carlo errors. The sample sizes aim at the errors below, which make
# it about 14% for a standard error, and 0.4 standard errors for a bias.
Z = 3.5
SPREAD_ERROR = 0.03  # the relative Monte Carlo error of the measured spread
REPORTED_ERROR = 0.03  # that of the mean of the reported standard errors
BIAS_ERROR = 0.07  # that of the measured bias, in standard errors
LEAST_SAMPLES = 20
LEAST_FITS = 4
MOST_FITS = 12
WIDEST = 1.2  # the ratio by which standard errors may be off, however noisy the study turns out

# Consistent estimators have a bias of the order 1 / sqrt(rows) in standard errors. That of an
# AR(1)'s own MLE is 0.11 in 1,000 rows.
SMALL_SAMPLE_BIAS = 0.15

# The least that one fit's standard errors vary, relative to the MLE's. A variance from 500
# simulated data sets gives 3.2%, and the sample about as much. Newey and West's, with sqrt(n) / 2
# lags, gives sqrt(lags / 3n), which is 7.3% in 1,000 rows. A noisy curvature adds to either.
NOISE = {"simulated": 0.05, "hac": 0.08}

STEP = 0.1  # of the finite differences, in standard errors


def slope_and_curvature(function, theta, axes):
    """Return a function's gradient and its negated Hessian, along the rows of ``axes``."""
    steps = STEP * axes
    centre = function(theta)
    up = np.array([function(theta + step) for step in steps])
    down = np.array([function(theta - step) for step in steps])
    curvature = np.diag(2 * centre - up - down)
    for i, j in zip(*np.triu_indices(len(steps), 1), strict=True):
        corner = function(theta + steps[i] + steps[j])
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - centre - corner
    return (up - down) / (2 * STEP), curvature / STEP**2


def linearised(functions, theta, axes):
    """Return each function's maximum less ``theta``, and the inverse of the mean curvature."""
    slopes, curvatures = zip(*(slope_and_curvature(f, theta, axes) for f in functions), strict=True)
    inverse = np.linalg.inv(np.mean(curvatures, axis=0))
    return np.array(slopes) @ inverse @ axes, axes.T @ inverse @ axes


def reported_errors(build, sample, terms, truth, axes, fit_options):
    """Return the mean ratio of fits' standard errors to the exact MLE's, and its relative error."""
    logs = []
    for seed in range(MOST_FITS):
        y = sample(seed)
        start = truth if seed else None  # one search for a start is enough
        result = npsml.fit(build(y, seed), start, n_shock_sets=0, **fit_options)
        assert result.converged
        # What the fit returns must be the maximum whose spread is measured.
        move = linearised([result.criterion], result.params.to_numpy(), axes)[0][0]
        assert (np.abs(move) < 0.05 * result.std_errors).all()
        best = exact.mle(functools.partial(terms, y), truth)
        logs.append(np.log(result.std_errors.to_numpy() / best.std_errors))
        if len(logs) >= LEAST_FITS:
            noise = np.maximum(np.std(logs, axis=0, ddof=1), NOISE[result.cov_method])
            error = noise / math.sqrt(len(logs))
            if error.max() <= REPORTED_ERROR:
                break
    return np.exp(np.mean(logs, axis=0)), error


def assert_sampling_law(method, model, truth, sample, terms, options, centre=None, **fit_options):
    """Check that a method's estimates have no bias, and the spread that its fits report.

    Parameters
    ----------
    method, model, options
        A criterion is ``method(model, y, **options)``.
    truth : dict
        The parameters of the samples.
    sample : callable
        ``sample(seed)`` returns a data set.
    terms : callable
        ``terms(y, *theta)`` returns its exact log densities.
    centre : array, optional
        What the method estimates, where theory says that this is not the truth.
    **fit_options
        For `fit`.
    """
    truth = np.array(list(truth.values()), float)
    centre = truth if centre is None else centre

    def build(y, seed):
        # Only the first sample pays for SNM's first step, which the estimates' law does not feel.
        pilot = {"pilot": centre} if method is npsml.SNM and seed else {}
        return method(model, y, random_seed=seed, **options, **pilot)

    scores = exact.scores(functools.partial(terms, sample(0)), truth)
    axes = np.linalg.cholesky(np.linalg.inv(scores.T @ scores)).T
    reported, reported_error = reported_errors(build, sample, terms, truth, axes, fit_options)

    # The sample size follows from the share of the variance that the fits claim for d.
    share = max(1 - 1 / reported.max() ** 2, 0.0)
    n = math.ceil(max(share**2 / (2 * SPREAD_ERROR**2), share / BIAS_ERROR**2, LEAST_SAMPLES))
    samples = [sample(seed) for seed in range(n)]
    criteria = (build(y, seed) for seed, y in enumerate(samples))
    likelihoods = (lambda theta, y=y: terms(y, *theta).sum() for y in samples)
    misses = linearised(criteria, centre, axes)[0]
    best_misses, best_cov = linearised(likelihoods, truth, axes)

    d = misses - best_misses
    excess = d.var(axis=0, ddof=1)
    variance = np.diag(best_cov) + excess
    measured = np.sqrt(variance / np.diag(best_cov))
    bias = d.mean(axis=0) / np.sqrt(variance)
    bias_error = np.sqrt(excess / variance / n)
    ratio_error = np.hypot(excess / variance / math.sqrt(2 * n), reported_error)
    findings = (
        f"In {n} samples the bias is {bias.round(2)} standard errors. Beside the MLE's, the spread "
        f"is {measured.round(2)} and the reported errors are {reported.round(2)}."
    )
    assert (np.abs(bias) < Z * bias_error + SMALL_SAMPLE_BIAS).all(), findings
    tolerance = np.minimum(Z * ratio_error, math.log(WIDEST))
    assert (np.abs(np.log(reported / measured)) < tolerance).all(), findings


def assert_near_mle(result, terms, truth, most=2.0):
    """Check that a search ended by the right maximum. One sample can say little of the errors."""
    best = exact.mle(terms, list(truth.values()))
    assert result.converged
    ratios = result.std_errors / best.std_errors
    assert ratios.between(0.75, most).all(), ratios
    excess = np.maximum(result.std_errors**2 - best.std_errors**2, (0.3 * best.std_errors) ** 2)
    assert ((result.params - best.params).abs() < 4 * np.sqrt(excess)).all(), result
