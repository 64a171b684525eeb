"""Data and independent calculations that several test files use."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import bayesfd as bfd

GRID = np.arange(1.0, 31)
SHORT_RUN = ("R-hat", "least ESS", "divergences")


@contextmanager
def may_warn(*phrases):
    """For a block, a test or a fixture. Our other warnings are errors."""
    with warnings.catch_warnings():
        for category in (bfd.FitWarning, bfd.DataWarning):
            warnings.filterwarnings("ignore", f".*({'|'.join(map(re.escape, phrases))})", category)
        yield


def wide(n=80, seed=0, signal=1.0):
    """y depends linearly on the curves x_1 … x_30, on age and on sex."""
    rng = np.random.default_rng(seed)
    u = np.linspace(0, 1, len(GRID))
    x = rng.normal(size=(n, 6)) @ np.cos(np.pi * np.arange(6)[:, None] * u)
    x += 0.05 * rng.normal(size=x.shape)
    frame = pd.DataFrame(x, columns=[f"x_{t:g}" for t in GRID])
    age, sex = rng.uniform(20, 70, n), rng.choice(["f", "m"], n)
    eta = signal * (x * np.sin(2 * np.pi * u)).mean(axis=1) + (age - 45) / 50 + 0.3 * (sex == "m")
    scalars = {"id": np.arange(n) + 100, "age": age, "sex": sex, "site": np.arange(n) % 8}
    return frame.assign(**scalars, eta=eta, y=eta + 0.3 * rng.normal(size=n))


def curve_values(frame):
    return frame[[f"x_{t:g}" for t in GRID]].to_numpy()


def long_form(frame):
    long = frame.melt("id", [f"x_{t:g}" for t in GRID], var_name="t")
    return long.assign(t=long["t"].str[2:].astype(float))


def p_spline(points, k, lower, upper):
    step = (upper - lower) / (k - 3)
    knots = lower + step * np.arange(-3, k + 1)
    return BSpline(knots, np.eye(k), 3)(points)


def second_differences(k):
    steps = np.diff(np.eye(k), 2, axis=0)
    return steps.T @ steps


def quick(model):
    return model.fit("map", draws=200, chains=2, random_seed=0)


def assert_converged(fit, ess, problems=()):
    checked = fit._posterior.convergence
    assert checked["r_hat"].max() <= 1.01
    assert checked["ess_bulk"].min() >= ess
    assert not fit.idata.sample_stats["diverging"].values.any()
    assert [each.check for each in fit.diagnose(loo=False).problems] == list(problems)


def pymc_density(model):
    """The PyMC model's log density of (theta, rho), and its gradient by the coefficients in units
    of their prior sds."""
    from pymc.model.transform.conditioning import change_value_transforms
    from pytensor import grad

    built = change_value_transforms(model.build(), {"coefficients": None})
    description, logp = model._description, built.logp()
    prior, renamed = description.prior, description.renamed_scales()
    outputs = [logp, grad(logp, built.rvs_to_values[built["coefficients"]])]
    function = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE")

    def density(theta, rho):
        point = {
            f"{renamed.get(scale.name, scale.name)}_log__": scale.power * value
            for scale, value in zip(prior.scales, rho)
        }
        value, slope = function(point | {"coefficients": theta})
        return value, slope / np.sqrt(prior.precision(rho))

    return density


def visits(n=360, seed=0):
    """`wide`, with an intercept and a slope on z for each of 30 people, and 60 crossed raters."""
    rng, frame = np.random.default_rng(seed + 1), wide(n, seed)
    person, rater, z = np.arange(n) % 30, rng.integers(0, 60, n), rng.normal(3, 1, n)
    level, slope = rng.normal(size=(2, 30))
    effects = level[person] + (0.2 * level + 0.4 * slope)[person] * (z - 3)
    y = frame["y"] + 0.5 * z + effects + 0.4 * rng.normal(size=60)[rater]
    counts, day = rng.poisson(np.exp(y / 2)), np.arange(n) // 30 + rng.uniform(0, 0.5, n)
    return frame.assign(person=person, rater=rater, z=z, y=y, counts=counts, day=day).copy()


def rich_curves(rng, n, grid):
    j = np.arange(25)
    waves = np.where(j[:, None], np.sqrt(2) * np.cos(np.pi * j[:, None] * grid), 1)
    return rng.standard_normal((n, 25)) / (j + 1) @ waves
