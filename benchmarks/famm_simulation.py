"""FAMM's bands for a slope, beside two-stage t intervals and, if it is installed, spm1d."""

import importlib.util

import numpy as np
from common import arguments, grid, run, show
from scipy import stats

import bayesfd as bfd

T = np.linspace(0, 1, 50)
EFFECTS = {
    "smooth": np.where(T < 0.6, np.sin(np.pi * T / 0.6) ** 2, 0),
    "sharp": np.where(T < 0.6, 1.5 * np.exp(-(((T - 0.3) / 0.03) ** 2) / 2), 0),
}
IS_NULL = T > 0.65
# The errors' correlation between neighbours, whether their sd changes, and the random slopes' kind.
DESIGNS = {
    "white": (0.0, False, "waves"),
    "AR 0.6": (0.6, False, "smooth"),
    "AR 0.9, rising sd": (0.9, True, "smooth"),
    "own amplitude": (0.9, True, "amplitude"),
}


def autocorrelated(rng, count, correlation, points=T):
    values = rng.standard_normal((count, len(points)))
    for j in range(1, len(points)):
        values[:, j] = correlation * values[:, j - 1] + np.sqrt(1 - correlation**2) * values[:, j]
    return values


def random_curves(rng, count, kind, effect):
    if kind == "waves":
        return rng.standard_normal((count, 2)) @ [np.sin(2 * np.pi * T), np.cos(2 * np.pi * T)]
    root = np.linalg.cholesky(np.exp(-(((T - T[:, None]) / 0.15) ** 2) / 2) + 1e-8 * np.eye(len(T)))
    smooth = rng.standard_normal((count, len(T))) @ root.T
    return smooth if kind == "smooth" else 0.4 * smooth + rng.standard_normal((count, 1)) * effect


def scored(band, wide, truth):
    covers = (band[0] <= truth) & (truth <= band[1])
    return {
        "pointwise": covers.mean(),
        "simultaneous": ((wide[0] <= truth) & (truth <= wide[1])).all(),
        "width": np.mean(band[1] - band[0]),
    }


def bands(fit, name, at):
    found = (fit.band(name, kind=kind, at=at) for kind in ("pointwise", "simultaneous"))
    return [(band["lower"].values, band["upper"].values) for band in found]


def fitted(subjects, design, effect, replicate, method):
    rng = np.random.default_rng([replicate, subjects, list(DESIGNS).index(design)])
    (correlation, is_rising, kind), truth = DESIGNS[design], EFFECTS[effect]
    ids = np.repeat(np.arange(subjects), rng.integers(5, 21, subjects))
    z, levels, slopes = (
        rng.standard_normal(len(ids)),
        *(random_curves(rng, subjects, kind, truth) for _ in "ab"),
    )
    y = np.cos(2 * np.pi * T) + 0.7 * levels[ids] + (truth + 0.4 * slopes[ids]) * z[:, None]
    y += autocorrelated(rng, len(ids), correlation) * (0.5 + 1.5 * T if is_rising else 1)
    fit = bfd.FAMM("y ~ z + (1 + z | id)", {"y": bfd.Curves(y, T), "z": z, "id": ids}).fit(
        method, 250, random_seed=0
    )
    return fit, y, z, ids


def spreads(subjects, design, replicate):
    fit = fitted(subjects, design, "smooth", replicate, "map")[0]
    sigma = 0.5 + 1.5 * T if DESIGNS[design][1] else 1
    truths = {
        "sigma": sigma,
        "sd[id]": 0.7,
        "sd[id, z]": 0.4,
        "share[id]": 1 / (1 + sigma**2 / 0.65),
    }
    return [{k: scored(*bands(fit, k, T), truth)["pointwise"] for k, truth in truths.items()}]


def mixed(subjects, design, effect, replicate, method):
    (fit, y, z, ids), truth = fitted(subjects, design, effect, replicate, method), EFFECTS[effect]
    band, wide = bands(fit, "z", T)
    own = np.array([np.polyfit(z[ids == j], y[ids == j], 1)[0] for j in range(subjects)])
    errors = own.std(axis=0, ddof=1) / np.sqrt(subjects)
    row = scored(band, wide, truth) | {
        "false regions": ((wide[0] > 0) | (wide[1] < 0))[IS_NULL].any()
    }
    row["width"] /= (2 * stats.t(subjects - 1).ppf(0.975) * errors).mean()
    row["intercept"] = scored(*bands(fit, "Intercept", T), np.cos(2 * np.pi * T))["pointwise"]
    if importlib.util.find_spec("spm1d"):
        import spm1d

        half = spm1d.stats.ttest(own).inference(0.05, two_tailed=True).zstar * errors
        row["spm1d"] = (np.abs(own.mean(axis=0) - truth) <= half).all()
        row["width over spm1d's"] = np.mean(wide[1] - wide[0]) / (2 * half).mean()
    return [row]


def pffr(correlation, rising, replicate):
    """refund's own design: 50 curves of 40 points, with a signal-to-noise ratio of 5."""
    rng, t = np.random.default_rng(replicate), np.linspace(0, 1, 40)
    x = rng.standard_normal(50)
    mean = np.sin(2 * np.pi * t) + np.outer(x, np.cos(2 * np.pi * t))
    errors = autocorrelated(rng, 50, correlation, t) * (0.5 + 1.5 * t if rising else 1)
    data = {"y": bfd.Curves(mean + errors * mean.std() / np.sqrt(5), t), "x": x}
    return [
        scored(
            *bands(bfd.FAMM("y ~ x", data).fit("map", 500, random_seed=0), "x", t),
            np.cos(2 * np.pi * t),
        )
    ]


def incomplete(kind, replicate):
    rng, truth = np.random.default_rng(replicate), EFFECTS["smooth"]
    ids, z = np.arange(120) // 8, rng.standard_normal(120)
    eta = (
        np.outer(z, truth)
        + 0.5 * random_curves(rng, 15, "smooth", truth)[ids]
        + 0.5 * np.cos(6 * T)
    )
    eta += 0.6 * random_curves(rng, 120, "smooth", truth)
    y, family = eta + 0.4 * rng.standard_normal(eta.shape), "gaussian"
    if kind == "gaps":
        starts = rng.integers(-15, 100, (120, 1))
        y[(starts <= np.arange(50)) & (np.arange(50) < starts + 20)] = np.nan
    elif kind == "six points":
        y[rng.random(y.shape).argsort(axis=1) >= 6] = np.nan
    else:
        family, y = kind, rng.poisson(np.exp(eta)) if kind == "poisson" else rng.logistic(eta) > 0
    data = {"y": bfd.Curves(y.astype(float), T), "z": z, "id": ids}
    fit = bfd.FAMM("y ~ z + (1 | id)", data, family).fit("map", 250, random_seed=0)
    row = scored(*bands(fit, "z", T), truth)
    row["intercept"] = scored(*bands(fit, "Intercept", T), 0.5 * np.cos(6 * T))["pointwise"]
    return [row | {"sd[id]": fit.summary().loc["sd[id]", "estimate"]}]


def means(table, by):
    return (
        table.drop(columns=["replicate", "method"], errors="ignore")
        .groupby(by, sort=False)
        .mean(numeric_only=True)
    )


if __name__ == "__main__":
    args = arguments(__doc__, 100, ("mixed", "sample", "spreads", "pffr", "incomplete"))
    every = range(args.replicates)
    for part, method, replicates in (("mixed", "map", every), ("sample", "sample", every[::10])):
        if part in args.parts:
            cases = grid(
                subjects=[4, 8, 20, 50],
                design=DESIGNS,
                effect=EFFECTS,
                replicate=replicates,
                method=[method],
            )
            table = run(mixed, cases, args.workers)
            show(f"By cell, {method}", means(table, ["subjects", "design", "effect"]), 2)
            show("By the number of subjects", means(table, "subjects"))
    if "spreads" in args.parts:
        cases = grid(subjects=[4, 8, 20], design=list(DESIGNS)[:3], replicate=every[::3])
        table = run(spreads, cases, args.workers)
        show("Pointwise coverage of the sds", means(table, ["subjects", "design"]), 2)
    if "pffr" in args.parts:
        table = run(
            pffr, grid(correlation=[0.6, 0.9], rising=[False, True], replicate=every), args.workers
        )
        show("pffr's design", means(table, ["correlation", "rising"]))
    if "incomplete" in args.parts:
        kinds = ["gaps", "six points", "bernoulli", "poisson"]
        show(
            "Incomplete and discrete curves",
            means(run(incomplete, grid(kind=kinds, replicate=every[::2]), args.workers), "kind"),
        )
