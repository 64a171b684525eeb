"""Plain pm.sample() on each method's built model, beside fit(). Run it in both generations."""

import logging
import time
import warnings

import numpy as np
import pandas as pd
from common import arguments, show

import bayesfd as bfd
from bayesfd._pymc.scope import libraries


def meat():
    return bfd.datasets.tecator()[:172]


def latent():
    data, truth = bfd.simulate.fgsca(random_seed=1)
    return bfd.FGSCA(truth["spec"], data, "latent")


def single_index():
    data = bfd.simulate.single_index(300, "gaussian", random_seed=1)[0]
    return bfd.SingleIndex("y ~ z1 + z2 + z3", data, "x", ["z1", "z2"])


EXAMPLES = {
    "lf": lambda: bfd.FGAM("fat ~ lf(absorbance)", meat()),
    "af": lambda: bfd.FGAM("fat ~ af(absorbance, derivative=2, k=(8, 12))", meat()),
    "gfera": lambda: bfd.GFERA(
        "y ~ x1 + x2", bfd.simulate.gfera(200, "bernoulli", random_seed=1)[0], "bernoulli"
    ),
    "several": lambda: bfd.GFERA("fat + water ~ absorbance", meat(), derivative=2),
    "single_index": single_index,
    "latent": latent,
}


def compared(model):
    pm, start = libraries()[0], time.perf_counter()
    with model.build():
        idata = pm.sample(random_seed=1, progressbar=False)
    seconds, theirs, ours = (
        time.perf_counter() - start,
        model.from_pymc(idata),
        model.fit(random_seed=1),
    )
    gaps = []
    for name in ours.functions:
        second = ours.band(name)
        first = theirs.band(name, at={axis: second[axis].values for axis in second.dims})
        known = second.get("supported", True)
        gaps += [
            (abs(first[part] - second[part]) / second["sd"]).where(known)
            for part in ("lower", "upper")
        ]
    checked = theirs._posterior.convergence
    return {
        "seconds": seconds,
        "divergences": int(idata.sample_stats["diverging"].sum()),
        "R-hat": checked["r_hat"].max(),
        "least ESS": checked["ess_bulk"].min(),
        "mean gap, sd": np.nanmean([gap.mean() for gap in gaps]),
        "largest gap, sd": np.nanmax([gap.max() for gap in gaps]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name in arguments(__doc__, 1, tuple(EXAMPLES)).parts:
        show(
            f"PyMC {libraries()[0].__version__}", pd.DataFrame({name: compared(EXAMPLES[name]())}).T
        )
