"""Three-asset European delta and gamma as integrals over the kinks; kernels/european/kinks.cuh has the method."""

import numpy as np

from ....backends import host
from ....backends.calls import HostCall
from ....backends.tasks import results
from ....scheme.declarations import GREEK_TARGET, KinkCall
from ..frame import as_record_fields
from ..problem import Problem
from ..tolerance import Solution
from .identities import Derivatives, by_identities, within
from .on_grid import shows_on_a_grid


def from_kinks(problem: Problem, solution: Solution) -> Derivatives:
    """The price is the solution's. The rest is NaN unless the integrals apply and the Greeks meet their target."""
    values, errors = np.full((2, len(problem), results(problem.assets, True)), np.nan)
    values[:, 0], errors[:, 0] = solution.results[:, 0], solution.estimates[:, 0]
    if problem.assets == 3 and not (problem.early or solution.plan.fixed) and (build := host.widest()):
        # One at a time, so that Ctrl-C need not wait.
        for row in np.flatnonzero(shows_on_a_grid(problem)).tolist():
            arrays, kinds = as_record_fields(problem.take(np.array([row])))
            outputs = {"results": values[row : row + 1], "errors": errors[row : row + 1]}
            build[1].hoc_kinks(HostCall(KinkCall, arrays, outputs, kinds), 1)
    found = Derivatives.from_grid(problem, np.eye(problem.assets)[None], values, errors)
    found.value[0], found.value[1], found.value[2:] = values[:, 0], np.abs(errors[:, 0]), 0
    missed = ~within(problem, *by_identities(problem, found), GREEK_TARGET)
    found.first[:, missed] = found.second[:, missed] = np.nan
    return found
