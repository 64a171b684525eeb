"""Changes of variable under which PyMC's own sampler needs no tuning. This imports PyMC."""

from __future__ import annotations

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from bayesfd._inference.factor import Curvature
from bayesfd._support.arrays import Array


class Whiten(Transform):
    """`_inference.whitening`'s map, for a Normal whose sds depend on the scales.

    With A = H + diag(1 / sd²) = L L', θ = mean + L'⁻¹(L⁻¹ target + z). The largest grouping is
    eliminated first, so its cost is linear.
    """

    name = "whitened"
    ndim_supp = 0

    def __init__(self, curvature: Curvature, target: Array) -> None:
        self.curvature, self.target, self.size = curvature, target, len(curvature.dense)

    def _factor(self, sd: TensorVariable) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """L for the dense block, L⁻¹ times its target, and the groups' precisions."""
        curvature, size, precision = self.curvature, self.size, sd**-2
        matrix, target = curvature.dense + pt.diag(precision[:size]), self.target[:size]
        groups = curvature.groups + precision[size:]
        if len(curvature.groups):
            carried = curvature.cross.T / groups
            matrix -= pt.dot(carried, curvature.cross)
            target = target - pt.dot(carried, self.target[size:])
        root = pt.linalg.cholesky(matrix, on_error="nan")
        return root, _solve(root, pt.as_tensor(target), lower=True), groups

    def _group_means(self, dense: TensorVariable, groups: TensorVariable) -> TensorVariable:
        return (self.target[self.size :] - pt.dot(self.curvature.cross, dense)) / groups

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        mean, (root, centre, groups) = inputs[-2], self._factor(inputs[-1])
        dense = _solve(root.T, centre + value[: self.size], lower=False)
        if len(self.curvature.groups):
            effects = self._group_means(dense, groups) + value[self.size :] / pt.sqrt(groups)
            dense = pt.concatenate([dense, effects])
        return pt.specify_shape(mean + dense, len(self.target))

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        centred, (root, centre, groups) = value - inputs[-2], self._factor(inputs[-1])
        white = pt.dot(root.T, centred[: self.size]) - centre
        if len(self.curvature.groups):
            effects = centred[self.size :] - self._group_means(centred[: self.size], groups)
            white = pt.concatenate([white, effects * pt.sqrt(groups)])
        return pt.specify_shape(_from_start(centred, white), len(self.target))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        root, _, groups = self._factor(inputs[-1])
        logs = pt.concatenate([pt.log(pt.diag(root)), pt.log(groups) / 2])
        return pt.specify_shape(-logs, len(self.target))


class StartAt(Transform):
    """A shift, so that a flat variable starts at a given point."""

    name = "shifted"
    ndim_supp = 0

    def __init__(self, start: Array) -> None:
        self.start = start

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value + self.start

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return _from_start(value, value - self.start)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.zeros_like(value)


def _solve(triangle: TensorVariable, vector: TensorVariable, lower: bool) -> TensorVariable:
    return pt.linalg.solve_triangular(triangle, vector, lower=lower, check_finite=False)


def _from_start(centred: TensorVariable, transformed: TensorVariable) -> TensorVariable:
    """PyMC starts from the prior's very centre, where a direction is undefined, so that one point
    is sent to the mode. `initval=` would do the same, but `pm.do` refuses a model that has one."""
    return pt.switch(pt.all(pt.eq(centred, 0)), 0.0, transformed)
