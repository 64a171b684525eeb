"""The model that a term is tested against."""

from __future__ import annotations

import numpy as np

from bayesfd._families.response import Response
from bayesfd._inference.glm import Glm
from bayesfd._inference.problem import Problem
from bayesfd._posterior.abilities import NullModel
from bayesfd._priors.gaussian import GaussianPrior
from bayesfd._support import limits
from bayesfd._terms.design import Design, Inputs


def null_model(
    response: Response, design: Design, inputs: Inputs, prior: GaussianPrior, name: str, null: str
) -> list[NullModel]:
    """The linear model without the term `name`, if it has one; `prior` is the whole model's."""
    parts = [term.alternative(name, null) for term in design.terms]
    parts += [
        np.ones(g.size) if (g.name, null) == (name, "zero") and name in design.testable() else None
        for g in design.groupings
    ]
    if all(part is None for part in parts):
        return []
    sizes = [at.stop - at.start for at in design.slices()]
    variances = np.concatenate(
        [np.zeros(n) if part is None else part for part, n in zip(parts, sizes)]
    )
    keep, tested = variances == 0, np.flatnonzero(variances)
    limits.check_coefficients(len(tested), f"The test of '{name}'")
    glm = Glm.of(response, design, inputs)
    of_dispersion = design.dispersion_at.start <= tested[0] < design.dispersion_at.stop
    columns = (
        glm.dispersion[:, tested]
        if of_dispersion and glm.dispersion is not None
        else glm.columns(tested)
    )
    problem = Problem(glm.restricted(keep), prior.restricted(keep))
    return [NullModel(problem, columns * np.sqrt(variances[tested]), of_dispersion)]
