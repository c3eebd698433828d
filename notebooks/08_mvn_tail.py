# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The tail of a normal vector
#
# In one dimension the normal tail has Mills' approximation, $\bar\Phi(x) \approx \phi(x)/x$. What takes its place when
# *every* coordinate of $Y \sim N(0, \Sigma)$ must clear a bound of its own?
#
# $$\ell = P(Y_1 \ge l_1, \dots, Y_d \ge l_d).$$
#
# Botev, Mackinlay and Chen, in *Logarithmically efficient estimation of the tail of the multivariate normal
# distribution*, get both a formula and a simulation from one small optimisation. This notebook follows them, prices
# their barrier option, and ends with curved boundaries.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

table1_n: Optional[int] = None
spot: float = 100.0  # the option of table 1
strike: float = 130.0
barrier: float = 100.0
rate: float = 0.03
volatility: float = 0.1
months: float = 4.0
dates: int = 264

table2_n: Optional[int] = None
table2_gammas: list[float] = [2.0, 4.0, 8.0, 16.0, 32.0]
table2_d: int = 4  # coordinates with unit variances
table2_rho: float = 0.5  # and one correlation

table3_n: Optional[int] = None
table3_distance: float = 4.0  # from the origin to each curved domain

# %%
import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, published, style, tidy, wide

lab = Lab("08_mvn_tail", globals())

# %% [markdown]
# ## The most likely point
#
# Ordinary draws almost never reach the event. And the density falls so fast that, within the event, nearly all the
# probability lies next to its most likely point. That point solves a quadratic program, the paper's (4):
#
# $$x^* \text{ minimises } \tfrac{1}{2} x^T \Sigma^{-1} x \text{ subject to } x \ge l.$$
#
# At the solution $x^* = \Sigma\lambda$, with a Lagrange multiplier $\lambda_k \ge 0$ for each bound. A bound with
# $\lambda_k > 0$ is *active*. The others come free, because correlation lifts those coordinates far enough. With
# $\Sigma = LL^T$, the multipliers solve a least-squares problem with signs.


# %%
def multipliers(cov, lower):
    L = np.linalg.cholesky(cov)
    return optimize.nnls(L.T, np.linalg.solve(L, lower))[0]


cov = equicorrelated(0.6, [1, 1])
noise = lab.rng("picture").multivariate_normal([0, 0], cov, 400, method="cholesky")

fig, axes = figure(1, 2, sharey=True, figsize=(8, 4.2))
points = []
for ax, lower in zip(axes, np.array([[4.0, 0.5], [4.0, 4.0]]), strict=True):
    lam = multipliers(cov, lower)
    points.append([*lower, *lam, *(cov @ lam)])
    ax.fill_between([lower[0], 8], lower[1], 8, color="0.9", label="the event")
    ax.plot(*noise.T, **style("crude", linestyle="", markersize=2.5, label="ordinary draws"))
    ax.plot(*(noise + cov @ lam).T, **style("mean_shift", linestyle="", markersize=2, label="shifted draws"))
    ax.plot(*(cov @ lam), "k*", markersize=13, markeredgecolor="white", label="most likely point")
    ax.set(xlim=(-3.5, 8), ylim=(-3.5, 8), xlabel="Y₁", title=f"λ = ({lam[0]:.1f}, {lam[1]:.1f})", aspect=1)
axes[0].set_ylabel("Y₂")
axes[0].legend(loc="upper left")
data = pd.DataFrame(points, columns=["l1", "l2", "lambda1", "lambda2", "x1", "x2"])
caption = "One active bound (left) and two (right), at a correlation of 0.6."
lab.save_figure("mvn_active", fig, caption, data=data)

# %% [markdown]
# ## A formula and an estimator
#
# Near $x^*$ the density falls off like $e^{-\lambda_k t}$ at a distance $t$ past active bound $k$. Each such direction
# integrates to $1/\lambda_k$, which gives theorem 1, due to Hashorva and Hüsler. With $A$ the active set,
#
# $$\ell \approx \frac{\phi_{\Sigma_{AA}}(l_A)}{\prod_{k \in A} \lambda_k} \;
# P(\text{the other bounds hold} \mid Y_A = l_A).$$
#
# When every bound is active this is Savage's older formula. Neither comes with an error bar. For that, move the mean
# to $x^*$, as in the picture, and weight each hit by the ratio of the two densities. This is estimator (7),
# `mean_shift`:
#
# $$\hat\ell = \exp\left(\tfrac{1}{2} \lambda^T x^* - \lambda^T Y\right) \mathbb{1}\{Y \ge l\}, \qquad
# Y \sim N(x^*, \Sigma).$$


# %%
def mean_shift(cov, lower, size, rng):
    lam = multipliers(cov, lower)
    y = rng.multivariate_normal(cov @ lam, cov, size, method="cholesky")
    return np.exp(lam @ cov @ lam / 2 - y @ lam) * np.all(y >= lower, axis=1)


weights = mean_shift(cov, lower, 100_000, lab.rng("by hand"))
print(f"by hand {weights.mean():.2e} ± {weights.std() / weights.mean() / np.sqrt(weights.size):.1%}")
print(f"truth   {rl.Gaussian([0, 0], cov).probability(lower, method='exact').value:.2e}")

# %% [markdown]
# ## Table 2: the price of each active bound
#
# Only the draws within about $1/\lambda_k$ of each active bound carry any weight. So the variance of one draw, over
# $\ell^2$, grows like $\prod_k \lambda_k$. That is a mere polynomial in the threshold, while $\ell$ falls like
# $e^{-\gamma^2}$ to some power: the estimator is *logarithmically efficient* (theorem 2). But the degree of the
# polynomial is the number of active bounds.
#
# The paper has no such experiment, so **the settings of tables 2 and 3 are assumed**. We take equicorrelated
# coordinates, for which one integral over the common factor gives the truth. In the first case $l_1 = \gamma$ and
# the other bounds are low enough to come free. In the second, all bounds are $\gamma$.

# %%
cov = equicorrelated(table2_rho, np.ones(table2_d))
model, size, frames = rl.Gaussian(np.zeros(table2_d), cov), lab.size(table2_n, paper=10**6, quick=200_000), []
for case, others in {"one": table2_rho / 2, "all": 1.0}.items():
    for gamma in table2_gammas:
        lower = gamma * np.append(1, np.full(table2_d - 1, others))
        lam, truth = multipliers(cov, lower), model.probability(lower, method="exact")
        about = {"gamma": gamma, "rho": table2_rho, "active": case, "lambda_product": lam[lam > 0].prod()}
        for method in ("savage" if np.all(lam > 0) else "asymptotic", "mean_shift", "auto"):
            options = {"n": size if method == "mean_shift" else 2**14, "workers": workers}
            estimate = model.probability(lower, method=method, rng=lab.rng(case, gamma, method), **options)
            frames.append(tidy(estimate, "probability", truth=truth, **about))
caption = "Normal tails with one active bound and with all: the formulas, estimator (7), and minimax tilting (auto)."
table2 = lab.save_table("mvn_table2", frames, caption, assumed=True)
wide(table2, ["active", "gamma"])

# %%
shifted = table2[(table2["method"] == "mean_shift") & np.isfinite(table2["log_estimate"])]
shifted = shifted.assign(variance=shifted["n"] * shifted["rel_error"] ** 2)

fig, ax = figure()
slopes = {}
for (case, rows), marker, dashes in zip(shifted.groupby("active"), "so", ("--", "-"), strict=True):
    look = style("mean_shift", marker=marker, linestyle=dashes, label=f"{case} active")
    bars = 1.96 * rows["variance"] / np.sqrt(rows["variance_ess"]).clip(lower=2.5)
    ax.errorbar(rows["lambda_product"], rows["variance"], bars, **look)
    far = rows[rows["reliable"]].tail(3)
    slopes[case] = (
        np.polyfit(np.log(far["lambda_product"]), np.log(far["variance"]), 1)[0] if len(far) > 1 else np.nan
    )
ends = shifted["lambda_product"].max() * np.array([1e-4, 1])
ax.plot(ends, ends, **style("exact", linestyle=":", label="slope 1"))
ax.set(
    xscale="log",
    yscale="log",
    xlabel="product of the active multipliers",
    ylabel="relative variance of one draw",
)
ax.legend()
caption = "The variance of estimator (7) in table 2, with 95 % bars."
lab.save_figure("mvn_multipliers", fig, caption, data=shifted, assumed=True)

lab.claim(
    "polynomial_variance",
    "The relative variance of estimator (7) grows no faster than the product of the active multipliers.",
    holds=all(slope < 1.2 for slope in slopes.values()),
    evidence=f"Slopes on logarithmic axes: {slopes['one']:.1f} with one active bound, {slopes['all']:.1f} with all.",
)

# %% [markdown]
# The formulas close in on the truth, but slowly when all bounds are active. There estimator (7) suffers too, as the
# paper warns. The column `auto` is the library's default, Botev's *minimax tilting*. It draws the coordinates one at a
# time, each already within its bound, so no draw is wasted, and its error does not grow as the event gets rarer.
#
# ## Table 1: a barrier option
#
# A digital down-and-out call pays 1 if a stock stays above a barrier on every monitoring date, and ends above the
# strike. With $S_t = S_0 \exp((r - \sigma^2/2)t + \sigma W_t)$, those are lower bounds on a Brownian path $W$, whose
# covariance is $\min(s, t)$.

# %%
times = np.arange(1, dates + 1) * months / 12 / dates
floors = np.append(np.full(dates - 1, barrier), strike)
lower = (np.log(floors / spot) - (rate - volatility**2 / 2) * times) / volatility
cov = np.minimum.outer(times, times)
print(f"Active bounds: {np.count_nonzero(multipliers(cov, lower) > 1e-9)} of {dates}")

# %% [markdown]
# The straight path to the strike clears the barrier by itself, so this is the good case for (7). The truth comes from
# carrying the density of the surviving paths forward, date by date.

# %%
path, size = rl.Gaussian(np.zeros(dates), cov), lab.size(table1_n, paper=10**6, quick=100_000)
truth, discount, frames = path.probability(lower, method="exact"), np.exp(-rate * times[-1]), []
for method, draws in {"mean_shift": size, "auto": max(size // 8, 2)}.items():
    estimate = path.probability(
        lower, method=method, n=draws, rng=lab.rng("mvn_table1", method), workers=workers
    )
    row = tidy(estimate, "probability", truth=truth)
    logs = {name: row[name] + np.log(discount) for name in ("log_estimate", "log_truth")}
    frames += [
        row,
        row.assign(quantity="price", estimate=row.estimate * discount, truth=row.truth * discount, **logs),
    ]
table1 = lab.save_table(
    "mvn_table1", frames, "A digital down-and-out call: the chance that it pays, and its price."
)
wide(table1)

# %%
printed = published("mvn_table1").set_index("field")["value"]
centre, half = printed["estimate"], printed["ci95_half_width"]
ours = 1.96 * truth.value * table1["rel_error"].iloc[0] * np.sqrt(table1["n"].iloc[0] / 10**6)
lab.claim(
    "barrier_interval",
    "The printed 95 % interval for the barrier probability has the right width, but narrowly misses the exact value.",
    holds=abs(truth.value - centre) > half and abs(ours / half - 1) < 0.25,
    evidence=f"Printed: {centre:.2e} ± {half:.1e}. Exact: {truth.value:.6e}. Our half-width at n = 10⁶: {ours:.1e}. "
    f"The exact price, which is the probability discounted, is {truth.value * discount:.4e}.",
    kind="erratum",
)

# %% [markdown]
# One interval in twenty is meant to miss. But the printed number is also the *price* to all its digits, so it may
# simply have been discounted. Either way the method is sound. For contracts of your own,
# `rl.finance.barrier_price` builds this box.
#
# ## Table 3: curved boundaries
#
# Section 6 of the paper carries the idea over to $P(g(Z) \ge 0)$, for standard normal $Z$ and a smooth function $g$:
# find the point of the domain that is nearest to the origin, and shift the mean there. `rl.smooth_probability` needs
# only $g$, as a plain function of an array with a point in each row.
#
# We try three parabolic domains, $z_1 \ge \beta + \kappa z_2^2$, each of which is one integral over $z_2$. The fourth
# domain is an intersection of four half-spaces, and so a normal box in disguise.

# %%
beta = table3_distance
pairs, bounds = np.eye(4, 5) + np.eye(4, 5, 1), np.array([2.677, 2.5, 2.323, 2.25])


def parabola(kappa):
    """Return g, its dimension, and the probability of z₁ ≥ beta + kappa z₂²."""
    value, error = integrate.quad(
        lambda t: stats.norm.pdf(t) * stats.norm.sf(beta + kappa * t**2), -20, 20, epsabs=0
    )
    truth = rl.Estimate(np.log(value), error / value, method="quadrature")
    return lambda z: z[:, 0] - beta - kappa * z[:, 1] ** 2, 2, truth


def four_sums():
    """Return g, its dimension, and the probability that each zₖ + zₖ₊₁ clears its bound."""
    grid, step = np.linspace(-10, 14, 24_001, retstep=True)
    carried = np.ones_like(grid)  # P(the bounds so far hold | the latest z)
    for bound in bounds:
        above = integrate.cumulative_simpson((stats.norm.pdf(grid) * carried)[::-1], dx=step, initial=0)[::-1]
        carried = np.interp(bound - grid, grid, above)
    value = integrate.simpson(stats.norm.pdf(grid) * carried, dx=step)
    return lambda z: z @ pairs.T - bounds, 5, rl.Estimate(np.log(value), 1e-6, method="quadrature")


domains = {
    "parabola, κ = 0.5": parabola(0.5),
    "parabola, κ = −0.05": parabola(-0.05),
    "parabola, κ = −0.5": parabola(-0.5),
    "four half-spaces": four_sums(),
}

# %%
size, frames = lab.size(table3_n, paper=2**20, quick=2**16), []
for name, (g, dim, truth) in domains.items():
    for method in ("crude", "mean_shift", "auto"):
        estimate = rl.smooth_probability(
            g, dim, method=method, n=size, rng=lab.rng(name, method), workers=workers
        )
        frames.append(tidy(estimate, "probability", truth=truth, domain=name))
table3 = lab.save_table("mvn_table3", frames, "Domains with smooth boundaries.", assumed=True)
wide(table3, "domain")

# %% [markdown]
# One shift serves while the boundary curves away from the origin, or only gently towards it. At $\kappa = -0.5$ it
# wraps round so far that there are *two* nearest points, mirror images of each other. A shift to one of them all
# but never visits the other, so most runs find only half of the probability. The rare run that does get there meets
# a huge weight, and overshoots. The library searches for further such points, and flags the estimate either way.
# Its `auto` method draws from a mixture over all that it finds.
#
# ## Things to try
#
# - Set `table2_d = 8`. How soon does estimator (7) run out of hits when all bounds are active?
# - Set `barrier = 105`. How many bounds are active now, and what happens to the two errors in table 1?
# - At which $\kappa$ does the nearest point split in two? Work it out, and then test both sides of it.
#
# Notebook 09 uses the same shift to *sample* from the tail.
