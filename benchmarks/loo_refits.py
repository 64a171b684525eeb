"""LOO beside brute force: a wholly new model, knots and all, sampled without each row."""

import numpy as np
from common import arguments, first_visits, grid, run, short_run, show
from scipy import special, stats

import bayesfd as bfd
from bayesfd._data.table import Table

TASKS = {
    "DTI status, linear": ("case ~ lf(cca)", "bernoulli", first_visits),
    "Tecator surface": (
        "fat ~ af(absorbance, derivative=2, k=(8, 12))",
        "gaussian",
        lambda: bfd.datasets.tecator()[:172],
    ),
}


def refit(task, row):
    formula, family, read = TASKS[task]
    data = read()
    fit = short_run(bfd.FGAM(formula, data.drop(data.index[row]), family), 1000, row)
    forecast = fit._description.forecast(
        fit._posterior.draws, Table(data[row : row + 1], training=False)
    )
    mean, y = (
        forecast.block(slice(None), "mean", None)[1:, 0, 0],
        data[formula.split()[0]].iloc[row],
    )
    if family == "bernoulli":
        densities = stats.bernoulli.logpmf(y, mean)
    else:
        densities = stats.norm.logpdf(y, mean, fit.draws("sigma").values.ravel())
    return [{"elpd": special.logsumexp(densities) - np.log(len(mean))}]


if __name__ == "__main__":
    args = arguments(__doc__, 1, tuple(TASKS))
    for task in args.parts:
        formula, family, read = TASKS[task]
        model = bfd.FGAM(formula, read(), family)
        results = {method: model.fit(method, random_seed=1).loo() for method in ("sample", "map")}
        table = run(refit, grid(task=[task], row=range(len(read()))), args.workers)[["elpd"]].sum()
        for method, result in results.items():
            table[method], table[f"{method}, se"] = result.elpd, result.se
        show(task, table.rename({"elpd": "refits"}), 2)
