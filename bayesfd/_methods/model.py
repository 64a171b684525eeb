"""What every model offers."""

from __future__ import annotations

import platform
import sys
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from bayesfd._data.table import Table
from bayesfd._fit import Fit
from bayesfd._inference.nuts import Settings
from bayesfd._inference.pymc_model import libraries
from bayesfd._posterior.description import Description
from bayesfd._posterior.posterior import Posterior
from bayesfd._priors.distributions import Prior
from bayesfd._report import html, text
from bayesfd._support import limits
from bayesfd._support.arrays import Array
from bayesfd._support.errors import DataError, FormulaError, one_of, probability, whole_number
from bayesfd._support.parallel import one_blas_thread, resolve_seed
from bayesfd._support.types import Executor
from bayesfd._support.version import __version__

if TYPE_CHECKING:
    import pymc as pm

_LABEL_COLUMNS = 50


@cache
def _versions() -> dict[str, str]:
    names = ("nutpie", "pymc", "arviz", "numpy", "scipy", "pandas")
    return {"bayesfd": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in names
    }


class Model:
    """A model of given data, ready to be printed, built or fitted."""

    _by_method: ClassVar[dict[str, type[Model]]] = {}

    def __init_subclass__(cls) -> None:
        Model._by_method.setdefault(cls.__name__, cls)

    def __init__(self, description: Description, table: Table | None = None) -> None:
        self._description = description
        # For the columns that name groups in cross-validation. They are never saved.
        self._labels = None if table is None else table.frame.copy(deep=False)

    def __getstate__(self) -> dict[str, Any]:
        """A worker is not sent the raw curves of a wide table."""
        frame = self._labels
        if frame is not None and frame.shape[1] > _LABEL_COLUMNS:
            frame = frame.select_dtypes(exclude="floating")
        return vars(self) | {"_labels": frame}

    @staticmethod
    def _around(description: Description, labels: pd.DataFrame | None = None) -> Model:
        model = object.__new__(Model._by_method[description.method])
        model._description, model._labels = description, labels
        return model

    def _training_column(self, name: str) -> Array:
        if self._labels is None:
            raise DataError(
                f"A saved fit does not hold '{name}'. Pass a label for each row instead."
            )
        return Table(self._labels).complete_column(name).to_numpy()

    @property
    def priors(self) -> dict[str, Prior]:
        """Each prior, by the name under which `priors=` would override it."""
        return dict(self._description.priors)

    def build(self) -> pm.Model:
        """The model as an ordinary `pymc.Model`, with the posterior that `fit` samples."""
        with libraries()[0].Model() as model:
            self._description.add_to_pymc()
        return model

    def fit(
        self,
        method: str = "sample",
        draws: int = 1000,
        chains: int = 4,
        random_seed: int | None = None,
        progressbar: bool | None = None,
        *,
        tune: int | None = None,
        target_accept: float | None = None,
        executor: Executor | None = None,
    ) -> Fit:
        """Fit the model. A fit that should not be trusted gives a `FitWarning`.

        Parameters
        ----------
        method
            "sample" for NUTS (for composite FGSCA, the Bayesian bootstrap), or "map" for the
            mode, with draws from Laplace's approximation, integrated over the smoothing.
        draws, chains
            The draws in each chain, and the number of chains.
        random_seed
            Reproduces the fit on the same machine and versions. By default one is drawn and kept.
        progressbar
            By default shown in a terminal or a notebook.
        tune, target_accept
            NUTS's warm-up length and acceptance rate. By default they suit the model, and
            a run with divergences or slow mixing is repeated with more care.
        executor
            A `concurrent.futures` executor or Dask client, to share out bootstrap replicates.
        """
        fit = self._fit_quietly(
            method, draws, chains, random_seed, progressbar, tune, target_accept, executor
        )
        with one_blas_thread():
            fit._warn_if_bad()
        return fit

    def _fit_quietly(
        self,
        method: str = "sample",
        draws: int = 1000,
        chains: int = 4,
        random_seed: int | None = None,
        progressbar: bool | None = None,
        tune: int | None = None,
        target_accept: float | None = None,
        executor: Executor | None = None,
    ) -> Fit:
        if progressbar is None:
            progressbar = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        settings = Settings(
            one_of(method, ("sample", "map"), "method"),
            whole_number(draws, "draws", 4),
            whole_number(chains, "chains", 1, limits.CHAINS),
            resolve_seed(random_seed),
            None if tune is None else whole_number(tune, "tune", 10),
            None if target_accept is None else probability(target_accept, "target_accept"),
            bool(progressbar),
            executor,
        )
        if executor is not None and not hasattr(executor, "submit"):
            raise FormulaError("executor must be a concurrent.futures executor or a Dask client.")
        with one_blas_thread():
            found = self._description.infer(settings)
        return Fit(self, Posterior(self._description, found, settings.seed, _versions()))

    def __repr__(self) -> str:
        return text.model_text(self._description)

    def _repr_html_(self) -> str:
        return html.model_html(self._description)
