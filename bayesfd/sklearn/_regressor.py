"""FGAM for numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import check_array, column_or_1d

from bayesfd._families.family import FAMILIES, resolve_family
from bayesfd._priors.distributions import Prior
from bayesfd._support.arrays import Array
from bayesfd._support.errors import FormulaError
from bayesfd.sklearn._features import Features
from bayesfd.sklearn._fgam import FGAMEstimator


class FGAMRegressor(RegressorMixin, FGAMEstimator):
    """`FGAM` for a numeric response, as a scikit-learn regressor.

    Parameters
    ----------
    formula
        The right side of FGAM's formula. An array is the curves `x`, a row each. Of a DataFrame,
        `x` is the columns `x_1`, `x_2`, …, or else all that the formula does not name.
    family, link, sigma, priors
        As for FGAM, but for the families with levels, trials or censoring.
    grid
        The points of `x`. By default they are read from the headers, or evenly spaced on [0, 1].
    method, draws, chains, random_state
        As for `FGAM.fit`, but "map" by default, since searches fit many times.

    Attributes
    ----------
    fit_
        The `Fit`, for bands, tests and plots.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if they are text.

    Examples
    --------
    >>> from bayesfd.sklearn import FGAMRegressor
    >>> data, truth = bfd.simulate.fgam(60, "linear", points=20, random_seed=1)
    >>> X, y = data["x"].values, data["y"]
    >>> regressor = FGAMRegressor("lf(x, k=8)", draws=50, random_state=1).fit(X, y)
    >>> regressor.fit_.functions
    ['x']
    """

    def __init__(
        self,
        formula: str = "af(x)",
        *,
        family: str = "gaussian",
        link: str | None = None,
        grid: ArrayLike | None = None,
        sigma: str | None = None,
        priors: Mapping[str, Prior | str] | None = None,
        method: str = "map",
        draws: int = 1000,
        chains: int = 4,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.grid = grid
        self.sigma = sigma
        self.priors = priors
        self.method = method
        self.draws = draws
        self.chains = chains
        self.random_state = random_state

    def fit(self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. A weight counts its row that many times, so their sum sets the bands.

        >>> FGAMRegressor("lf(x, k=8)", draws=50).fit(X, y).n_features_in_
        20
        """
        frame = self._training_frame(X, y)
        support = FAMILIES[resolve_family(self.family, self.link)[0]].support
        if support in ("binary", "ordered", "levels", "trials", "time"):
            raise FormulaError(
                f"FGAMRegressor does not take the {self.family} family. For classes use "
                "FGAMClassifier; for trials or survival, bfd.FGAM."
            )
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y")
        self._fit_model(self._model(frame, y, sample_weight, family=self.family, sigma=self.sigma))
        return self

    def predict(self, X: Features) -> Array:
        """Each row's expected response.

        >>> regressor.predict(X[:3]).shape
        (3,)
        """
        return self._predicted(X)["estimate"].to_numpy(copy=True)

    def predict_interval(
        self, X: Features, kind: str = "response", prob: float = 0.95
    ) -> pd.DataFrame:
        """`estimate`, `lower` and `upper` of a new "response", or of its "mean" or "link".

        >>> list(regressor.predict_interval(X[:3], prob=0.9))
        ['estimate', 'lower', 'upper']
        """
        return self._predicted(X, kind, prob)
