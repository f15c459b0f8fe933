"""The problem as an integer program for HiGHS: rates, and one flow for each receiver."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp


class FlowProgram:
    def __init__(self, holdings):
        self.has_sets = [set(has) for has in holdings.values()]
        everything, count = set().union(*self.has_sets), len(self.has_sets)
        entries, lower, upper, self.variables = [], [], [], count
        for has in self.has_sets:
            capacity = len(lower)  # what each sender gives this receiver is at most its rate
            entries += [(capacity + sender, sender, -1) for sender in range(count)]
            lower, upper = lower + [-np.inf] * count, upper + [0] * count
            for packet in sorted(everything - has):
                for sender in (n for n, other in enumerate(self.has_sets) if packet in other):
                    entries += [
                        (len(lower), self.variables, 1),
                        (capacity + sender, self.variables, 1),
                    ]
                    self.variables += 1
                lower.append(1)
                upper.append(1)
        rows, columns, values = zip(*entries, strict=True)
        self._flows = sparse.csr_array((values, (rows, columns))), lower, upper

    def minimise(self, weights, bounds=(), time_limit=None):
        """The least weights · rates, given (weights, most) bounds. None if time runs out."""
        count = len(self.has_sets)

        def padded(row):
            return np.pad(np.array(row, float), (0, self.variables - count))

        constraints = [LinearConstraint(*self._flows)]
        constraints += [LinearConstraint(padded(row), ub=most) for row, most in bounds]
        options = {"mip_rel_gap": 0} | ({"time_limit": time_limit} if time_limit else {})
        result = milp(
            padded(weights),
            constraints=constraints,
            integrality=padded([1] * count),
            options=options,
        )
        return round(result.fun) if result.success else None

    def least_excess(self, threshold, bounds):
        """The least Σ max(0, rate − threshold). Sorted loads are lexicographically smallest when
        this is least for every threshold."""
        (flows, lower, upper), count = self._flows, len(self.has_sets)
        rates = sparse.eye_array(count, self.variables)
        wide = sparse.hstack([flows, sparse.csr_array((flows.shape[0], count))])
        constraints = [
            LinearConstraint(wide, lower, upper),
            LinearConstraint(sparse.hstack([rates, -sparse.eye_array(count)]), ub=threshold),
            *(LinearConstraint(np.pad(row, (0, self.variables)), ub=most) for row, most in bounds),
        ]
        objective = np.pad(np.ones(count), (self.variables, 0))
        whole = np.pad(np.ones(count), (0, self.variables))
        return round(milp(objective, constraints=constraints, integrality=whole).fun)
