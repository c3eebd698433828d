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
# # The right tail of a sum of log-normals
#
# How likely is a very large loss?
#
# $$\ell(\gamma) = P(S > \gamma), \qquad S = X_1 + \dots + X_d, \qquad \ln X = Y \sim N(\nu, \Sigma).$$
#
# Several estimators are *proven* efficient for this problem as $\gamma \to \infty$. Botev, Salomone and Mackinlay,
# in *Accurate Computation of the Distribution of Sums of Dependent Log-Normals with Applications to the
# Black-Scholes Model*, show that they can be wrong by orders of magnitude at any probability that matters, without
# their error bars saying so. This notebook explains why, builds the paper's remedy, and reruns its tables 7 to 11
# and figure 5.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

# Each model has d terms with mean 0, one standard deviation sigma and one correlation rho.
table7_n: Optional[int] = None
# fmt: off
table7_gammas: list[float] = [30.0, 33, 36, 39, 42, 45, 48, 51, 54, 57, 60, 63, 66, 69, 72, 75, 78, 81, 84, 87, 90]
# fmt: on
table7_d: int = 30
table7_sigma: float = 0.25

fig5_n: Optional[int] = None
fig5_gamma: float = 45.0  # on the model of table 7
fig5_thetas: list[float] = [0.2, 0.3, 0.4, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95]

table8_n: Optional[int] = None
table8_gammas: list[float] = [15.0, 20.0, 30.0, 50.0, 100.0, 1000.0, 10000.0]
table8_d: int = 10
table8_rho: float = 0.9
table8_sigma: float = 0.25

table9_n: Optional[int] = None
table9_gammas: list[float] = [40.0, 100.0, 150.0, 200.0, 400.0, 1000.0, 10000.0]
table9_d: int = 30
table9_rho: float = 0.9
table9_sigma: float = 0.25

table10_n: Optional[int] = None
table10_gammas: list[float] = [600.0, 900.0, 1200.0, 1500.0, 1800.0, 2100.0, 2400.0, 2700.0, 3000.0, 3300.0]
table10_d: int = 60
table10_rho: float = 0.5
table10_sigma: float = 1.0

table11_n: Optional[int] = None
table11_gammas: list[float] = [15.0, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30]
table11_d: int = 10
table11_rho: float = 0.2
table11_sigma: float = 0.25

# %%
import numpy as np
import pandas as pd

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, plot_estimates, style, tidy, timings, wide

lab = Lab("07_sln_right_tail", globals())

# %% [markdown]
# ## Two ways to be large
#
# Counting is hopeless here: the probabilities below go down to $10^{-184}$. We must steer the draws into the event,
# and for that we need to know how the event happens.
#
# Take the model of table 7, thirty independent terms with $\sigma = 0.25$. The sum can pass $\gamma$ because *one*
# term is huge, or because *all* are somewhat large. Lifting a term to $x$ costs $(\ln x)^2 / 2\sigma^2$ in the
# exponent of the normal density. So let one term take a share of $\gamma$, let the others split the rest, and add
# up the costs.

# %%
d, sigma = table7_d, table7_sigma
share = np.linspace(0.5 / d, 0.7, 400)

fig, ax = figure()
curves = []
for multiple in (1.4, 1.7, 2.0):
    gamma = multiple * d
    one, others = np.log(share * gamma), np.log((1 - share) * gamma / (d - 1))
    cost = (one**2 + (d - 1) * others**2) / (2 * sigma**2)
    curves.append(pd.DataFrame({"gamma": gamma, "share": share, "cost": cost}))
    (line,) = ax.plot(share, cost, label=f"γ = {gamma:g}")
    ax.plot(share[cost.argmin()], cost.min(), "o", color=line.get_color())
ax.set(xlabel="share of γ taken by one term", ylabel="cost, −ln(density) + constant", ylim=(0, 5.5 * d))
ax.legend()
caption = "The cost of reaching γ. Dots mark the cheapest way: all terms, or one term."
lab.save_figure("sln_two_ways", fig, caption, data=curves)

# %% [markdown]
# There are two valleys, and the deeper one changes sides. Theory, which lets $\gamma \to \infty$, only ever sees the
# right-hand one. But here the change comes near $\ell = 10^{-30}$, so every probability of practical interest
# belongs to the left-hand one. Correlation delays the change further still.
#
# ## The rivals
#
# - **Asmussen–Kroese**, the paper's (7), is for independent, identically distributed terms. Draw all but one, and
#   compute the chance that the last is both the largest and large enough. It bets on one huge term.
# - **Variance-boosted**, (6), draws from $N(\nu, \Sigma/(1 - \theta))$. It makes no bet, and searches in every
#   direction at once. In thirty dimensions nearly all of those are wrong.
# - **ISVE**, (8) to (10), handles "some term exceeds $\gamma$" almost exactly, with the density $f_1$ of notebook 01.
#   It leaves the rest of the event, the *residual*, to the variance-boosted estimator.
# - **Single shift**, (11), moves the mean to the most likely point. With one huge term there are $d$ such points, and
#   it visits only one.
#
# ## One shift for each term that may be largest
#
# The paper breaks the symmetry by asking which term is the largest:
#
# $$\ell = \sum_{k=1}^d P(S > \gamma,\ X_k \text{ is largest}).$$
#
# Part $k$ gets its own shift $\mu$ of the mean, and draws in proportion to $P(X_k > \gamma)$. The shift is the
# cheapest one under which the sum typically reaches $\gamma$ with term $k$ in the lead. It minimises
# $\mu^T \Sigma^{-1} \mu / 2$ subject to
#
# $$e^{\mu_k + \nu_k} + \sum_{i \ne k} e^{\mu_i + \nu_i + \sigma_i^2/2} \ge \gamma, \qquad
# \mu_k + \nu_k + \sigma_k^2/2 \ge \mu_j + \nu_j + \sigma_j^2/2 \quad \text{for all } j.$$
#
# This program, (13), finds whichever valley is deeper, provided that it is started in both. The estimator is
# `tilted`. When the terms are alike, all $d$ parts are equal and it fits in a few lines.

# %%
from rarelib.lognormal.right_tilt import tilts
from rarelib.lognormal.terms import Terms

mean, cov = np.zeros(d), sigma**2 * np.eye(d)
model7 = rl.LognormalSum(mean, cov)


def tilted(gamma, size, rng):
    mu = tilts(Terms.of(mean, cov), np.log(gamma))[0][0]  # program (13), for the first term
    y = rng.multivariate_normal(mean + mu, cov, size, method="cholesky")
    pull = np.linalg.solve(cov, mu)
    hit = (np.exp(y).sum(axis=1) > gamma) & (y.argmax(axis=1) == 0)
    return mu, d * hit * np.exp(mu @ pull / 2 - (y - mean) @ pull)


for gamma in (1.3 * d, 2.3 * d):
    mu, weights = tilted(gamma, 50_000, lab.rng("by hand", gamma))
    error = weights.std() / weights.mean() / np.sqrt(weights.size)
    print(f"γ = {gamma:g}: the first term is shifted by {mu[0]:.2f} and the others by {mu[-1]:.2f}")
    truth = model7.sf(gamma, method="exact").value
    print(f"  estimate {weights.mean():.2e} ± {error:.0%}, truth {truth:.2e}")

# %% [markdown]
# ## Table 7: independent terms
#
# Every model in this notebook has at most one common factor, so `method="exact"` gives the truth by convolution.
# The values of $\theta$ that the paper used are lost. Ours gives the draws the mean square length that they have in
# the event, which is the best choice in the sense of cross-entropy.


# %%
def compare(id, d, rho, sigma, gammas, methods, size):
    model = rl.LognormalSum(np.zeros(d), equicorrelated(rho, [sigma] * d))
    truth = model.sf(gammas, method="exact")
    estimates = [model.sf(gammas, method=m, n=size, rng=lab.rng(id, m), workers=workers) for m in methods]
    return [tidy(estimate, "sf", gamma=gammas, rho=rho, truth=truth) for estimate in estimates]


methods = ["tilted", "asmussen_kroese", "variance_boosted"]
size = lab.size(table7_n, paper=10**7, quick=100_000)
rows = compare("sln_table7", d, 0.0, sigma, table7_gammas, methods, size)
table7 = lab.save_table("sln_table7", rows, f"Right tail of {d} independent terms with σ = {sigma:g}.")
wide(table7, published=True)

# %%
fig, ax = figure()
plot_estimates(ax, table7[table7["estimate"] > 0], y="ratio")
ax.set(yscale="log", ylim=(1e-9, 30))
caption = "Table 7 against the truth, with each method's own 95 % interval."
lab.save_figure("sln_table7_ratio", fig, caption, data=table7)

# %% [markdown]
# Read the figure from the right. Where one term does the work, Asmussen–Kroese is excellent, as promised. In the
# middle it is too low by *orders of magnitude*. It is still unbiased: its mean is kept up by draws, with all terms
# large, that turn up once in an age. A run that has not met one cannot know, and neither can its sample variance.
#
# The tilted estimator stays near the truth. It too is shaky near $\gamma = 50$, where both valleys matter and it
# follows just one. A dagger, or a hollow marker, means that the library has noticed such trouble; notebook 10 tests
# how well it does that.
#
# ## Figure 5: no θ will do
#
# Perhaps the variance-boosted estimator only needs tuning? (**The settings of this figure and of tables 8 and 10 are
# assumed**; our copy of the paper has lost them.) Beside the RE that a run reports, we can compute the real one. The
# square of a weight has the mean $(1 - \theta^2)^{-d/2}\, P(S > \gamma)$, where the probability is taken with the
# covariance $\Sigma/(1 + \theta)$.

# %%
size, truth = lab.size(fig5_n, paper=10**6, quick=100_000), model7.sf(fig5_gamma, method="exact")
frames = []
for theta in fig5_thetas:
    options = {"n": size, "theta": theta, "rng": lab.rng("sln_fig5", theta), "workers": workers}
    narrow = rl.LognormalSum(mean, cov / (1 + theta)).sf(fig5_gamma, method="exact")
    log_second_moment = narrow.log_value - d / 2 * np.log1p(-(theta**2))
    real = np.sqrt(np.expm1(log_second_moment - 2 * truth.log_value) / size)
    estimate = model7.sf(fig5_gamma, method="variance_boosted", **options)
    frames.append(tidy(estimate, "sf", gamma=fig5_gamma, truth=truth, theta=theta, real_rel_error=real))
boosts = pd.concat(frames)

fig, ax = figure()
seen = boosts[boosts["estimate"] > 0]
ax.plot(
    boosts["theta"], 100 * boosts["real_rel_error"], **style("exact", label="real, from the second moment")
)
ax.plot(
    seen["theta"], 100 * seen["rel_error"], **style("variance_boosted", label="reported by a run with hits")
)
ax.set(yscale="log", xlabel="θ", ylabel="relative error (%)")
ax.legend()
caption = f"Relative error of the variance-boosted estimator at γ = {fig5_gamma:g} and n = {size:,}."
lab.save_figure("sln_fig5", fig, caption, data=boosts, assumed=True)

best = boosts.iloc[boosts["real_rel_error"].argmin()]
lab.claim(
    "no_theta_helps",
    "No value of θ makes the variance-boosted estimator useful on table 7's model.",
    holds=best["real_rel_error"] > 0.5,
    evidence=f"At γ = {fig5_gamma:g} and n = {size:,} the best θ, {best['theta']:g}, has a real RE of "
    f"{float(f'{100 * best.real_rel_error:.2g}'):,.10g} %.",
)

# %% [markdown]
# A reported RE can never exceed 100 %, which is what a single hit gives. So a column of values near 100 % says only
# that the real error is *at least* that large.
#
# ## Table 8: how far away is the limit?
#
# ISVE rests on the formula $\ell \approx \sum_k P(X_k > \gamma)$, the paper's (5). A second-order term, due to
# Kortschak and Hashorva, allows for the head start that the other terms give the large one. We try both on ten
# strongly correlated terms.

# %%
methods, size = ["asymptotic", "second_order", "tilted"], lab.size(table8_n, paper=10**6, quick=100_000)
rows = compare("sln_table8", table8_d, table8_rho, table8_sigma, table8_gammas, methods, size)
table8 = lab.save_table("sln_table8", rows, "Asymptotic formulas against the truth.", assumed=True)
wide(table8)

# %%
formula = table8[table8["method"] == "asymptotic"]
shortfall = (formula["log_truth"] - formula["log_estimate"]) / np.log(10)
lab.claim(
    "asymptote_is_far",
    "With strong correlation the asymptotic formula (5) is useless at moderate thresholds.",
    holds=shortfall.min() > 2,
    evidence=f"On table 8 it is too low by {shortfall.min():.0f} to {shortfall.max():.0f} orders of magnitude.",
)

# %% [markdown]
# The formulas get *worse* as $\gamma$ grows, all the way down the table. With $\rho = 0.9$ the terms
# rise together, and each needs to reach only about $\gamma/d$.
#
# ## Tables 9 and 10: against ISVE
#
# So in these models the "residual" of ISVE is nearly the whole probability, and ISVE is no better than the
# variance-boosted estimator that it relies on.

# %%
size = lab.size(table9_n, paper=2 * 10**6, quick=100_000)
rows = compare("sln_table9", table9_d, table9_rho, table9_sigma, table9_gammas, ["tilted", "isve"], size)
table9 = lab.save_table("sln_table9", rows, f"Right tail of {table9_d} terms with ρ = {table9_rho:g}.")
wide(table9, published=True)

# %%
size = lab.size(table10_n, paper=10**6, quick=50_000)
rows = compare("sln_table10", table10_d, table10_rho, table10_sigma, table10_gammas, ["tilted", "isve"], size)
caption = f"Right tail of {table10_d} terms with ρ = {table10_rho:g}."
table10 = lab.save_table("sln_table10", rows, caption, assumed=True)
wide(table10)

# %% [markdown]
# The RE of the tilted estimator grows only a few times over while $\ell$ falls through a hundred orders of magnitude.
# Most of its variance is the price of the split: when all terms rise together, term $k$ is the largest in only one draw
# out of $d$.
#
# ## Table 11: against modified Asmussen–Kroese
#
# Kortschak and Hashorva extend Asmussen–Kroese to correlated terms. Move $Y$ along the line on which the other terms
# follow their regressions on term $k$, find by a root search where the sum passes $\gamma$ with $X_k$ largest, and
# integrate that one normal coordinate exactly. It still bets on one large term.

# %%
methods, size = ["tilted", "modified_asmussen_kroese"], lab.size(table11_n, paper=10**6, quick=100_000)
rows = compare("sln_table11", table11_d, table11_rho, table11_sigma, table11_gammas, methods, size)
table11 = lab.save_table("sln_table11", rows, f"Right tail of {table11_d} terms with ρ = {table11_rho:g}.")
wide(table11, published=True)

# %% [markdown]
# The rival is the more precise at first, and then loses its way. It is also the slower. The work-normalised relative
# variance, WNRV, is RE² × CPU seconds; one with a dagger flatters its method.

# %% tags=["nbval-ignore-output"]
timings(table11)

# %% [markdown]
# ## Things to try
#
# - Set `table7_sigma = 1` and `table7_gammas = [100, 300, 1000]`. Now one term does the work from the start. Who wins?
# - Add `"single_shift"` to the methods of table 7. By what factor is it too low at $\gamma = 90$, and why that one?
# - Add `"auto"` to any table. Notebook 11 explains what it does differently.
