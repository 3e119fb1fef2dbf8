"""A cvxpy problem, compiled once and then solved for many values of its parameters.

`Problem.solve` spends twice Clarabel's own time on checks and conversions. cvxpy's compiled form
is a linear map from the parameters to the cone program's data, so that is applied here directly.
"""

import warnings
from collections.abc import Mapping

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ris_baselines.solvers.ao.iterate import SolverFailure
from ris_gym.support.arrays import Real

HAS_A_POINT = ("Solved", "AlmostSolved", "MaxIterations")


class ConeProgram:
    """For a problem with linear and second-order cones, and no parameter in its objective."""

    def __init__(self, problem: cp.Problem) -> None:
        for parameter in problem.parameters():
            parameter.value = np.ones(parameter.shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*being approximated")
            data, _, _ = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
        compiled, sizes = data["param_prob"], data["dims"]
        self._starts = compiled.param_id_to_col | compiled.var_id_to_col
        self._costs, (rows, columns) = data["c"], data["A"].shape
        self._no_quadratic = sp.csc_matrix((columns, columns))
        self._cones = [clarabel.ZeroConeT(sizes.zero), clarabel.NonnegativeConeT(sizes.nonneg)]
        self._cones += [clarabel.SecondOrderConeT(size) for size in sizes.soc]

        # The map gives [-A | b], column after column, from the parameters and a last entry of 1.
        whole = sp.csr_matrix(compiled.A)
        used = np.flatnonzero(np.diff(whole.indptr[: rows * columns + 1]))
        self._to_A, self._to_b = -whole[used], whole[rows * columns :]
        self._A = sp.csc_matrix((np.ones(len(used)), divmod(used, rows)[::-1]), (rows, columns))
        self._values = np.ones(whole.shape[1])
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False

    def assign(self, values: Mapping[cp.Parameter, ArrayLike]) -> None:
        for parameter, value in values.items():
            entries, start = np.ravel(value, "F"), self._starts[parameter.id]
            self._values[start : start + len(entries)] = entries

    def solve(self, variable: cp.Variable) -> Real:
        """Return the optimal value of `variable`. No earlier solve has any part in it."""
        self._A.data, b = self._to_A @ self._values, self._to_b @ self._values
        solver = clarabel.DefaultSolver(
            self._no_quadratic, self._costs, self._A, b, self._cones, self._settings
        )
        solution, start = solver.solve(), self._starts[variable.id]
        value = np.array(solution.x[start : start + variable.size])
        if str(solution.status) not in HAS_A_POINT or not np.isfinite(value).all():
            raise SolverFailure(f"the solver ended as {solution.status}")
        return value.reshape(variable.shape, order="F")
