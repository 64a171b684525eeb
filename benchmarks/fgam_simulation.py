"""The FGAM paper's section 4: coverage of bands, the linearity test, and test error beside mgcv."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, arguments, grid, run, short_run, show

import bayesfd as bfd
from bayesfd._splines.basis import Basis

TRAIN = 67


def coverage(surface, n, snr, replicate):
    seed = [n, snr, replicate, surface == "hill"]
    data, truth = bfd.simulate.fgam(n, surface, snr, harmonics=500, random_seed=seed)
    x, t = data["x"].values, data["x"].grid
    at = {"x": np.linspace(x.min(), x.max(), 25), "t": np.linspace(0, 1, 25)}
    # The truth under our constraint: less the spline fit of its mean over the curves at each t.
    basis = Basis("bspline", 0, 1, 9)
    level = np.linalg.lstsq(basis(t), truth["surface"](x, t).mean(axis=0))[0]
    target = truth["surface"](at["x"][:, None], at["t"]) - basis(at["t"]) @ level
    model, rows = bfd.FGAM("y ~ af(x, k=(9, 9))", data), []
    fits = {
        "sample": short_run(model, 500, replicate),
        "map": model.fit("map", 500, 1, replicate),
    }
    rejects = fits["map"].test("x", null="linear").reject
    for method, fit in fits.items():
        inside = {}
        for kind in ("pointwise", "simultaneous"):
            band = fit.band("x", kind=kind, at=at)
            held = (band["lower"].values <= target) & (target <= band["upper"].values)
            inside[kind] = held[band["supported"].values]
        shares = {
            "pointwise": inside["pointwise"].mean(),
            "simultaneous": inside["simultaneous"].all(),
        }
        rows.append({"method": method, "rejects_linear": rejects, **shares})
    return rows


def split(surface, harmonics, snr, replicate):
    seed = [harmonics, snr, replicate, surface == "hill"]
    data, _ = bfd.simulate.fgam(100, surface, snr, harmonics=harmonics, random_seed=seed)
    return [
        {name: values[rows] for name, values in data.items()}
        for rows in (slice(TRAIN), slice(TRAIN, None))
    ]


def rmse(predicted, test):
    return float(np.sqrt(np.mean((np.asarray(predicted) - test["y"]) ** 2)))


def errors(surface, harmonics, snr, replicates):
    rows, tables = [], []
    for replicate in range(replicates):
        train, test = split(surface, harmonics, snr, replicate)
        model = bfd.FGAM("y ~ af(x, k=(6, 7))", train)
        fits = {
            "sample": short_run(model, 400, replicate),
            "map": model.fit("map", 10, 1, replicate),
        }
        rows.append({name: rmse(fit.predict(test)["estimate"], test) for name, fit in fits.items()})
        tables += [np.column_stack([part["y"], part["x"].values]) for part in (train, test)]
    with tempfile.TemporaryDirectory() as folder:
        np.vstack(tables).tofile(Path(folder) / "data")
        command = ["Rscript", HERE / "mgcv_simulation.R", Path(folder) / "data", str(replicates)]
        theirs = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    return [row | {"mgcv": float(value)} for row, value in zip(rows, theirs, strict=True)]


if __name__ == "__main__":
    args, surfaces = arguments(__doc__, 200, ("coverage", "errors")), ("linear", "hill")
    if "coverage" in args.parts:
        cases = grid(surface=surfaces, n=(100, 500), snr=(2, 4), replicate=range(args.replicates))
        table = run(coverage, cases, args.workers).drop(columns="replicate")
        show(
            "Coverage of 95% bands",
            table.groupby(["surface", "n", "snr", "method"]).mean().unstack(),
        )
    if "errors" in args.parts:
        cases = grid(
            surface=surfaces, harmonics=(5, 500), snr=(1, 2, 4, 8), replicates=[args.replicates]
        )
        table = run(errors, cases, args.workers).groupby(["surface", "harmonics", "snr"]).median()
        ratios = table[["sample", "map"]].div(table["mgcv"], axis=0).add_suffix(" / mgcv")
        show("Median test RMSE", table.drop(columns="replicates").join(ratios), 4)
