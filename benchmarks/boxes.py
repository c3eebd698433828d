"""Boxes in two and three dimensions, beside SciPy and beside the release. All run on one thread."""

import math
from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np
from measuring import Result, check_agreement, race, real_error
from released import RELEASE, released
from scipy import integrate, special, stats

import rarelib as rl

BOXES = 10_000
CHECKED = 200  # boxes that are compared with adaptive quadrature, which is slow
PAIR = np.array([[1, 0.6], [0.6, 1]])
TRIPLE = np.array([[1, 0.6, -0.3], [0.6, 1, 0.4], [-0.3, 0.4, 1]])  # no common factor, and not Markov
CORNER = np.array([2.0, 2.5, 1.5])


def _pairs():
    """Return the bounds of boxes from the body to about 1e-30, of which half have no upper end."""
    rng = np.random.default_rng(0)
    lower = rng.normal(0, 2, (BOXES, 2))
    return lower, lower + np.where(rng.random((BOXES, 1)) < 0.5, np.inf, rng.uniform(0.1, 3, (BOXES, 2)))


def _rectangle(lower, upper, rho):
    """Return the probability of a standard box by adaptive quadrature, with none of the library's code."""

    def integrand(x):
        a, b = ((end[1] - rho * x) / math.sqrt(1 - rho**2) for end in (lower, upper))
        inside = special.ndtr(-a) - special.ndtr(-b) if a > 0 else special.ndtr(b) - special.ndtr(a)
        return math.exp(-(x**2) / 2) / math.sqrt(2 * math.pi) * inside

    return integrate.quad(integrand, lower[0], min(upper[0], 20), epsabs=0, epsrel=1e-12)[0]


def _corner():
    """Return the probability beyond `CORNER`, as an integral of rectangles."""
    pull = TRIPLE[0, 1:]
    sd = np.sqrt(1 - pull**2)
    rho = (TRIPLE[1, 2] - pull.prod()) / sd.prod()

    def integrand(x):
        return stats.norm.pdf(x) * _rectangle((CORNER[1:] - pull * x) / sd, [np.inf] * 2, rho)

    return integrate.quad(integrand, CORNER[0], 12, epsabs=0, epsrel=1e-12)[0]


def _ours(cov, lower, upper, seed):
    return rl.Gaussian(np.zeros(len(cov)), cov).probability(lower, upper, rng=seed, workers=1).value


def _scipy(cov, lower, upper, seed):
    return stats.multivariate_normal.cdf(upper, cov=cov, lower_limit=lower, rng=seed)


def _worst(values, truths):
    return np.abs(np.array(values[:CHECKED]) / truths - 1).max()


def small_boxes(repeats: int) -> Iterator[Result]:
    """Time default calls. RE is the worst real error among the pairs, and the root mean square for the triple."""
    with released() as old:
        yield _many_pairs(repeats, old)
        yield _one_triple(max(repeats, 16), old)


def _many_pairs(repeats, old):
    lower, upper = _pairs()
    truths = [_rectangle(*box, PAIR[0, 1]) for box in zip(lower[:CHECKED], upper[:CHECKED], strict=True)]
    calls = [partial(call, PAIR, lower, upper) for call in (_ours, _scipy)]
    calls[0](0)
    (ours, (these, *_)), (theirs, (those, *_)) = race(repeats, *calls)
    old(_ours, PAIR, lower, upper, 0)
    seconds, before = old(_ours, PAIR, lower, upper, 0)
    work = f"{BOXES:,} normal boxes, d = 2"
    np.testing.assert_allclose(these, those, rtol=0, atol=1e-5)  # SciPy promises only an absolute error
    for truth, value, earlier in zip(truths, these, before, strict=False):
        check_agreement(work, value, truth, 1e-10)
        check_agreement(work, value, earlier, 1e-10)
    others = (
        f"SciPy {1e3 * theirs:,.0f} ms, RE {_worst(those, truths):.0e}; {RELEASE} "
        f"{1e3 * seconds:,.0f} ms, RE {_worst(before, truths):.0e}"
    )
    return Result(
        work, f"{1e3 * ours:,.0f} ms, RE {_worst(these, truths):.0e}", others, theirs / ours, least=1
    )


def _one_triple(repeats, old):
    box, truth, work = (TRIPLE, CORNER, np.full(3, np.inf)), _corner(), "normal box, d = 3"
    _ours(*box, 0)
    (ours, these), (theirs, those) = race(repeats, partial(_ours, *box), partial(_scipy, *box))
    times, before = zip(*(old(_ours, *box, seed) for seed in range(repeats)), strict=True)
    check_agreement(work, these[0], truth, 1e-10)
    check_agreement(work, before[0], truth, 1e-10)
    check_agreement(work, truth, np.mean(those), 5 * np.std(those) / truth)
    others = (
        f"SciPy {1e3 * theirs:.1f} ms, RE {real_error(those, truth):.0e}; "
        f"{RELEASE} {1e3 * median(times):.1f} ms, RE {real_error(before, truth):.0e}"
    )
    return Result(
        work, f"{1e3 * ours:.1f} ms, RE {real_error(these, truth):.0e}", others, 1e3 * ours, "ms", most=1.5
    )
