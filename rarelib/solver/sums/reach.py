"""Measure how much of the right tail lies out of the reach of a paper's estimator.

An estimator misses a part of the event if its draws seldom go there. Its own weights cannot show that, so we look from
the other side. Gibbs samplers start on every route to the event, and spread over it. At each of their states we ask
what weight the estimator would give a draw there. A large weight means that its draws seldom come.
"""

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.lognormal.gibbs import advance
from rarelib.lognormal.right import Estimator
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.special import log_sum_exp
from rarelib.solver.sums.lines.routes import MAX_ROUTES, explore, select

_CHAINS = 128  # enough for every route that matters to get some
_WARM_UP = 16  # sweeps in which the chains spread from their starts, and which are not counted
_RESOLUTION = 40  # states that fall in a part of the event as large as the estimate's standard error
_FEWEST_STATES = 2**12  # so that each chain runs for at least twice as long as it warms up
_DRAWS_PER_STATE = 16  # a state costs several draws, so this keeps the check cheaper than the estimate
_MOST_COORDINATES = 2**21  # of all the states together, which are held in memory
_SLIGHT = 0.01  # of the standard error; routes with less mass than this are left out


def unreached_share(terms: Terms, estimator: Estimator, run: Run, estimate: Estimate) -> float:
    """Return the share of the event that the estimate lacks if it has no draw where it expects only one.

    The terms are scaled, so that the threshold is 1.
    """
    affordable = min(estimate.n / _DRAWS_PER_STATE, _MOST_COORDINATES / terms.dim)
    wanted = min(_RESOLUTION / estimate.rel_error, affordable)
    rng, sweeps = run.generator(1), int(max(wanted, _FEWEST_STATES)) // _CHAINS
    y, chain_masses = _starts(terms, _SLIGHT * estimate.rel_error, rng)
    cov = np.array(terms.cov)
    states = []
    for steps in [_WARM_UP] + [1] * sweeps:
        u = Draws(steps * (terms.dim + 1), _CHAINS, rng).uniform()
        advance(terms.mean, cov, terms.precision, y, u.reshape(steps, -1, _CHAINS))
        states.append(y.copy())
    log_ratios = estimator.log_weights(np.hstack(states)) - estimate.log_value
    # Each state stands for its mass of the event. The estimator visits that part in proportion to mass / weight.
    order = np.argsort(-log_ratios)
    masses = np.tile(chain_masses / len(states), len(states))[order]
    visits = masses * np.exp(-np.clip(log_ratios[order], 0, 600))
    missed = (masses - visits)[np.cumsum(visits) <= 1 / estimate.n]
    # We take off the sum's own standard error, so that a stray state or two raises no doubt.
    return float(missed.sum() - np.linalg.norm(missed))


def _starts(terms: Terms, neglect: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a point of the event for each chain, and the share of the event that the chain stands for.

    A route gets chains in proportion to the root of its mass, so that the light ones are visited too.
    """
    routes = select(explore(terms.mean, terms.cov, call=False, typical=True), "sf", neglect, MAX_ROUTES)[0]
    edges = np.cumsum(special.softmax(routes.log_mass / 2))[:-1]
    routes = routes.take(np.searchsorted(edges, (np.arange(_CHAINS) + rng.random()) / _CHAINS))
    y = correlate(terms.factor, np.zeros(terms.dim), rng.standard_normal((terms.dim, _CHAINS)))
    y += terms.mean[:, None] + routes.velocity.T * (routes.distance - np.sum(routes.normal.T * y, axis=0))
    return y - np.minimum(log_sum_exp(y), 0.0), special.softmax(routes.log_mass / 2)
