"""The single-index paper's section 5.1: coverage, convergence, components and the test."""

import numpy as np
import pandas as pd
from common import arguments, grid, run, show

import bayesfd as bfd

FORMULA, INDEX = "y ~ z1 + z2 + z3", ["z1", "z2"]
NAMES = [
    "alpha1[1]",
    "alpha1[2]",
    "alpha2[1]",
    "alpha2[2]",
    "theta[z1]",
    "theta[z2]",
    "Intercept",
    "z1",
    "z2",
    "z3",
]


def model(data, curves="x", **options):
    return bfd.SingleIndex(FORMULA, data, curves, INDEX, family="bernoulli", **options)


def estimation(replicate):
    data, truth = bfd.simulate.single_index(random_seed=replicate)
    values = pd.Series(
        np.concatenate([truth[name] for name in ("alpha1", "alpha2", "theta", "beta")]), NAMES
    )
    fit = model(data).fit(random_seed=replicate)
    known = data | {"xi1": truth["scores"][:, 0], "xi2": truth["scores"][:, 1]}
    reduced = bfd.FGAM(f"{FORMULA} + fpc(x, n=2)", data, "bernoulli").fit("map").summary()
    summaries = {
        "default": fit.summary(),
        "plug-in, map": model(data, n_components=2, plug_in=True).fit("map").summary(),
        "true scores, map": model(known, ["xi1", "xi2"]).fit("map").summary(),
        "no interaction": reduced.rename({"fpc[x, 1]": "alpha1[1]", "fpc[x, 2]": "alpha1[2]"}),
    }
    converged = fit._posterior.convergence["r_hat"].max() <= 1.05
    rows = [
        {
            "two components": fit.model.n_components == 2,
            "R-hat at most 1.05": converged,
            "bad without a warning": not converged and fit.diagnose(loo=False).ok,
            "any warning": not fit.diagnose(loo=False).ok,
            "power": fit.test("link").reject,
        }
    ]
    for name, summary in summaries.items():
        for parameter in summary.index.intersection(NAMES):
            row, value = summary.loc[parameter], values[parameter]
            covers = float(row["lower"] <= value <= row["upper"])
            rows.append(
                {
                    "fit": name,
                    "parameter": parameter,
                    "error": row["estimate"] - value,
                    "covers": covers,
                }
            )
    return rows


def null(replicate):
    data, _ = bfd.simulate.single_index(interaction=0, random_seed=[1, replicate])
    # The test fits the model without interaction, so it is the same with plugged-in scores.
    return [{"rejects": model(data, plug_in=True).fit("map", 10, 1).test("link").reject}]


def by_loo(replicate):
    data, _ = bfd.simulate.single_index(random_seed=replicate)
    return [
        {"two components by LOO": model(data, n_components="loo", plug_in=True).n_components == 2}
    ]


if __name__ == "__main__":
    args = arguments(__doc__, 100, ("estimation", "null", "loo"))
    cases = grid(replicate=range(args.replicates))
    if "estimation" in args.parts:
        table = run(estimation, cases, args.workers)
        flags = table.drop(columns=["replicate", "fit", "parameter", "error", "covers"]).dropna()
        show("Shares of the data sets", flags.astype(float).mean())
        show(
            "Coverage of 95% intervals", table.pivot_table("covers", "parameter", "fit").loc[NAMES]
        )
        show("Bias", table.pivot_table("error", "parameter", "fit").loc[NAMES])
        variance = table.pivot_table("error", "parameter", "fit", aggfunc="var").loc[NAMES]
        show(
            "Variance inflation over true scores",
            variance["plug-in, map"] / variance["true scores, map"],
        )
    if "null" in args.parts:
        doubled = grid(replicate=range(2 * args.replicates))
        show("With no interaction", run(null, doubled, args.workers)[["rejects"]].mean())
    if "loo" in args.parts:
        show(
            "Shares of the data sets",
            run(by_loo, cases[::5], args.workers).drop(columns="replicate").mean(),
        )
