"""Coverage, test size and false alarms of the beta, quasi, ordinal and categorical families, and of
censored responses, in each regression method."""

import numpy as np
from common import arguments, grid, run, short_run, show
from scipy import special

import bayesfd as bfd

T = np.linspace(0, 1, 50)
WAVES = np.sqrt(2) * np.cos(np.pi * np.arange(20)[:, None] * T)
BETA, SLOPE, ROWS = 1.5 * np.sin(2 * np.pi * T), 0.5, 250
SECOND = -0.6  # the third level's log odds, as a multiple of the second's
CUTS = {"ordinal": [-1, 0.2, 1.5], "ordinal, 10 levels": np.linspace(-3.5, 3.5, 9)}
CASES = (
    "quasi_poisson",
    "quasi_poisson, sparse",
    "quasi_binomial",
    "beta",
    *CUTS,
    "categorical",
    "gaussian, 40% censored",
)


def respond(case, eta, rng):
    """The formula's left side, the response, and the truth of the family's own parameters."""
    if case.startswith("quasi_poisson"):  # sums of clumps, which no negative binomial gives
        mean = np.exp(eta + (-1 if "sparse" in case else 1.5))
        clumps = rng.poisson(mean / 2)
        return "y", clumps + rng.poisson(clumps), {"phi": 2.5}
    p = special.expit(eta)
    if case == "quasi_binomial":
        return "y | trials(12)", rng.binomial(12, rng.beta(4.5 * p, 4.5 * (1 - p))), {"phi": 3}
    if case == "beta":
        return "y", rng.beta(10 * p, 10 * (1 - p)).clip(1e-12, 1 - 1e-12), {"phi": 10}
    if case in CUTS:
        y = np.digitize(eta + rng.logistic(size=ROWS), CUTS[case])
        return "y", y, {f"threshold[{j}|{j + 1}]": cut for j, cut in enumerate(CUTS[case])}
    if case == "categorical":
        logits = np.outer(eta, [0, 1, SECOND]) + rng.gumbel(size=(ROWS, 3))
        return "y", logits.argmax(axis=1), {}
    return "y | cens(lower=-0.3)", eta + rng.normal(size=ROWS), {"sigma": 1}


def one(case, model, method, replicate):
    rng = np.random.default_rng([replicate, CASES.index(case)])
    x, other = rng.normal(size=(2, ROWS, 20)) / np.arange(1, 21) @ WAVES
    x, (z, null, u) = x - x.mean(axis=0), rng.normal(size=(3, ROWS))
    score = np.trapezoid(x * BETA, T)
    data = {"x": bfd.Curves(x, T), "w": bfd.Curves(other, T), "z": z, "null": null + z / 2, "u": u}
    eta, family = score + SLOPE * z, case.split(",")[0]
    if model == "SingleIndex":
        data["a"], data["b"] = (features := rng.normal(size=(2, ROWS)))
        link = 0.9 * np.tanh((z + u) / 2**0.5)
        eta = SLOPE * z + (link - link.mean() + 0.4) * (features[0] - features[0].mean())
    left, data["y"], truth = respond(case, eta, rng)
    if model == "FGAM":
        built = bfd.FGAM(f"{left} ~ z + null + lf(x) + lf(w)", data, family)
        functions = {"x": BETA}
    elif model == "GFERA":
        built, size = (
            bfd.GFERA(f"{left} ~ z + null + x + w", data, family, orient={"x": 0.25}),
            score.std(),
        )
        functions = {"weight[x]": BETA / size}
        truth |= {"loading[x, 1]" if family == "categorical" else "loading[x]": size}
    else:
        built = bfd.SingleIndex(f"{left} ~ z + null", data, ["a", "b"], ["z", "u"], family=family)
        functions, truth = {}, truth | {"theta[u]": 0.5**0.5}
    fit = (
        built.fit("map", 500, 2, replicate) if method == "map" else short_run(built, 500, replicate)
    )
    slopes = {"z[1]": SLOPE, "z[2]": SECOND * SLOPE} if family == "categorical" else {"z": SLOPE}
    if family == "categorical" and model == "FGAM":
        functions = {"x[1]": BETA, "x[2]": SECOND * BETA}
    table, bands = fit.summary(), {name: fit.band(name) for name in functions}

    def covered(values):
        rows = [name for name in values if name in table.index]
        return np.mean([table.lower[n] <= values[n] <= table.upper[n] for n in rows] or np.nan)

    inside = [(bands[n]["lower"] <= f) & (f <= bands[n]["upper"]) for n, f in functions.items()]
    return [
        {
            "slope": covered(slopes),
            "function": np.mean(inside or np.nan),
            "others": covered(truth),
            "size, covariate": fit.test("null").reject,
            "size, curve": np.nan if model == "SingleIndex" else fit.test("w").reject,
            "alarms": any(finding.problem for finding in built._description.omissions),
        }
    ]


if __name__ == "__main__":
    args = arguments(__doc__, 200, ("FGAM", "GFERA", "SingleIndex", "NUTS"))
    for part in args.parts:
        model, method = ("FGAM", "sample") if part == "NUTS" else (part, "map")
        cases = grid(case=CASES, model=[model], method=[method], replicate=range(args.replicates))
        table = run(one, cases, args.workers).drop(columns=["replicate", "model", "method"])
        show(part, table.groupby("case", sort=False).mean().astype(float))
