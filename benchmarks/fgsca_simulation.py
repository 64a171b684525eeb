"""The functional GSCA paper's 27 conditions (section 4.1), and its random starts (4.2)."""

import numpy as np
from common import arguments, grid, run, short_run, show

import bayesfd as bfd

T = np.linspace(0, 1, 100)


def congruence(a, b):
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))


def recovery(fit, truth):
    paths = {}
    for quantity in fit._posterior.quantities:
        paths |= dict(zip(quantity.labels, quantity.values.T)) if quantity.name == "path" else {}
    scores, row = fit.scores()["estimate"], {}
    for name, loading in truth["loadings"].items():
        row[f"loading {name}"] = congruence(
            fit.band(f"loading[{name}]", at=T)["estimate"].values, loading(T)
        )
        row[f"scores {name}"] = congruence(scores[name].to_numpy(), truth["scores"][name])
    errors = [
        (fit._posterior.estimate(paths[name]) - value) ** 2
        for name, value in truth["paths"].items()
    ]
    tails = [(paths[name][1:] < value).mean() for name, value in truth["paths"].items()]
    return row | {
        "path MSE": np.mean(errors),
        "coverage": np.mean([0.025 <= tail <= 0.975 for tail in tails]),
    }


def one(n, points, noise, replicate):
    data, truth = bfd.simulate.fgsca(
        n, points, noise, random_seed=[n, points, int(10 * noise), replicate]
    )
    composite = bfd.FGSCA(truth["spec"], data, k=23, penalty="curvature")
    optima = composite._description.optima().value * n
    latent = short_run(
        bfd.FGSCA(truth["spec"], data, "latent", k=10), 300, replicate, tune=150, target_accept=0.85
    )
    return [
        {
            "form": "composite",
            "one optimum": np.ptp(optima) < 1e-5,
            **recovery(composite.fit("map", 200, 1, 0), truth),
        },
        {"form": "latent", **recovery(latent, truth)},
    ]


if __name__ == "__main__":
    args = arguments(__doc__, 12)
    cases = grid(
        n=(25, 50, 100), points=(10, 25, 50), noise=(0.5, 1, 2), replicate=range(args.replicates)
    )
    table = run(one, cases, args.workers).drop(columns="replicate").astype({"one optimum": float})
    groups = table.groupby(["form", "n", "points", "noise"])
    cells = groups.mean()
    show("Means by condition", cells, 2)
    show("Over all conditions", cells.groupby("form").agg(["min", "mean"]).T, 4)
    show("The largest standard error of a condition's mean", groups.sem().groupby("form").max().T)
