"""FAMM on public data: times, memory, convergence and prediction. Run it on a quiet machine."""

import resource
import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, read_data, show

import bayesfd as bfd

MODELS = {
    "activity": ("activity", bfd.FAMM, "activity ~ age + gender + (1 | id)"),
    "lick": ("lick", bfd.FAMM, "photometry ~ lick_rate_050 + (1 + lick_rate_050 | id)"),
    "walking": ("walking", bfd.FAMM, "force ~ speed + (1 + speed | id)"),
    "weather": ("weather", bfd.FAMM, "temp ~ region"),
    "weather, lf": ("weather", bfd.FAMM, "logprec ~ lf(temp)"),
    "weather, GFERA": ("weather", bfd.GFERA, "logprec ~ temp"),
    "viscosity": ("viscosity", bfd.FAMM, "logvis ~ T_C + T_A + T_B + rspeed + mflow"),
}


def timed(method, formula, data, how):
    start = time.perf_counter()
    fit = method(formula, data).fit(how, random_seed=1)
    return fit, time.perf_counter() - start


def measured(file, method, formula):
    data = read_data(f"{file}/{file}.csv")
    row = {"map, s": timed(method, formula, data, "map")[1]}
    fit, row["sample, s"] = timed(method, formula, data, "sample")
    checked = fit._posterior.convergence
    row |= {"R-hat": checked["r_hat"].max(), "ESS": checked[["ess_bulk", "ess_tail"]].min().min()}
    row["peak GB so far"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return row | {"problems": " ".join(f.check for f in fit.diagnose().problems)}


def weather_error(method, formula):
    data, squares = read_data("weather/weather.csv"), []
    for fold in data["fold"].unique():
        test = data[data["fold"] == fold]
        fit = method(formula, data[data["fold"] != fold]).fit("map", 25, random_seed=1)
        squares.append(
            (fit.predict(test)["estimate"].to_numpy() - test.filter(like="logprec_").to_numpy())
            ** 2
        )
    return np.sqrt(np.vstack(squares).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = arguments(__doc__, 1, (*MODELS, "prediction", "growth")).parts
    show(
        "Fits",
        pd.DataFrame(
            {name: measured(*MODELS[name]) for name in parts if name in MODELS}
        ).T.infer_objects(),
    )
    if "prediction" in parts:
        errors = {
            name: weather_error(*MODELS[name][1:]) for name in ("weather, lf", "weather, GFERA")
        }
        show("Five-fold RMSE", pd.Series(errors).to_frame())
    if "growth" in parts:
        sets = {n: bfd.simulate.famm(n // 40, 40, random_seed=1)[0] for n in (1000, 4000, 16000)}
        seconds = {
            n: timed(bfd.FAMM, "y ~ speed + (speed | id)", data, "map")[1]
            for n, data in sets.items()
        }
        show("Seconds by map, by the number of curves", pd.Series(seconds).to_frame())
