"""Five-fold RMSE on public spectra, with every option at its default."""

import warnings

import numpy as np
import pandas as pd
from common import arguments, read_data, show

import bayesfd as bfd

TASKS = {
    "fuel water": ("fuel", "h2o", lambda data: bfd.FGAM("h2o ~ lf(uvvis) + lf(nir)", data)),
    "wheat moisture": ("wheat", "moisture", lambda data: bfd.FGAM("moisture ~ fpc(nir)", data)),
    "fuel heat": (
        "fuel",
        "heatan",
        lambda data: bfd.SingleIndex("heatan ~ h2o", data, "nir", "h2o"),
    ),
}


def rmse(source, response, make, method):
    data = read_data(f"{source}/{source}.csv")
    errors = [
        make(data.drop(test.index)).fit(method, 250, random_seed=1).predict(test)["estimate"]
        - test[response]
        for _, test in data.groupby("fold")
    ]
    return np.sqrt(np.mean(pd.concat(errors) ** 2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    methods = arguments(__doc__, 1, ("map", "sample")).parts
    table = {m: {name: rmse(*task, m) for name, task in TASKS.items()} for m in methods}
    show("Five-fold RMSE", pd.DataFrame(table))
