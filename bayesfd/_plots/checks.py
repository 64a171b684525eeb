"""Plots that check a model against its data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import rankdata

from bayesfd._families.follow_up import censored
from bayesfd._plots.functions import label_axes
from bayesfd._plots.survival import against_kaplan_meier
from bayesfd._plots.view import along_the_data
from bayesfd._posterior.loo import held_out_checks
from bayesfd._posterior.posterior import Posterior
from bayesfd._support.errors import FormulaError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPLICATES = 60
_ROWS = 5000


def predictive(ax: Axes, posterior: Posterior, output: int) -> None:
    """The response's distribution beside those of data sets that the model simulates."""
    response = posterior.description.scalar_responses()[output]
    forecast, rng = (
        posterior.description.forecast(posterior.draws, None),
        np.random.default_rng(posterior.seed),
    )
    rows = slice(None, None, -(-len(response.values) // _ROWS))
    if response.earliest is not None:  # when a replicate would have been seen is not known
        return loo_pit(ax, posterior, output)
    shown_rows = response.on_rows(np.arange(len(response.values))[rows])
    y, replicates = shown_rows.values, forecast.replicates(response, output, rows, rng)[1:]
    if response.is_survival:
        some = replicates[:: -(-len(replicates) // 200)]
        return against_kaplan_meier(ax, shown_rows, some, forecast.block(rows, "link", rng)[0, :, 0])
    replicates = censored(shown_rows, replicates, rng)[0]
    if response.levels or (response.is_discrete and y.max() <= 30):
        values = np.arange(y.max() + 1 + (response.family.support == "count"))
        counts = np.array([(replicates == value).sum(axis=1) for value in values])
        low, middle, high = np.quantile(counts, [0.025, 0.5, 0.975], axis=1)
        ax.bar(values, [(y == value).sum() for value in values], color="0.8", label="observed")
        ax.errorbar(values, middle, [middle - low, high - middle], fmt="o", label="simulated, 95%")
        if response.levels:
            ax.set_xticks(values, response.levels, parse_math=False)
        label_axes(ax, response.name, "rows", "Predictive check")
    else:
        share = np.arange(1, len(y) + 1) / len(y)
        shown = np.sort(replicates[:: max(1, len(replicates) // _REPLICATES)], axis=1)
        lines = ax.step(shown.T, share, where="post", color="C0", alpha=0.15, linewidth=0.8)
        lines[0].set(label="simulated", alpha=0.5)
        ax.step(np.sort(y), share, where="post", color="k", label="observed")
        along_the_data(ax, y, shown)
        label_axes(ax, response.name, "cumulative share", "Predictive check")
    ax.legend(fontsize="small")


def loo_pit(ax: Axes, posterior: Posterior, output: int) -> None:
    """How far the LOO probability integral transforms are from uniform."""
    pit = held_out_checks(posterior, output)[1]
    grid = np.linspace(0, 1, 101)[1:-1]
    sd = np.sqrt(grid * (1 - grid) / len(pit))
    cells = np.random.default_rng(0).multinomial(len(pit), np.full(100, 0.01), 2000)
    critical = np.quantile(
        (np.abs(cells.cumsum(axis=1)[:, :-1] / len(pit) - grid) / sd).max(axis=1), 0.95
    )
    ax.fill_between(
        grid, -critical * sd, critical * sd, color="0.88", label="95% envelope if calibrated"
    )
    ax.step(grid, np.searchsorted(np.sort(pit), grid, "right") / len(pit) - grid, where="mid")
    ax.set_ymargin(0.18)
    ax.legend(fontsize="small", loc="upper right")
    name = posterior.description.scalar_responses()[output].name
    label_axes(ax, f"LOO-PIT of {name}", "ECDF − uniform", "Calibration")


def roc(ax: Axes, posterior: Posterior, output: int) -> None:
    """The ROC curve of leave-one-out probabilities."""
    response = posterior.description.scalar_responses()[output]
    if not response.is_binary or response.levels is None:
        raise FormulaError(f"An ROC curve needs a binary response, and '{response.name}' is not.")
    probability, y = held_out_checks(posterior, output)[0], response.values == 1
    order = np.argsort(-probability)
    area = (rankdata(probability)[y].mean() - (y.sum() + 1) / 2) / (~y).sum()
    rates = [np.append(0, np.cumsum(kind[order]) / kind.sum()) for kind in (~y, y)]
    ax.plot(*rates, label=f"leave-one-out, AUC {area:.3f}")
    ax.plot([0, 1], [0, 1], color="0.6", linestyle=":")
    ax.legend(fontsize="small", loc="lower right")
    label_axes(
        ax,
        "false positive rate",
        "true positive rate",
        f"ROC: {response.name} = {response.levels[1]}",
    )
