"""The FGAM paper's comparison of six methods: section 4.1, and leave-one-out on DTI."""

import numpy as np
from common import arguments, first_visits, grid, run, show
from fgam_simulation import rmse, split
from skfda import FDataGrid
from skfda.misc.hat_matrix import NadarayaWatsonHatMatrix
from skfda.misc.kernels import epanechnikov
from skfda.misc.metrics import PairwiseMetric, l2_distance
from skfda.ml.regression import KernelRegression

import bayesfd as bfd

TERMS = {
    "FGAM-O": "af(x, k=(6, 7))",
    "FGAM-T": "af(x, k=(6, 7), transform='ecdf')",
    "FLM1": "lf(x)",
    "FLM2": "fpc(x, n=0.9)",
    "FAM": "fpc(x, n=0.9, smooth=True)",
}


def kernel_prediction(train, test):
    """Ferraty and Vieu's estimator, with its bandwidth chosen by leave-one-out."""
    curves, new = (FDataGrid(part["x"].values, part["x"].grid) for part in (train, test))
    distances, y = (
        PairwiseMetric(l2_distance)(curves) + np.diag(np.full(len(curves), np.inf)),
        train["y"],
    )

    def error(bandwidth):
        weights = np.maximum(1 - (distances / bandwidth) ** 2, 0)
        totals = weights.sum(axis=1)
        return np.mean(
            (np.where(totals > 0, weights @ y / np.maximum(totals, 1e-300), y.mean()) - y) ** 2
        )

    best = min(
        np.quantile(distances[np.isfinite(distances)], np.linspace(0.03, 0.9, 30)), key=error
    )
    estimator = KernelRegression(
        kernel_estimator=NadarayaWatsonHatMatrix(bandwidth=best, kernel=epanechnikov)
    )
    predicted = estimator.fit(curves, y).predict(new)
    has_neighbours = PairwiseMetric(l2_distance)(new, curves).min(axis=1) < best
    return np.where(has_neighbours, predicted, y.mean())


def errors(train, test):
    fits = {
        name: bfd.FGAM(f"y ~ {term}", train).fit("map", 4, 1, 0) for name, term in TERMS.items()
    }
    row = {name: rmse(fit.predict(test)["estimate"], test) for name, fit in fits.items()}
    return [
        row
        | {
            "kernel": rmse(kernel_prediction(train, test), test),
            "mean": rmse(train["y"].mean(), test),
        }
    ]


def simulation(**case):
    return errors(*split(**case))


def left_out(row):
    patients = first_visits().dropna(subset="pasat")
    data = {"y": patients["pasat"].to_numpy(), "x": bfd.Curves.from_wide(patients, "cca")}
    is_row = np.arange(len(patients)) == row
    return errors(
        *({name: values[rows] for name, values in data.items()} for rows in (~is_row, is_row))
    )


if __name__ == "__main__":
    args = arguments(__doc__, 30, ("simulation", "dti"))
    if "simulation" in args.parts:
        cases = grid(
            surface=("linear", "hill"),
            harmonics=(5, 500),
            snr=(1, 2, 4, 8),
            replicate=range(args.replicates),
        )
        table = run(simulation, cases, args.workers).drop(columns="replicate")
        show("Median test RMSE", table.groupby(["surface", "harmonics", "snr"]).median())
    if "dti" in args.parts:
        table = run(left_out, grid(row=range(first_visits()["pasat"].count())), args.workers)
        show("Leave-one-out RMSE of PASAT", (table.drop(columns="row") ** 2).mean() ** 0.5, 2)
