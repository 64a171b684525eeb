"""What every check reads."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from bayesfd._data.table import Table
from bayesfd._inference.glm import Glm
from bayesfd._inference.laplace import Mode
from bayesfd._posterior.scores import Residuals
from bayesfd._support.arrays import Array
from bayesfd._terms.design import Design, Inputs
from bayesfd._terms.term import Term


@dataclass(frozen=True)
class LinearFit:
    """One response's linear model, whose last coefficients are the design's."""

    mode: Mode
    design: Design
    inputs: Inputs
    table: Table
    responses: int  # how many the model has, which share the chance of a false alarm
    slight: float = 0.0  # a correlation within groups that is only worth a note

    @property
    def glm(self) -> Glm:
        return cast(Glm, self.mode.problem.likelihood)

    @property
    def name(self) -> str:
        return self.glm.response.name

    @property
    def level(self) -> float:
        return 0.005 / self.responses

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals.of(self.glm, self.mode.at, self.mode.problem.n_aux)

    @cached_property
    def errors(self) -> Array:
        """Standardised residuals, of which no outlier counts for more than three sds."""
        # An early event expected so little that its Pearson residual would swamp the others.
        is_survival = self.glm.response.is_survival
        values = self.residuals.score if is_survival else self.residuals.standardised
        return np.clip(values / (values.std() + 1e-300), -3, 3)

    def terms(self) -> list[tuple[Term, slice, Array]]:
        """Each, with its place in theta and its columns."""
        first = len(self.mode.at.theta) - self.design.size
        return [
            (term, slice(first + at.start, first + at.stop), self.inputs.matrix[:, at])
            for term, at in zip(self.design.terms, self.design.slices())
        ]


def spelt(name: str) -> str:
    """As a formula takes it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def without_levels(label: str) -> str:
    """The term that a coefficient's label belongs to."""
    return re.sub(r"\[[^]]*\]", "", label)
