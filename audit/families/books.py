"""Log-normal sums as people hold them: short positions, singular covariances, cash, labels, and either tail."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import interpolate, linalg, optimize, special, stats

import rarelib as rl
from audit.families.lognormal import GROUP, rarity
from audit.family import Problem, family, log_uniform
from audit.truths import books
from audit.truths.sums import covariance, random_correlation
from rarelib import finance

EVERY = "tail tail pdf quantile shortfall contribution"

Law = Callable[[float, str], books.Tail]


class Book(NamedTuple):
    """A model, a threshold in one of its tails, and that tail at two steps of its quadrature."""

    mean: np.ndarray
    cov: np.ndarray
    weights: np.ndarray
    x: float
    tail: str
    truths: tuple[books.Tail, books.Tail]

    def mirrored(self) -> "Book":
        """Return the same question about −S."""
        coarse, fine = (truth._replace(parts=-truth.parts) for truth in self.truths)
        other = "cdf" if self.tail == "sf" else "sf"
        return self._replace(weights=-self.weights, x=-self.x, tail=other, truths=(coarse, fine))

    def __str__(self) -> str:
        sizes, sd = self.weights * np.exp(self.mean), np.sqrt(np.diag(self.cov))
        return f"{self.tail} at {self.x:.6g} of {len(sd)}: sizes {sizes[:4].round(3)}, sd {sd[:4].round(3)}"


def judged(label: str, call: Callable[..., rl.Estimate], values: list[float], rounding: float) -> Problem:
    coarse, fine = values
    return Problem(label, call, math.log(abs(fine)), abs(coarse / fine - 1) + rounding, int(np.sign(fine)))


def ask(rng: Generator, book: Book, calls: str = EVERY, model: rl.LognormalSum | None = None) -> Problem:
    """Ask one of the `calls` about a book's tail."""
    s, name = model or rl.LognormalSum(book.mean, book.cov, book.weights), str(rng.choice(calls.split()))
    (x, tail), (coarse, fine) = book[3:5], book.truths
    p, side = fine.probability, "upper" if tail == "sf" else "lower"
    gross = np.abs(fine.parts).sum() / p
    rounding = 1e-12 + 1e-14 * gross * fine.density / p
    if name == "tail":
        call, values = partial(getattr(s, tail), x), [coarse.probability, p]
    elif name == "pdf":
        call, values = partial(s.pdf, x), [coarse.density, fine.density]
    elif name == "quantile":
        call = partial(s.isf if tail == "sf" else s.ppf, p)
        values, rounding = [x + (coarse.probability - p) / fine.density, x], 1e-13 * gross / abs(x)
    elif name == "shortfall":
        call, values = (
            partial(s.expected_shortfall, p, side),
            [t.parts.sum() / t.probability for t in book.truths],
        )
    else:
        i = rng.choice(np.flatnonzero(book.weights))
        values = [t.parts[i] / t.probability for t in book.truths]

        def call(**options: Any) -> rl.Estimate:
            return s.contributions(x, side, **options)[i]

    return judged(f"{name}: {book}", call, values, rounding)


def shifted_book(
    rng: Generator, mean: np.ndarray, loadings: np.ndarray, sd: float, weights: np.ndarray
) -> Book | None:
    """Put a positive threshold in a tail of a `shifted_side` model, if the drawn probability allows one."""
    coarse, fine = (partial(books.shifted_side, mean, loadings, sd, weights, f) for f in (1.0, 1.3))
    tail, p, size = str(rng.choice(["sf", "cdf"])), rarity(rng, 1e-12), np.exp(mean) @ np.abs(weights)

    def miss(level: float) -> float:
        return math.log(coarse(size * math.exp(level), tail).probability + 1e-300) - math.log(p)

    if miss(-12) * miss(60) >= 0:
        return None
    x = size * math.exp(optimize.brentq(miss, -12, 60, xtol=sd / 10))
    cov = loadings @ loadings.T + sd**2 * np.outer(weights > 0, weights > 0)
    return Book(mean, cov, weights, x, tail, (coarse(x, tail), fine(x, tail)))


def until_drawn(draw: Callable[[Generator], Book | None]) -> Callable[[Generator], Book]:
    """Repeat a draw until it gives a book, and turn half of the books round."""

    def drawn(rng: Generator) -> Book:
        while (book := draw(rng)) is None:
            pass
        return book.mirrored() if rng.random() < 0.5 else book

    return drawn


def both_signs(rng: Generator, d: int) -> np.ndarray:
    return rng.permutation(np.r_[1.0, -1.0, rng.choice([1, -1], d - 2)])


def full_rank(rng: Generator, mean: np.ndarray, cov: np.ndarray, weights: np.ndarray) -> Book | None:
    return shifted_book(rng, mean, *books.split_shift(cov, 1.0 * (weights > 0)), weights)


@until_drawn
def spread(rng: Generator) -> Book | None:
    cov = covariance(
        log_uniform(rng, 0.02, 3) * log_uniform(rng, 0.4, 1, 2), math.tanh(rng.uniform(-1.5, 3.5))
    )
    return full_rank(rng, rng.normal(0, log_uniform(rng, 0.05, 3), 2), cov, both_signs(rng, 2))


@until_drawn
def triple(rng: Generator) -> Book | None:
    sd, mean = log_uniform(rng, 0.15, 1.5, 3), rng.normal(0, 1, 3)
    if rng.random() < 0.3:  # a small, volatile position
        sd[2] = rng.uniform(1.5, 3)
        mean[2] = -sd[2] * rng.uniform(2, 5)
    return full_rank(rng, mean, covariance(sd, random_correlation(rng, 3)), both_signs(rng, 3))


@until_drawn
def factor_book(rng: Generator) -> Book | None:
    d, sd = int(log_uniform(rng, 4, 61)), log_uniform(rng, 0.03, 0.8)
    loadings = sd * (rng.normal(0, 0.7, (d, 2)) + rng.choice([0, 1], 2))
    weights = both_signs(rng, d) if rng.random() < 0.6 else np.ones(d)
    return shifted_book(rng, rng.normal(0, 1, d), loadings, sd * rng.uniform(0.4, 1), weights)


@until_drawn
def line_book(rng: Generator) -> Book | None:
    d = int(rng.integers(2, 8))
    loadings = log_uniform(rng, 0.05, 2) * rng.choice([0.5, 1, *rng.normal(0.3, 1, 4)], d)
    mean, weights = rng.normal(0, 1, d), both_signs(rng, d) if rng.random() < 0.5 else np.ones(d)
    x, tail = weights @ np.exp(mean + loadings * rng.uniform(-7, 7)), str(rng.choice(["sf", "cdf"]))
    truth = books.one_line(mean, loadings, weights, x, tail)
    book = Book(mean, np.outer(loadings, loadings), weights, x, tail, (truth, truth))
    return book if 1e-13 < truth.probability < 0.9 else None


@family(GROUP, models=100)
def long_short_pairs(rng: Generator) -> Problem:
    """Every call on one long and one short term, up to a correlation of 0.998."""
    return ask(rng, spread(rng))


@family(GROUP)
def long_short_triples(rng: Generator) -> Problem:
    """Every call on three terms of both signs, sometimes with a small, volatile one."""
    return ask(rng, triple(rng))


@family(GROUP)
def low_rank_books(rng: Generator) -> Problem:
    """Every call on up to 60 terms with three factors and nothing else, long or long-short."""
    return ask(rng, factor_book(rng))


@family(GROUP, models=100)
def perfect_correlations(rng: Generator) -> Problem:
    """Every call on terms of any sign whose correlations are all 1 or −1."""
    return ask(rng, line_book(rng))


@family(GROUP)
def near_the_floor(rng: Generator) -> Problem:
    """The left tail of long terms that offset each other, so that their sum has a least value."""
    d = int(rng.integers(3, 12))
    loadings, mean = rng.normal(0, log_uniform(rng, 0.1, 1.5), (d, 2)), rng.normal(0, 0.5, d)
    loadings -= special.softmax(mean + loadings @ rng.normal(0, 1, 2) * rng.choice([0, 1])) @ loadings
    x = books.lowest_point(mean, loadings)[1] * (1 + loadings.var() * log_uniform(rng, 1e-6, 1))
    values = [books.in_the_bowl(mean, loadings, x, angles) for angles in (300, 600)]
    s, label = rl.LognormalSum(mean, loadings @ loadings.T), f"{values[1]:.3g} at {x:.9g} of {d}"
    if rng.random() < 0.6:
        return judged(f"cdf: {label}", partial(s.cdf, x), values, 1e-7)
    return judged(f"ppf: {label}", partial(s.ppf, values[1]), [x, x], 1e-12 + abs(values[0] / values[1] - 1))


@family(GROUP)
def neutral_books(rng: Generator) -> Problem:
    """A book with no exposure to its factors at first order. The truth is a count, so only gross errors show."""
    rank = int(rng.integers(2, 8))
    loadings = rng.normal(0, log_uniform(rng, 0.03, 0.3), (rank + rng.integers(1, 8), rank))
    free = linalg.null_space(loadings.T)
    weights = free @ free.T @ rng.normal(0, 1, len(free)) + rng.normal(0, rng.choice([0, 1e-3]), len(free))
    points = [stats.qmc.Sobol(rank, rng=rng).random_base2(16) + 2.0**-31 for _ in range(16)]
    totals = np.exp(special.ndtri(points) @ loadings.T) @ weights
    tail, p = str(rng.choice(["sf", "cdf"])), log_uniform(rng, 1e-3, 0.03)
    x = np.quantile(totals[0], 1 - p if tail == "sf" else p)
    shares = np.mean((totals[1:] > x) == (tail == "sf"), axis=1)
    call = partial(getattr(rl.LognormalSum(0, loadings @ loadings.T, weights), tail), x, rtol=0.01)
    label = f"{tail}({x:.6g}) of {len(weights)} terms, rank {rank}"
    return Problem(label, call, math.log(shares.mean()), 5 * stats.sem(shares) / shares.mean())


@family(GROUP)
def owners_questions(rng: Generator) -> Problem:
    """Shortfall and contributions in either tail of up to three long terms, with cash, a closed position and labels."""
    book = None
    while book is None:
        d = int(rng.integers(2, 4))
        cov = covariance(log_uniform(rng, 0.2, 2, d), random_correlation(rng, d))
        book = full_rank(rng, rng.normal(0, 1.5, d), cov, np.ones(d))
    cash = book.x * rng.choice([0.0, 1, -0.5, -3])
    coarse, fine = (t._replace(parts=np.r_[t.parts, cash * t.probability, 0]) for t in book.truths)
    mean, cov, weights = np.r_[book.mean, 0, 1], linalg.block_diag(cov, 0, 4), np.r_[book.weights, cash, 0]
    names = list("abcde"[: d + 2])
    rows, columns, held = (rng.permutation(names) for _ in range(3))
    model = rl.LognormalSum(
        pd.Series(mean, names),
        pd.DataFrame(cov, names, names).loc[rows, columns],
        pd.Series(weights, names)[held],
    )
    book = Book(mean, cov, weights, book.x + cash, book.tail, (coarse, fine))
    return ask(rng, book, "shortfall contribution", model)


@family(GROUP)
def hedged_sectors(rng: Generator) -> Problem:
    """Up to 50 long against up to 50 short terms, each with risk of its own, in a common market."""
    sd, sizes = log_uniform(rng, 0.03, 0.6), log_uniform(rng, 2, 51, 2).astype(int)
    market, sectors = sd * rng.uniform(0, 1.5), []
    for size in sizes:
        cov = covariance(np.full(size, sd * rng.uniform(0.7, 1.4)), rng.choice([0.02, 0.1, 0.5]))
        sectors.append((np.full(size, rng.normal(0, sd / 3) - math.log(size)), cov))
    centres = [special.logsumexp(mean + np.diag(cov) / 2) for mean, cov in sectors]
    widths = [math.sqrt(cov.mean()) for _, cov in sectors]
    x = max(math.exp(centres[0]) - math.exp(centres[1]), 0) + math.hypot(*widths) * rng.uniform(0.3, 5)

    def tail(points: int) -> float:
        """Integrate the long sector's tail over the short sector and the market."""
        grids = [
            centre + np.linspace(-12 * width, 8 * (width + sd), 3 * points)
            for centre, width in zip(centres, widths, strict=True)
        ]
        long = rl.LognormalSum(*sectors[0]).sf(np.exp(grids[0]), method="exact").log_value
        short = rl.LognormalSum(*sectors[1]).pdf(np.exp(grids[1]), method="exact").value * np.exp(grids[1])
        z, step = np.linspace(-9, 9, 2 * points, retstep=True)
        needed = np.clip(np.logaddexp.outer(grids[1], math.log(x) - market * z), *grids[0][[0, -1]])
        chance = np.exp(interpolate.CubicSpline(grids[0], long)(needed))
        return short @ chance @ stats.norm.pdf(z) * step * np.diff(grids[1])[0]

    mean, cov = (
        np.r_[sectors[0][0], sectors[1][0]],
        linalg.block_diag(sectors[0][1], sectors[1][1]) + market**2,
    )
    s = rl.LognormalSum(mean, cov, np.repeat([1, -1], sizes))
    label = f"sf({x:.4g}) of {sizes}: sd {sd:.3g}, market {market:.3g}"
    return judged(label, partial(s.sf, x), [tail(60), tail(90)], 1e-7)


@family("prices", models=100)
def spreads_and_singular_baskets(rng: Generator) -> Problem:
    """Options on long-short or singular baskets, with dividend yields."""
    book = [spread, spread, triple, factor_book, line_book][rng.integers(5)](rng)
    sd, rate, maturity = np.sqrt(np.diag(book.cov)), rng.uniform(0, 0.06), rng.uniform(0.2, 4)
    yields = rng.uniform(0, 0.08, len(sd))
    spots = np.exp(book.mean + sd**2 / 2 - (rate - yields) * maturity)
    side, forward = 1 if book.tail == "sf" else -1, book.weights @ np.exp(book.mean + sd**2 / 2) - book.x
    values = [side * (t.parts.sum() - book.x * t.probability) for t in book.truths]
    rounding = 1e-12 * np.abs(book.truths[1].parts).sum() / values[1]
    if rng.random() < 0.25:  # the option on the other side, by parity
        side, values = -side, [value - side * forward for value in values]
    market = spots, book.x, rate, sd / math.sqrt(maturity), maturity, book.cov / np.outer(sd, sd)
    kind = "call" if side > 0 else "put"
    call = partial(finance.basket_price, *market, weights=book.weights, kind=kind, dividend_yield=yields)
    return judged(f"{kind}: {book}", call, [value * math.exp(-rate * maturity) for value in values], rounding)
