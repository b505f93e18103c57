"""Solves x = b + M x for a sparse, discounted transition matrix M, within a deadline."""

import time
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

_DENSE_UP_TO = 200
_KRYLOV_STEPS = 120


class _OutOfTime(Exception):
    pass


class LinearSolver:
    """Small systems are factored. Large ones that mix fast yield to BiCGSTAB in a few dozen steps whatever
    the discount. Those that mix slowly, such as long chains, have sparse factors, and get an incomplete LU.
    """

    def __init__(self, deadline: float = np.inf) -> None:
        self.deadline = deadline
        self._mixes_slowly = False

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline

    def solve(self, matrix: sparse.sparray, right: np.ndarray, tolerance: float = 1e-13) -> np.ndarray:
        """The solution to a relative residual of `tolerance`, or the best found in time."""
        size, scale = len(right), float(np.abs(right).max())
        if scale == 0:
            return np.zeros(size)
        if size <= _DENSE_UP_TO:
            return np.linalg.solve(np.eye(size) - matrix.toarray(), right)
        right = right / scale  # SciPy's tests for a breakdown are absolute
        system = linalg.LinearOperator((size, size), lambda x: x - matrix @ x, dtype=float)
        best, residual = np.zeros(size), right
        factors = None
        for attempt in range(200):
            goal = tolerance * np.linalg.norm(right) + 4e-15 * np.linalg.norm(best)
            if np.linalg.norm(residual) <= goal or (attempt and self.out_of_time):
                break
            if self._mixes_slowly and factors is None:
                factors = _incomplete_factors(matrix)
            trial = best + self._correction(system, residual, goal, factors)
            trial_residual = right - system @ trial
            progress = np.linalg.norm(trial_residual) / np.linalg.norm(residual)
            if progress < 1:
                best, residual = trial, trial_residual
            if not progress < 0.99 and factors is not None:
                break
            if not progress < 1e-3 and np.linalg.norm(residual) > 100 * goal:
                self._mixes_slowly = self._mixes_slowly or not self.out_of_time
        return best * scale

    def _correction(
        self, system: linalg.LinearOperator, residual: np.ndarray, goal: float, factors: linalg.LinearOperator
    ) -> np.ndarray:
        scale = np.linalg.norm(residual)
        latest = np.zeros(len(residual))

        def watch(x: np.ndarray) -> None:
            latest[:] = x
            if self.out_of_time:
                raise _OutOfTime

        right, rtol = residual / scale, max(goal / scale, 1e-10)
        with suppress(_OutOfTime), np.errstate(all="ignore"):
            if factors is None:
                latest = linalg.bicgstab(system, right, rtol=rtol, maxiter=_KRYLOV_STEPS, callback=watch)[0]
            else:
                latest = linalg.lgmres(system, right, rtol=rtol, maxiter=5, M=factors, callback=watch)[0]
        return latest * scale


def _incomplete_factors(matrix: sparse.sparray) -> linalg.LinearOperator:
    identity = sparse.eye_array(matrix.shape[0])
    try:
        # The diagonal dominates, so pivoting on it is stable and dropping entries cannot zero a pivot.
        factors = linalg.spilu(sparse.csc_array(identity - matrix), 1e-7, 15, diag_pivot_thresh=0)
    except RuntimeError:
        return linalg.aslinearoperator(identity)
    return linalg.LinearOperator(matrix.shape, factors.solve, dtype=float)
