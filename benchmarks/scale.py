"""Time and memory for curves of 1,440 points, and for many groups. A process for each case."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from common import arguments, show
from scipy import special

import bayesfd as bfd

CASES = [
    ("lf(x)", "gaussian", "sample"),
    ("af(x)", "gaussian", "sample"),
    ("af(x)", "bernoulli", "map"),
    ("af(x, transform='ecdf')", "negative_binomial", "map"),
    ("af(x, derivative=1)", "student_t", "map"),
    ("lf(x) + (1 | id)", "gaussian", "sample"),
]


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(n, term, family, method):
    warnings.simplefilter("ignore")
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 1440)
    scores, ids = rng.normal(size=(n, 12)), np.arange(n) % (n // 20)
    x = scores @ (np.cos(np.pi * np.arange(12)[:, None] * t) / np.arange(1, 13)[:, None])
    eta = 0.5 * scores[:, 1] - 0.3 * scores[:, 3] + 0.3 * rng.normal(size=n)[ids]
    y = {
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "negative_binomial": rng.negative_binomial(5, 5 / (5 + np.exp(eta))),
        "student_t": eta + rng.standard_t(4, n),
    }.get(family, eta + rng.normal(size=n))
    data, before, start = {"y": y, "x": x, "id": ids}, peak_gb(), time.perf_counter()
    fit = bfd.FGAM(f"y ~ {term}", data, family).fit(method, random_seed=1)
    figures = {"fit, s": time.perf_counter() - start, "GB above input": peak_gb() - before}
    if (term, method) == ("lf(x)", "sample"):
        for name, job in (("predict", lambda: fit.predict(data)), ("LOO", fit.loo)):
            start = time.perf_counter()
            job()
            figures[f"{name}, s"] = time.perf_counter() - start
        figures["GB with both"] = peak_gb() - before
    return figures | {"trusted": fit.diagnose(loo=False).ok}


if __name__ == "__main__":
    arguments(__doc__, 1)
    rows = {}
    for case in CASES:
        for n in (10_000, 100_000):
            with ProcessPoolExecutor(1) as pool:
                rows[*case, n] = pool.submit(measure, n, *case).result()
    show("Scale", pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows)), 2)
