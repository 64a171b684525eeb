"""Functional GSCA across two groups: coverage of paths, differences and bands; the test's size.

The path a->c is 0.6 in one group and 0.2 in the other, and b->c is 0.3 in both. A composite's truth
is its own value in a very large sample. In the design "alike", only the means differ.
"""

from functools import cache

import numpy as np
import pandas as pd
from common import arguments, grid, run, short_run, show

import bayesfd as bfd

T = np.linspace(0, 1, 15)
LOADINGS = np.sin(np.pi * T) + 0.3, np.sin(np.pi * T) + 0.3 + 0.6 * np.cos(2 * np.pi * T)
COLUMNS = "a =~ a1 + a2 + a3; b =~ b1 + b2 + b3; c =~ c1 + c2 + c3; c ~ a + b"
CURVES = "a =~ a1 + a2 + a3; b =~ b1 + b2 + b3; c =~ x; c ~ a + b"
PATHS = {"a->c": (0.6, 0.2), "b->c": (0.3, 0.3)}
DESIGNS = {
    "columns": (COLUMNS, (100, 100), None),
    "curves": (CURVES, (60, 60), None),
    "held": (COLUMNS, (60, 100), ["b->c", "loadings"]),
    "alike": (CURVES, (40, 120), None),
    "skewed": (COLUMNS, (30, 120), None),
}


def simulate(design, sizes, rng):
    def noise(*shape):
        return (
            rng.gamma(2, 0.5**0.5, shape) - 2**0.5 if design == "skewed" else rng.normal(size=shape)
        )

    frames = []
    for g, n in enumerate(sizes):
        like = 0 if design == "alike" else g
        r = (0.1, 0.4)[like]
        (a, b, e), p, q = noise(3, n), PATHS["a->c"][like], PATHS["b->c"][like]
        b = r * a + np.sqrt(1 - r**2) * b
        c = p * a + q * b + np.sqrt(1 - p**2 - q**2 - 2 * p * q * r) * e
        columns = {
            f"{name}{j + 1}": g + loading * score + np.sqrt(1 - loading**2) * noise(n)
            for name, score in zip("abc", (a, b, c))
            for j, loading in enumerate((0.8, 0.7, 0.7))
        }
        x = g * T + np.outer(c, LOADINGS[like]) + 0.7 * noise(n, len(T))
        frames.append(pd.DataFrame(columns | {f"x_{t:.6f}": v for t, v in zip(T, x.T)} | {"g": g}))
    return pd.concat(frames, ignore_index=True)


def model(form, design, data, **options):
    spec, _, equal = DESIGNS[design]
    return bfd.FGSCA(spec, data, form, group="g", equal=equal, k=8, **options)


@cache
def truth(form, design):
    """By path, its value in each group; and the difference between the loading functions."""
    if form == "latent" and design == "alike":
        return {name: (values[0], values[0]) for name, values in PATHS.items()}, 0 * T
    if form == "latent":
        return PATHS, LOADINGS[1] - LOADINGS[0]
    data = simulate(design, 1000 * np.array(DESIGNS[design][1]), np.random.default_rng(0))
    fit = model(form, design, data, smoothing=1e-6).fit("map", 4, 1, 0)
    values = dict(zip(fit._posterior.quantities[0].labels, fit._posterior.quantities[0].values[0]))
    paths = {name: [values[f"{name}, {g}"] for g in (0, 1)] for name in PATHS}
    if design != "curves":
        return paths, 0 * T
    return paths, fit.band("loading_difference[c, 1 - 0]", at=T)["estimate"].values


def one(form, design, replicate):
    rng = np.random.default_rng([list(DESIGNS).index(design), replicate])
    built = model(form, design, simulate(design, DESIGNS[design][1], rng))
    fit = short_run(built, 400, replicate, tune=150, target_accept=0.85)
    paths, function = truth(form, design)

    def covers(row, value):
        lower, upper = np.quantile(fit.draws(row), [0.025, 0.975])
        return lower <= value <= upper

    free = [name for name in paths if name not in (DESIGNS[design][2] or [])]
    row = {
        "paths": np.mean([covers(f"path[{n}, {g}]", paths[n][g]) for n in paths for g in (0, 1)]),
        "differences": np.mean(
            [covers(f"path_difference[{n}, 1 - 0]", paths[n][1] - paths[n][0]) for n in free]
        ),
    }
    row |= {f"{name} found unequal": float(fit.test(name, "equal").reject) for name in free}
    for kind in ("pointwise", "simultaneous") if DESIGNS[design][0] == CURVES else ():
        band = fit.band("loading_difference[c, 1 - 0]", kind=kind, at=T)
        inside = (band["lower"].values <= function) & (function <= band["upper"].values)
        row[kind] = inside.mean() if kind == "pointwise" else float(inside.all())
    if design == "alike":
        row["weights found unequal"] = float(len(fit.regions("weight_difference[c, 1 - 0]")) > 0)
    return [row]


if __name__ == "__main__":
    args = arguments(__doc__, 100, ("composite", "latent"))
    for form in args.parts:
        for design in DESIGNS:
            cases = grid(form=[form], design=[design], replicate=range(args.replicates))
            table = run(one, cases, args.workers).drop(columns="replicate")
            show(f"{args.replicates} data sets", table.groupby(["form", "design"]).mean())
