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
DESIGNS += ("visits and dropouts",)
IN_R = {
    "plain": "time | event(died) ~ age + sex + ecog",
    "weights": "time | event(died) + weights(w) ~ age + sex + ecog",
    "age": "time | event(died) + entry(start) ~ sex + ecog",
    "split": "time | event(died) + entry(start) ~ age + sex + ecog",
    "transplant": "time | event(died) + entry(start) ~ age + surgery + transplant",
    "offset": "time | event(died) ~ age + sex + offset(known)",
    "strata": "time | event(died) ~ age + sex + ecog + strata(sex)",
    "visits": "time | cens(side, upper) ~ age + sex + ecog",
}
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
    if design == "visits and dropouts":  # each row has its own visits, and a last one on leaving
        before = np.floor((time + start) / 0.7) * 0.7 - start
        columns["time"] = np.where(time <= end, before.clip(0), end)
        columns["upper"] = np.minimum(before + 0.7, end)
        columns["side"] = np.where(time <= end, "interval", "right")
    data = {key: value[keep] for key, value in (columns | {"z": z, "null": null + z / 2}).items()}
    return data | {"x": bfd.Curves(x[keep], T), "w": bfd.Curves(other[keep], T)}, totals[keep]


def one(design, replicate):
    data, totals = simulate(design, np.random.default_rng([replicate, DESIGNS.index(design)]))
    left = "time | event(died)" + " + entry(start)" * (design == "late entry")
    left = "time | cens(side, upper)" if "side" in data else left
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


def beside_survival(design):
    """On the lung cancer and heart transplant data that ship with R's survival."""
    with tempfile.TemporaryDirectory() as folder:
        theirs = from_r(design, Path(folder) / "data.csv").set_index("name")
        data = pd.read_csv(Path(folder) / "data.csv")
    if design == "age":
        data = data[data["time"] > 55].assign(start=data["start"].clip(55))
    fit = bfd.FGAM(IN_R[design], data, "cox").fit(random_seed=1)
    times = [float(name[2:-1]) for name in theirs.index if name.startswith("S(")]
    curve = fit.survival(data[:1], times).isel(row=0).to_dataframe().rename(index="S({:g})".format)
    median = fit.median_survival(data[:1]).set_axis(["median"])
    scores = fit.performance().rename(index={"loo_concordance": "concordance"})
    ours = pd.concat([fit.summary(), curve, median, scores]).loc[theirs.index]
    theirs["ours"], theirs["sd"] = ours["estimate"], (ours["upper"] - ours["lower"]) / 3.92
    theirs["gap in se"] = (theirs["ours"] - theirs["theirs"]) / theirs["se"]
    terms = theirs.index.intersection(fit.summary().index)
    theirs["our p"] = pd.Series({name: fit.test(name, "proportional").p_value for name in terms})
    show(f"Beside R's survival: {design}", theirs, 4)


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
        for design in IN_R:
            beside_survival(design)
    if "mgcv" in args.parts:
        beside_mgcv()
    if "simulation" in args.parts:
        table = run(one, grid(design=DESIGNS, replicate=range(args.replicates)), args.workers)
        show("Simulation", table.drop(columns="replicate").groupby("design", sort=False).mean())
