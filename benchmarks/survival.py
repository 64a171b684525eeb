"""The Cox model: coverage and test size in simulations, and agreement with R's survival and
mgcv."""

import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, HERE, arguments, grid, read_data, run, show
from families import BETA, SLOPE, WAVES, T
from scipy import special

import bayesfd as bfd

FINE = np.linspace(0, 12, 6001)
# Cumulative hazards.
BASELINES = {
    "Weibull": 0.5 * FINE**1.5,
    "bathtub": 0.35 * FINE**0.4 + 0.06 * FINE**3,
    "a spike": 0.3 * FINE + 0.5 * special.ndtr((FINE - 1) / 0.08),
}
DESIGNS = (*BASELINES, "60 rows", "6 distinct times", "late entry", "strata", "frailty", "drift")
TIMES = np.array([0.5, 1, 1.5, 2])


def simulate(design, rng):
    n = {"60 rows": 60, "late entry": 350}.get(design, 250)
    x, other = rng.normal(size=(2, n, 20)) / np.arange(1, 21) @ WAVES
    (z, null), site = rng.normal(size=(2, n)), np.arange(n) % (25 if design == "frailty" else 2)
    eta = np.trapezoid(x * BETA, T) + SLOPE * z
    eta += 0.6 * rng.normal(size=25)[site] * (design == "frailty")
    names = ["bathtub" if design == "strata" and j else design for j in site]
    totals = np.array([BASELINES.get(name, BASELINES["Weibull"]) for name in names])
    totals = totals * np.exp(eta)[:, None]
    if design == "drift":  # z's effect is 0.8 larger in the first half of the events, then smaller
        steps = np.diff(totals, prepend=0) * np.exp(np.outer(z, np.where(FINE < 1, 0.4, -0.4)))
        totals = steps.cumsum(axis=1)
    time = np.array([np.interp(e, row, FINE) for e, row in zip(rng.exponential(size=n), totals)])
    end, start = np.minimum(rng.uniform(0.3, 6, n), 3), rng.uniform(-0.5, 1, n).clip(0)
    if design == "6 distinct times":
        time, end = np.ceil(2 * time) / 2, np.ceil(2 * end) / 2
    keep = np.minimum(time, end) > start * (design == "late entry")
    columns = {"time": np.minimum(time, end), "died": time <= end, "start": start, "site": site}
    data = {key: value[keep] for key, value in (columns | {"z": z, "null": null + z / 2}).items()}
    return data | {"x": bfd.Curves(x[keep], T), "w": bfd.Curves(other[keep], T)}, totals[keep]


def one(design, replicate):
    data, totals = simulate(design, np.random.default_rng([replicate, DESIGNS.index(design)]))
    left = "time | event(died)" + " + entry(start)" * (design == "late entry")
    extra = {"strata": " + strata(site)", "frailty": " + (1 | site)"}.get(design, "")
    model = bfd.FGAM(f"{left} ~ z + null + lf(x) + lf(w){extra}", data, "cox")
    fit = model.fit("map", 500, 2, replicate)
    slope, band, medians = fit.summary().loc["z"], fit.band("x"), fit.median_survival()
    curves = fit.survival(at=(times := TIMES[data["time"].max() >= TIMES]))
    truth = np.exp(-totals[:, np.searchsorted(FINE, times - 1e-9)])
    median = np.array([np.interp(np.log(2), row, FINE) for row in totals])
    is_seen = median < data["time"].max()
    return [
        {
            "slope": slope["lower"] <= SLOPE <= slope["upper"],
            "function": float(((band["lower"] <= BETA) & (band["upper"] >= BETA)).mean()),
            "survival": float(((curves["lower"] <= truth) & (truth <= curves["upper"])).mean()),
            "median": ((medians["lower"] <= median) & (median <= medians["upper"]))[is_seen].mean(),
            "size, covariate": fit.test("null").reject,
            "size, curve": fit.test("w").reject,
            "rejects proportional": fit.test("z", "proportional").reject,
            "alarms": any(finding.problem for finding in model._description.omissions),
        }
    ]


def from_r(part, path):
    command = ["Rscript", str(HERE / "survival.R"), part, str(path)]
    return pd.read_csv(
        io.StringIO(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    )


def beside_survival():
    """On the lung cancer data that ship with R's survival."""
    with tempfile.TemporaryDirectory() as folder:
        theirs = from_r("lung", Path(folder) / "lung.csv").set_index("name")
        lung = pd.read_csv(Path(folder) / "lung.csv")
    fit = bfd.FGAM("time | event(died) ~ age + sex + ecog", lung, "cox").fit(random_seed=1)
    ours = fit.summary().loc[["age", "sex", "ecog"], ["estimate", "sd"]]
    curve = fit.survival({"age": [60], "sex": [1], "ecog": [1]}, [100, 200, 400, 600]).isel(row=0)
    curve = curve.to_dataframe()[["estimate", "sd"]].rename(index="S({:g})".format)
    theirs["our p"] = pd.Series(
        {name: fit.test(name, "proportional").p_value for name in ours.index}
    )
    show("Beside R's survival", pd.concat([ours, curve]).join(theirs), 4)


def beside_mgcv():
    fit = bfd.FGAM("time | event(event) ~ age + lf(g)", read_data("ovarian/ovarian.csv"), "cox")
    fit, theirs = fit.fit(random_seed=1), from_r("ovarian", DATA / "ovarian/ovarian.csv")
    band = fit.band("g", at=theirs["t"])
    inside = (band["lower"].values <= theirs["beta"]) & (theirs["beta"] <= band["upper"].values)
    show(
        "Ovarian", fit.summary().loc[["age"]].assign(mgcv=theirs["age"][0], inside=inside.mean()), 4
    )


if __name__ == "__main__":
    args = arguments(__doc__, 200, ("simulation", "survival", "mgcv"))
    if "survival" in args.parts:
        beside_survival()
    if "mgcv" in args.parts:
        beside_mgcv()
    if "simulation" in args.parts:
        table = run(one, grid(design=DESIGNS, replicate=range(args.replicates)), args.workers)
        show("Simulation", table.drop(columns="replicate").groupby("design", sort=False).mean())
