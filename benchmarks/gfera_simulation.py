"""The GFERA paper's Tables 1 and 2, beside its figures and its two-step baseline."""

import numpy as np
import pandas as pd
from common import arguments, grid, run, short_run, show

import bayesfd as bfd

SIZES = (50, 100, 200, 500)
# The paper's mean squared errors of (a1, a2), for GFERA and then for two steps.
PAPER = {
    "gaussian": [
        (0.0133, 0.0169, 0.0625, 0.0182),
        (0.0069, 0.0063, 0.1697, 0.0417),
        (0.0024, 0.0038, 0.0406, 0.2403),
        (0.0012, 0.0011, 0.0617, 0.3666),
    ],
    "bernoulli": [
        (0.2432, 0.1655, 0.1771, 0.3821),
        (0.1140, 0.1330, 0.1909, 0.2277),
        (0.0482, 0.0435, 0.0670, 0.2929),
        (0.0125, 0.0159, 0.1421, 0.5109),
    ],
}
NUTS_EVERY = 5


def loading_rows(method, fit, truth):
    """A component's sign is arbitrary, so it is matched to that of the true scores."""
    summary, scores = fit.summary(), fit.scores()["estimate"]
    for number, (name, value) in enumerate(truth["loadings"].items(), 1):
        sign, row = np.sign(scores[name] @ truth["scores"][name]), summary.loc[f"loading[{name}]"]
        yield {
            "method": method,
            "loading": f"a{number}",
            "mse": (sign * row["estimate"] - value) ** 2,
            "covers": row["lower"] <= sign * value <= row["upper"],
            "default_sign_right": sign > 0,
        }


def two_step_rows(data, family, truth):
    first = {name: bfd.FPCA(data[name], 1, k=10).scores[:, 0] for name in truth["loadings"]}
    first = {name: s / s.std() * np.sign(s @ truth["scores"][name]) for name, s in first.items()}
    summary = bfd.FGAM("y ~ x1 + x2", {"y": data["y"], **first}, family).fit("map", 10, 1).summary()
    for number, (name, value) in enumerate(truth["loadings"].items(), 1):
        yield {
            "method": "two-step",
            "loading": f"a{number}",
            "mse": (summary["estimate"][name] - value) ** 2,
        }


def one(family, n, replicate):
    seed = [n, replicate, family == "gaussian"]
    data, truth = bfd.simulate.gfera(n, family, random_seed=seed)
    model = bfd.GFERA("y ~ x1 + x2", data, family, k=10)
    rows = [
        *loading_rows("map", model.fit("map", 1000, 1, replicate), truth),
        *two_step_rows(data, family, truth),
    ]
    if replicate % NUTS_EVERY == 0:
        rows += [row | {"method": "map, subset"} for row in rows[:2]]
        rows += loading_rows("NUTS, subset", short_run(model, 1000, replicate), truth)
    noise = bfd.simulate.gfera(n, family, loadings=(0.7, 0), random_seed=seed)[0]
    evidence = bfd.GFERA("y ~ x1 + x2", noise, family, k=10).fit("map", 10, 1).test("x2")
    return [*rows, {"method": "noise", "matters": evidence.reject}]


if __name__ == "__main__":
    args = arguments(__doc__, 200)
    table = run(one, grid(family=PAPER, n=SIZES, replicate=range(args.replicates)), args.workers)
    for family, rows in table.groupby("family"):
        mse = rows.pivot_table("mse", "n", ["method", "loading"])
        columns = pd.MultiIndex.from_product([["paper", "paper's two-step"], ["a1", "a2"]])
        mse = mse.join(pd.DataFrame(PAPER[family], SIZES, columns))
        mse.loc["mean"] = mse.mean()
        show(f"{family}: MSE of the loadings", mse, 4)
        shares = rows.astype({"covers": float, "default_sign_right": float, "matters": float})
        shares = shares.pivot_table(["covers", "default_sign_right", "matters"], "n", "method")
        shares.loc["mean"] = shares.mean()
        show(f"{family}: coverage of 95% intervals, and how often noise is said to matter", shares)
