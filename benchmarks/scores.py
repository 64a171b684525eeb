"""`performance()` against the same fit's score in new data, on designs with ties, few events or
many parameters."""

import numpy as np
import pandas as pd
from common import arguments, grid, run, show
from scipy.special import expit, softmax
from sklearn.metrics import roc_auc_score

import bayesfd as bfd

NEW_ROWS = 5000
# The rows, the terms, and the log odds.
DESIGNS = {
    "one factor": (300, "f", lambda d: 0.7 * d["f"] - 0.5),
    "a null factor": (300, "f", lambda d: 0 * d["z"]),
    "a null number": (100, "z", lambda d: 0 * d["z"]),
    "a strong and a null factor": (200, "f + g", lambda d: 2 * d["f"] - 1),
    "about 8 events": (200, "z", lambda d: d["z"] - 3.6),
    "nearly separated": (40, "z", lambda d: 6 * d["z"]),
    "30 null levels": (150, "level", lambda d: 0 * d["z"]),
    "null curves": (80, "lf(x)", lambda d: 0 * d["z"]),
    "curves": (80, "lf(x)", lambda d: 3 * d["x"][:, :10].mean(axis=1)),
}
WAVES = np.cos(np.pi * np.arange(8)[:, None] * np.linspace(0, 1, 30)) / np.arange(1, 9)[:, None]


def draw(rng, count, design, kind):
    data = dict(zip("fg", rng.integers(0, 2, (2, count))), z=rng.normal(size=count))
    data |= {"x": rng.normal(size=(count, 8)) @ WAVES / 2}
    data["level"] = rng.permutation(np.arange(count) % 30).astype(str)
    eta = DESIGNS[design][2](data)
    if kind == "loo_auc":
        return data | {"y": rng.random(count) < expit(eta)}
    if kind == "loo_accuracy":
        passed = softmax(np.outer(eta, [0, 0.5, 1]), axis=1).cumsum(axis=1) < rng.random((count, 1))
        return data | {"y": passed.sum(axis=1)}
    time = rng.exponential(np.exp(-eta))
    return data | {"y": np.minimum(time, 1), "died": time < 1}


def in_new_data(fit, new, kind):
    y, predicted = new["y"], fit.predict(new)["estimate"].to_numpy()
    if kind == "loo_auc":
        return roc_auc_score(y, predicted.round(12))
    if kind == "loo_accuracy":
        return (predicted.argmax(axis=1) == y).mean()
    known = (y[:, None] < y)[new["died"]]
    risk = fit.predict(new, "link")["estimate"].to_numpy().round(12)
    return (1 + np.sign(risk[new["died"], None] - risk)[known].mean()) / 2


def one(kind, design, replicate):
    rng, (count, terms, _) = np.random.default_rng(replicate), DESIGNS[design]
    data = draw(rng, count, design, kind)
    while min(pd.Series(data.get("died", data["y"])).value_counts()) < 3:
        data = draw(rng, count, design, kind)
    left, family = {
        "loo_auc": ("y", "bernoulli"),
        "loo_accuracy": ("y", "categorical"),
        "loo_concordance": ("y | event(died)", "cox"),
    }[kind]
    fit = bfd.FGAM(f"{left} ~ {terms}", data, family).fit("map", 200, 1, replicate)
    estimate, lower, upper = fit.performance().loc[kind]
    truth = in_new_data(fit, draw(rng, NEW_ROWS, design, kind), kind)
    return [{"truth": truth, "error": estimate - truth, "covered": lower <= truth <= upper}]


if __name__ == "__main__":
    args = arguments(__doc__, 100, ("loo_auc", "loo_concordance", "loo_accuracy"))
    cases = grid(kind=args.parts, design=DESIGNS, replicate=range(args.replicates))
    cases = [c for c in cases if c["kind"] == "loo_auc" or c["design"] in list(DESIGNS)[:4]]
    found = run(one, cases, args.workers).groupby(["kind", "design"], sort=False)
    columns = {"bias": ("error", "mean"), "sd": ("error", "std"), "least": ("error", "min")}
    show("Scores", found.agg(truth=("truth", "mean"), **columns, covered=("covered", "mean")))
