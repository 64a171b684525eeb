"""Precision matrices with one diagonal block, so that groups cost linear time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bayesfd._support.arrays import Array


@dataclass(frozen=True)
class Curvature:
    """The symmetric matrix [[dense, cross'], [cross, diag(groups)]]."""

    dense: Array
    cross: Array
    groups: Array

    @classmethod
    def full(cls, matrix: Array) -> Curvature:
        return cls(matrix, np.zeros((0, len(matrix))), np.zeros(0))

    def times(self, vector: Array) -> Array:
        if not len(self.groups):
            return self.dense @ vector
        head, tail = vector[: len(self.dense)], vector[len(self.dense) :]
        return np.concatenate(
            [self.dense @ head + tail @ self.cross, self.cross @ head + self.groups * tail]
        )

    def scaled(self, factor: float) -> Curvature:
        return Curvature(self.dense * factor, self.cross * factor, self.groups * factor)


class Factor:
    """A = curvature + diag(precision), held as M with M M' = A⁻¹.

    M = [rows' | (0, diag(group_sd))'], where `rows` is the inverse Cholesky factor of the dense
    block once the groups are eliminated, carried over to the groups' columns.
    """

    def __init__(self, curvature: Curvature, precision: Array) -> None:
        self.size = size = len(curvature.dense)
        self.grouped = len(curvature.groups) > 0
        if self.grouped:
            self.group_precision = curvature.groups + precision[size:]
            self.group_sd = self.group_precision**-0.5
            carried = curvature.cross / self.group_precision[:, None]
            matrix = curvature.dense - curvature.cross.T @ carried
        else:
            matrix = curvature.dense.copy()
        matrix.ravel()[:: size + 1] += precision[:size]
        root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The posterior precision is not positive definite.")
        self.log_root = float(np.log(root.diagonal()).sum())  # ½ log det A
        self.rows = lapack.dtrtri(root, lower=True, overwrite_c=True)[0] if size else root
        if self.grouped:
            self.rows = np.hstack([self.rows, -self.rows @ carried.T])
            self.log_root += float(np.log(self.group_precision).sum()) / 2

    def colour(self, z: Array) -> Array:
        """M z, along the last axis: white noise becomes noise of covariance A⁻¹."""
        if not self.grouped:
            return z @ self.rows
        values = z[..., : self.size] @ self.rows
        values[..., self.size :] += z[..., self.size :] * self.group_sd
        return values

    def project(self, vector: Array) -> Array:
        """M' vector, along the last axis."""
        if not self.grouped:
            return vector @ self.rows.T
        return np.concatenate([vector @ self.rows.T, vector[..., self.size :] * self.group_sd], -1)

    def solve(self, vector: Array) -> Array:
        return self.colour(self.project(vector))

    def variances(self) -> Array:
        """The diagonal of A⁻¹."""
        values = np.einsum("ij,ij->j", self.rows, self.rows)
        if self.grouped:
            values[self.size :] += self.group_sd**2
        return values

    def trace(self, other: Curvature) -> float:
        """tr(A⁻¹ other)."""
        head, tail = self.rows[:, : self.size], self.rows[:, self.size :]
        total = ((head @ other.dense) * head).sum()
        if self.grouped:
            total += 2 * ((tail @ other.cross) * head).sum()
            total += self.variances()[self.size :] @ other.groups
        return float(total)
