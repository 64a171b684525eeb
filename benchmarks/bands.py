"""Coverage of lf's bands for real shapes, on rough, smooth and low-rank curves, beside mgcv."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, arguments, grid, run, short_run, show
from scipy import special

import bayesfd as bfd

T = np.linspace(0, 1, 60)
WEIGHTS = np.r_[0.5, np.ones(58), 0.5] / 59


def peak(at, sd):
    return np.exp(-(((T - at) / sd) ** 2) / 2)


TRUTHS = {
    "line": 2 * T - 0.5,
    "decay": np.exp(-3 * T),
    "one cycle": np.sin(2 * np.pi * T),
    "two cycles": np.sin(4 * np.pi * T),
    "four cycles": np.sin(8 * np.pi * T),
    "chirp": np.sin(4 * np.pi * T**2),
    "bump": peak(0.3, 0.08),
    "peak": peak(0.4, 0.05),
    "narrow peak": peak(0.6, 0.025),
    "two peaks": peak(0.25, 0.05) - 0.7 * peak(0.7, 0.04),
    "local zeros": np.where(T > 0.5, -np.sin(2 * np.pi * T), 0),
    "box": 1.0 * ((T > 0.3) & (T < 0.6)),
}
GENTLE = ["line", "decay", "one cycle"]
# Cosines, and the power at which their sds fall.
CURVES = {"rough": (25, 1), "smooth": (25, 2), "low rank": (3, 1)}
ROWS = {"gaussian": 200, "bernoulli": 400}


def simulated(truth, curves, family, replicate):
    """The predictor has sd 2, and gaussian noise sd 1."""
    rng = np.random.default_rng([list(TRUTHS).index(truth), replicate])
    rank, power = CURVES[curves]
    j = np.arange(rank)[:, None]
    waves = np.where(j, np.sqrt(2) * np.cos(np.pi * j * T), 1) / (j + 1) ** power
    beta = 2 * TRUTHS[truth] / np.linalg.norm(waves @ (TRUTHS[truth] * WEIGHTS))
    x = rng.standard_normal((ROWS[family], rank)) @ waves
    eta = x @ (beta * WEIGHTS)
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return x, y, beta


def judged(beta, lower, upper):
    """Widths and interval scores are in units of the truth's root mean square."""
    misses, size = np.maximum(0, np.maximum(lower - beta, beta - upper)), np.sqrt(np.mean(beta**2))
    width = np.mean(upper - lower)
    return {
        "pointwise": np.mean(misses == 0),
        "width": width / size,
        "score": (width + 40 * misses.mean()) / size,
    }


def ours(method, truth, curves, family, replicate):
    x, y, beta = simulated(truth, curves, family, replicate)
    term, priors = "lf(x, adaptive=True)" if method == "adaptive" else "lf(x)", None
    if method == "second order":  # a plain P-spline, with τ on the scale of the response
        term = "lf(x, k=20, order=2)"
        priors = {"tau": bfd.Prior("HalfStudentT", 3, y.std() if family == "gaussian" else 1)}
    model = bfd.FGAM(f"y ~ {term}", {"y": y, "x": bfd.Curves(x, T)}, family, priors=priors)
    if method == "nuts":
        fit = short_run(model, 1000, replicate)
    else:
        fit = model.fit("map", 1000, 1, replicate)
    band, whole = fit.band("x"), fit.band("x", kind="simultaneous")
    row = judged(beta, band["lower"].values, band["upper"].values)
    row["simultaneous"] = bool(((whole["lower"] <= beta) & (beta <= whole["upper"])).all())
    row["warned"] = method != "nuts" and not fit.diagnose(loo=False).ok
    return [row | {"supported": band["supported"].mean().item()}]


def theirs(truth, curves, family, replicates):
    sets = [simulated(truth, curves, family, replicate) for replicate in range(replicates)]
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([np.column_stack([y, x]) for x, y, _ in sets]).tofile(Path(folder) / "data")
        command = [
            "Rscript",
            HERE / "mgcv_bands.R",
            f"{folder}/data",
            family,
            ROWS[family],
            replicates,
        ]
        done = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
    rows = []
    for line in done.stdout.splitlines():
        name, number, *ends = line.split()
        band = np.array(ends, dtype=float).reshape(2, -1)
        row = judged(sets[int(number) - 1][2], *band)
        rows.append(row | {"method": f"mgcv {name}", "replicate": int(number) - 1})
    return rows


def report(table, common):
    cells = ["family", "curves", "truth"]
    default = table[table["method"] == "default"].groupby(cells, sort=False).mean(numeric_only=True)
    for figure in ("pointwise", "simultaneous"):
        show(f"Default: {figure} coverage", default[figure].unstack(cells[:2], sort=False), 2)
    columns = ["pointwise", "simultaneous", "width", "score", "warned", "supported"]
    show("All data sets", table.groupby(["curves", "method"])[columns].mean())
    for name, count in common.items():
        keys = table.loc[table["method"] == name, cells].drop_duplicates()
        same = table[table["replicate"] < count].merge(keys)
        show(f"On the data sets of {name}", same.groupby("method")[columns[:4]].mean())
    if "second order" in set(table["method"]):
        gentle = table[table["truth"].isin(GENTLE)]
        widths = gentle.pivot_table("width", [*cells, "replicate"], "method")
        widths = widths[["default", "second order"]].dropna().groupby(cells).mean()
        ratios = widths["default"] / widths["second order"]
        show("Gentle truths: width over a second-order walk's", ratios.unstack(cells[:2]), 2)


if __name__ == "__main__":
    args = arguments(__doc__, 60, ("default", "second order", "adaptive", "nuts", "mgcv"))
    design, few = {"truth": TRUTHS, "curves": CURVES, "family": ROWS}, max(1, args.replicates // 6)
    parts, common = [], {}
    for method in args.parts:
        if method == "mgcv":
            common["mgcv ad"] = fewest = max(1, few // 4)  # its adaptive fits are slow
            parts.append(run(theirs, grid(**design, replicates=[fewest]), args.workers))
            continue
        subset = {"truth": ["one cycle", "peak", "chirp"]} if method == "nuts" else {}
        count = args.replicates if method == "default" else few * (1 + (method == "second order"))
        cases = grid(method=[method], **design | subset, replicate=range(count))
        parts.append(run(ours, cases, args.workers))
        common |= {"nuts": few} if method == "nuts" else {}
    table = pd.concat(parts)
    report(table.astype({"simultaneous": float, "warned": float}), common)
