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
# # How a rare event happens: exact paths
#
# A stock stands at 50. An Asian put pays if its *average* price over the next four months is below 30. In the
# Black–Scholes model that has a probability of about $2 \times 10^{-11}$. Suppose that it happens all the
# same. What did the stock do: crash at once, slide steadily, or collapse at the end?
#
# To see, we need draws from the law of the path *given* the event. This notebook makes exact and independent
# ones, with no Markov chain and no burn-in. It follows section 2.2 and figure 4 of Botev, Salomone and
# Mackinlay, *Accurate Computation of the Distribution of Sums of Dependent Log-Normals with Applications to
# the Black-Scholes Model*, and uses the sampler of notebook 04.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

fig4_n: Optional[int] = None  # exact paths
fig4_spot: float = 50.0  # today's price
fig4_strike: float = 30.0
fig4_sigma: float = 0.25  # volatility
fig4_rate: float = 0.07  # interest rate
fig4_months: float = 4.0  # time to maturity
fig4_dates: int = 88  # prices in the average, besides today's

# %%
import numpy as np
from scipy import stats

import rarelib as rl
from rarelib.compendium import Lab, figure, style, tidy
from rarelib.core.draws import Draws
from rarelib.lognormal.left import propose
from rarelib.lognormal.left_saddle import saddle_point
from rarelib.lognormal.terms import Terms

lab = Lab("06_sln_paths", globals())

# %% [markdown]
# ## The event is a left tail
#
# The log-price at time $t$ is normal with mean $\ln s_0 + (r - \sigma^2/2)t$, and the log-prices at times $s$
# and $t$ have covariance $\sigma^2 \min(s, t)$. So the sum $S$ of the $d$ future prices is a sum of
# log-normals. The average includes today's price $s_0$, and it is below the strike $K$ when
# $S \le \gamma = (d + 1)K - s_0$. **The contract's settings are assumed**: our copy of the paper has
# lost them.

# %%
t = np.linspace(0, fig4_months / 12, fig4_dates + 1)[1:]
mean = np.log(fig4_spot) + (fig4_rate - fig4_sigma**2 / 2) * t
cov = fig4_sigma**2 * np.minimum.outer(t, t)
model, gamma = rl.LognormalSum(mean, cov), (fig4_dates + 1) * fig4_strike - fig4_spot

size = lab.size(n, paper=400_000, quick=50_000)
probability = model.cdf(gamma, method="tilted", n=size, rng=lab.rng("probability"), workers=workers)
print("P(the put pays) =", probability)

# %% [markdown]
# The naive way is to simulate paths and keep those that pay.

# %%
L = np.linalg.cholesky(cov)
ordinary = np.exp(mean + lab.rng("ordinary").standard_normal((20_000, fig4_dates)) @ L.T)
lowest = (fig4_spot + ordinary.sum(axis=1).min()) / (fig4_dates + 1)
print(f"The lowest average of {len(ordinary):,} paths is {lowest:.1f}; the strike is {fig4_strike:g}.")
print(f"One path that pays would take about {1 / probability.value:.0e} tries.")

# %% [markdown]
# ## Rejection from a better proposal
#
# Write the log-prices as $\nu + LZ$ with $Z$ standard normal. The sampler of notebook 04 draws each $Z_j$
# from $N(\mu_j, 1)$, cut off at the ceiling $\alpha_j$ that keeps the running sum below $\gamma$. All its
# paths pay, but they have the wrong law. The right density is theirs times a constant times $e^\psi$, where
#
# $$\psi(Z; \mu) = \frac{1}{2} \|\mu\|^2 - \mu^T Z + \sum_{j=1}^d \ln \Phi(\alpha_j - \mu_j).$$
#
# If we know a number $c$ with $\psi \le c$ everywhere, we can accept a proposal with probability
# $e^{\psi - c}$. That supplies the missing factor, so the accepted paths have exactly the right law. The mean
# of $e^\psi$ is the probability $\ell$ of the event, so the acceptance rate is $\ell e^{-c}$.
#
# Two things remain.
#
# 1. **Find $c$.** The function $\psi$ is concave in $Z$, so a point where its gradient is 0 is the global
#    maximum.
# 2. **Choose $\mu$** to make $c$ small. Since $\psi$ is convex in $\mu$, the best choice is the saddle point
#    $\min_\mu \max_Z \psi$. The paper reuses its estimator's tilt. We take the saddle point, which never
#    accepts less often, and whose $c$ is always finite.

# %%
terms, rng = Terms.of(mean, cov), lab.rng("by hand")
mu, c, _ = saddle_point(terms, gamma)

z, psi = propose(terms, gamma, mu, Draws(fig4_dates, 40_000, rng))
accept = rng.random(psi.size) < np.exp(psi - c)
by_hand = np.exp(mean + (L @ z[:, accept]).T)

print(f"accepted {accept.mean():.1%}; ℓ exp(−c) predicts {np.exp(probability.log_value - c):.1%}")
print(f"the largest ψ is {c - psi.max():.2f} below the bound")

# %% [markdown]
# About one proposal in twenty is accepted, where the naive way accepts one in fifty billion.
#
# ## Figure 4: the paths
#
# `sample_below` does all of the above. It also tries other orders of the terms, in case one accepts more.

# %%
paths = model.sample_below(
    gamma, lab.size(fig4_n, paper=20_000, quick=2000), rng=lab.rng("sln_fig4"), workers=workers
)
months = np.append(0, 12 * t)


def from_today(prices):
    return np.insert(prices, 0, fig4_spot, axis=-1)


fig, ax = figure()
for prices, method, label in [
    (ordinary, "crude", "ordinary paths"),
    (paths, "tilted", "given that the put pays"),
]:
    low, median, high = from_today(np.quantile(prices, [0.025, 0.5, 0.975], axis=0))
    look = style(method, marker="", label=f"{label}: median, 95 % band", linewidth=2)
    ax.fill_between(months, low, high, color=look["color"], alpha=0.15, linewidth=0)
    ax.plot(months, median, **look)
lines = ax.plot(months, from_today(paths[:5]).T, **style("tilted", marker="", linewidth=0.6, label=None))
lines[0].set_label("five exact paths")
ax.axhline(fig4_strike, color="black", linestyle="--", linewidth=0.8, label="strike")
ax.set(xlabel="time (months)", ylabel="stock price", xlim=(0, fig4_months), ylim=(0, None))
ax.legend(loc="lower left", ncols=2, fontsize=8)
caption = "Exact stock paths given that an Asian put pays, beside ordinary paths."
lab.save_figure("sln_fig4", fig, caption, data=tidy(probability, "cdf", gamma=gamma), assumed=True)

# %% [markdown]
# The stock does not crash on one day, since a large normal step is far less likely than many small ones. It
# falls fastest at the start, because an early fall lowers every later price in the average. Towards maturity
# a fall buys almost nothing, and the path goes back to ordinary wandering. The event also happens by the
# narrowest of margins:

# %%
payoff = fig4_strike - from_today(paths).mean(axis=1)
print(f"every path pays: {payoff.min() >= 0}; the mean payoff is {payoff.mean():.2f}")

# %% [markdown]
# ## Are the draws exact?
#
# Here is a test that does not use the bound $c$. Given $S \le \gamma$, the chance that $S$ is below a smaller
# threshold $x$ is $\ell(x)/\ell(\gamma)$, and importance sampling estimates that ratio without any rejection.
# We compare it with the accepted paths, and with the raw proposals to see that the test can fail.

# %%
sums, proposed = paths.sum(axis=1), np.exp(mean + (L @ z).T).sum(axis=1)
x = gamma - (fig4_dates + 1) * 2 * payoff.mean()  # a payoff of twice the mean
lower = model.cdf(x, method="tilted", n=size, rng=lab.rng("lower"), workers=workers)
ratio = np.exp(lower.log_value - probability.log_value)
ratio_error = ratio * np.hypot(lower.rel_error, probability.rel_error)

print(f"{'ℓ(x) / ℓ(γ)':<18}{ratio:.3f} ± {ratio_error:.3f}")
scores = {}
for name, values in {
    "sample_below": sums,
    "accepted above": by_hand.sum(axis=1),
    "raw proposals": proposed,
}.items():
    share, error = np.mean(values <= x), stats.sem(values <= x)
    scores[name] = abs(share - ratio) / np.hypot(error, ratio_error)
    print(f"{name:<18}{share:.3f} ± {error:.3f}")

# %%
lab.claim(
    "exact_paths",
    "Rejection from the sequential sampler gives exact paths of a very rare event at a practical rate.",
    holds=scores["sample_below"] < 4 < scores["raw proposals"] and accept.mean() > 0.01,
    evidence=f"It accepts {accept.mean():.1%} for an event of probability {probability.value:.1e}. "
    f"The paths are {scores['sample_below']:.1f} standard errors from an independent check; raw proposals "
    f"are {scores['raw proposals']:.0f}.",
)

# %% [markdown]
# ## A trap: a bound that is too low
#
# Exactness rests on $c$. An optimiser that stops early returns a $c$ below the maximum. Proposals with
# $\psi > c$ are then accepted with probability 1 instead of "more than 1", and are too rare in the output.
# Nothing crashes, and the acceptance rate even looks better.

# %%
for shortfall in (0, 2, 4, 8):
    chance = np.exp(np.minimum(psi - (c - shortfall), 0))
    share = np.average(proposed <= x, weights=chance)
    print(f"c too low by {shortfall}: accepts {chance.mean():5.1%}, and the share below x is {share:.3f}")

# %% [markdown]
# The library guards against this twice. After its search it solves for the $\mu$ that makes the gradient of
# $\psi$ vanish at the point that it found, so the bound holds even if the search stopped early. And it raises
# an error if any proposal exceeds the bound.
#
# The method has a limit. The acceptance rate falls exponentially with the number of terms that move
# independently, so it suits strongly correlated terms, like these prices, or a moderate number of them.
# `sample_below` measures the rate first, and refuses a request that it could not finish.
#
# ## Things to try
#
# - Lower `fig4_strike` to 20. The probability falls by dozens of orders of magnitude. What happens to the
#   acceptance rate?
# - Set `fig4_dates` to 12 and to 264. Does the shape of the paths depend on the number of dates?
# - Call `rl.LognormalSum(np.zeros(d), np.eye(d)).sample_below(d / 10, 100)` for d = 5, 20 and 200.
