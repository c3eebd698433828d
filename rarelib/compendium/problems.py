"""The models behind the log-normal and M-estimator tables, for experiments that range over all of them.

The settings are read from the parameters of the notebooks that make the tables.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib import LognormalSum
from rarelib.compendium.lab.bench import equicorrelated
from rarelib.compendium.lab.parameters import defaults
from rarelib.core.estimate import Estimate, stack


class Problem(NamedTuple):
    """A model, the thresholds at which a table has it, and the paper's own estimator for that table."""

    table: str
    quantity: str
    method: str
    mean: np.ndarray
    cov: np.ndarray
    gammas: list[float]
    rho: float | None = None

    @property
    def model(self) -> LognormalSum:
        """The sum itself."""
        return LognormalSum(self.mean, self.cov)

    def truth(self, gammas: Sequence[float]) -> Estimate:
        """Return the true values, found without Monte Carlo."""
        if self.table == "sln_table4":
            return table4_truth(self.mean[0], np.diag(self.cov)[1:] - 4, gammas)
        return getattr(self.model, self.quantity)(gammas, method="exact")


def table4_truth(
    mean: float, own_variances: Sequence[float] | np.ndarray, gammas: Sequence[float]
) -> Estimate:
    """Return the cdf of table 4's sum, whose first log-term has variance 1 and loads each other with 2.

    Then S = X + X²T, with T independent of the first term X. Given T, the event says that X is below the root
    of a quadratic, and Gauss–Hermite quadrature averages over the terms of T.
    """

    def log_cdf(order: int) -> np.ndarray:
        nodes, masses = special.roots_hermitenorm(order)
        t = sum(np.ix_(*[np.exp(np.sqrt(v) * nodes - mean) for v in own_variances]))
        log_mass = sum(np.ix_(*[np.log(masses / masses.sum())] * len(own_variances)))
        roots = (2 * gamma / (1 + np.sqrt(1 + 4 * gamma * t)) for gamma in gammas)
        return np.array([special.logsumexp(log_mass + special.log_ndtr(np.log(x) - mean)) for x in roots])

    pairs = zip(log_cdf(16), log_cdf(24), strict=True)
    return stack([Estimate(fine, abs(fine - coarse) + 1e-12, method="quadrature") for coarse, fine in pairs])


def table_problems() -> list[Problem]:
    """Return every model of every table. A table has several if it varies ρ, or has two such estimators.

    Examples
    --------
    >>> first = table_problems()[0]
    >>> first.table, first.quantity, first.method, first.model
    ('sln_table1', 'cdf', 'tilted', <LognormalSum of 20 terms>)
    """
    return [*_lognormal(), *_m_estimator()]


def _staircase(d: int, rho: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(1.0, d + 1)
    return index - d, equicorrelated(rho, np.sqrt(index))


def _lognormal() -> Iterator[Problem]:
    p = defaults("04_sln_cdf") | defaults("05_sln_pdf") | defaults("07_sln_right_tail")

    def problem(k: int, quantity: str, method: str, mean: np.ndarray, cov: np.ndarray) -> Problem:
        rho = p.get(f"table{k}_rho", 0.0 if quantity == "sf" else None)
        return Problem(f"sln_table{k}", quantity, method, mean, cov, p[f"table{k}_gammas"], rho)

    def alike(k: int) -> tuple[np.ndarray, np.ndarray]:
        d = p[f"table{k}_d"]
        return np.zeros(d), equicorrelated(p.get(f"table{k}_rho", 0.0), [p[f"table{k}_sigma"]] * d)

    yield problem(1, "cdf", "tilted", np.zeros(p["table1_d"]), _staircase(p["table1_d"])[1])
    yield problem(2, "cdf", "tilted", *_staircase(p["table2_d"]))
    yield problem(3, "cdf", "tilted", np.linspace(0, 0.25, p["table3_d"]), alike(3)[1])
    own_variances = [0.0, *p["table4_own_variances"]]
    loadings = np.array([1.0] + [2.0] * (len(own_variances) - 1))
    cov = np.outer(loadings, loadings) + np.diag(own_variances)
    for method in ("tilted", "sequential"):
        yield problem(4, "cdf", method, np.full(len(cov), p["table4_mean"]), cov)
    yield problem(5, "pdf", "push_out", *alike(5))
    yield problem(6, "pdf", "push_out", *_staircase(p["table6_d"]))
    for k in range(7, 12):
        yield problem(k, "sf", "tilted", *alike(k))


def _m_estimator() -> Iterator[Problem]:
    p = defaults("01_m_estimator")
    rows = [(1, p["table1_rho"], p["table1_gammas"])]
    rows += [(k, 1 - 0.5**c, [p[f"table{k}_gamma"]]) for k in (2, 3) for c in p["halvings"]]
    for k, rho, gammas in rows:
        yield Problem(f"mest_table{k}", "sf", "m_estimator", *_staircase(p["d"], rho), gammas, rho)
