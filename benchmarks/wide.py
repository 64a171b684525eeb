"""Sampling models of 1,000 coefficients, on 2,000 rows. Keep the machine otherwise idle."""

import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, show
from scipy import special

import bayesfd as bfd

ROWS, T = 2000, np.linspace(0, 1, 100)
FORMULAS = {
    "one surface": "y ~ af(x0, k=(32, 33))",
    "five surfaces": "y ~ " + " + ".join(f"af(x{j}, k=(14, 16))" for j in range(5)),
}


def measure(formula, family):
    rng, harmonics = np.random.default_rng(0), np.arange(1, 41)[:, None]
    waves = np.cos(np.pi * harmonics * T) / harmonics
    data = {f"x{j}": rng.normal(size=(ROWS, 40)) @ waves for j in range(5)}
    eta = sum(np.sin(data[f"x{j}"] + 5 * T).mean(axis=1) for j in range(2))
    eta = 1.5 * (eta - eta.mean()) / eta.std()
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    start = time.perf_counter()
    fit = bfd.FGAM(formula, data | {"y": y}, family).fit(random_seed=1)
    seconds, checked = time.perf_counter() - start, fit._posterior.convergence
    return {
        "coefficients": fit._description.prior.size,
        "s": seconds,
        "R-hat": checked["r_hat"].max(),
        "ESS": checked["ess_bulk"].min(),
        "problems": " ".join(f.check for f in fit.diagnose(loo=False).problems),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in arguments(__doc__, 1, tuple(FORMULAS)).parts:
        for family in ("gaussian", "bernoulli"):
            show(f"{name}, {family}", pd.DataFrame([measure(FORMULAS[name], family)]))
