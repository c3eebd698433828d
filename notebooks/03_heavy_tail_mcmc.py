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
# # A probability from a chain that never leaves the event
#
# An insurer will pay $m$ independent claims $Y_1, \dots, Y_m$, and holds a reserve $b$. How likely is it
# that the reserve falls short?
#
# $$p = P(S > b), \qquad S = Y_1 + \dots + Y_m.$$
#
# When the claims are heavy-tailed, the usual remedy of exponential tilting does not exist, because
# $E[e^{\theta Y}]$ is infinite. Gudmundsson and Hult's poster, *MCMC for computing probabilities of rare
# events*, takes another road: simulate only walks that do exceed $b$, and work out from how they look how
# rare they must be. The poster gives no settings, so all of those below are assumed.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

fig1_n: Optional[int] = None
fig1_m: int = 5  # Cauchy steps in figures 1 and 2
fig1_a: float = 20.0  # the threshold there, b, is a times m
fig2_n: Optional[int] = None

bias_n: Optional[int] = None
bias_as: list[float] = [2.0, 5.0, 20.0, 100.0]  # values of a at which the bias is measured

table1_n: Optional[int] = None
table1_index: float = 2.0  # a Pareto step exceeds y with probability (1 + y) ** -index
table1_cauchy: list[list[float]] = [[5.0, 25.0], [5.0, 100.0], [5.0, 1e4], [20.0, 1e6]]  # pairs of m and b
table1_pareto: list[list[float]] = [[5.0, 25.0], [5.0, 100.0], [20.0, 400.0], [5.0, 1e4], [20.0, 1e5]]

fig3_n: Optional[int] = None
fig3_m: int = 5
fig3_bs: list[float] = [10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0, 10000.0, 30000.0]  # thresholds

long_n: Optional[int] = None
long_ms: list[int] = [5, 20, 80]  # ever longer walks of Pareto steps
long_a: float = 10.0  # whose threshold b is a times m

# %%
import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from rarelib.compendium import Lab, figure, plot_estimates, style, tidy, wide

lab = Lab("03_heavy_tail_mcmc", globals())

# %% [markdown]
# ## Counting is slow
#
# The poster's example has Cauchy steps. The mean of $m$ of them is again Cauchy, so with $b = am$ the answer
# is known: $p = \arctan(1/a)/\pi$. We draw walks, count, and watch the estimate settle.

# %%
step, m, b = stats.cauchy(), fig1_m, fig1_a * fig1_m
p = np.arctan(1 / fig1_a) / np.pi

walks = step.rvs((lab.size(fig1_n, paper=100_000, quick=40_000), m), random_state=lab.rng("walk_fig1"))
inside = walks.sum(axis=1) > b
draws = np.unique(np.geomspace(min(100, len(walks)), len(walks), 300).astype(int))
running = np.cumsum(inside)[draws - 1] / draws

fig, ax = figure()
spread = 1.96 * np.sqrt(p * (1 - p) / draws)
ax.fill_between(draws, p - spread, p + spread, color="0.9", linewidth=0, label="where 95 % of runs lie")
ax.axhline(p, **style("exact"))
ax.plot(draws, running, **style("crude", marker="", linewidth=1.8))
ax.set(xscale="log", xlabel="draws", ylabel="estimate of p", ylim=(0, None))
ax.legend()
caption = "The running crude estimate for Cauchy steps, against the exact probability."
data = pd.DataFrame({"n": draws, "method": "crude", "running_estimate": running, "exact": p})
lab.save_figure("walk_fig1", fig, caption, data=data, assumed=True)

# %% [markdown]
# The relative error (RE) of counting is $\sqrt{(1 - p)/(np)}$. This event is hardly rare, and still 1 % takes
# over half a million walks. Every further zero in $p$ costs ten times as many. But look at the walks that hit.

# %%
hits = walks[inside]
print(f"Of {len(hits):,} walks that end above b, {np.mean(hits.max(axis=1) > b):.0%} have one step above b.")
pd.DataFrame(hits[:5].round(1), columns=[f"step {j + 1}" for j in range(m)])

# %% [markdown]
# This is the *principle of one big jump*: a heavy-tailed sum is large because one step is, while the others
# look ordinary. So with $M$ the largest step, the event $S > b$ is nearly the event $M > b$, whose
# probability we know:
#
# $$p_{\max} = P(M > b) = 1 - F(b)^m.$$
#
# ## Turn the question around
#
# If a step above $b$ always makes the sum exceed $b$, then $P(M > b \mid S > b) = p_{\max}/p$, and so
#
# $$p = \frac{p_{\max}}{P(M > b \mid S > b)}.$$
#
# This is the poster's estimator. The denominator is close to 1, so counting estimates it very well, provided
# that we can draw walks *given* $S > b$. A Gibbs sampler does that without knowing $p$. Given the other
# steps, the only condition on step $j$ is that it exceeds $b$ less their sum, and we can draw from a tail by
# inversion. We run many chains side by side, each started inside the event.


# %%
def above(floor, rng):
    """Draw steps given that they exceed `floor`."""
    return step.isf(step.sf(floor) * (1 - rng.random(len(floor))))


def gibbs(chains, sweeps, rng, burn_in=30):
    """Return whether M > b, in each state of each chain."""
    y, big = np.full((chains, m), b), []
    for _ in range(burn_in + sweeps):
        for j in range(m):
            y[:, j] = above(b - np.delete(y, j, axis=1).sum(axis=1), rng)
        big.append(y.max(axis=1) > b)
    return np.array(big[burn_in:])


chains = 200
sweeps = max(lab.size(fig2_n, paper=200_000, quick=40_000) // chains, 2)
big = gibbs(chains, sweeps, lab.rng("gibbs"))
p_max = 1 - step.cdf(b) ** m
print(f"poster's formula {p_max / big.mean():.5f}, truth {p:.5f}")

# %% [markdown]
# ## A missing factor
#
# That is some 4 % too high, and more sweeps do not help. The "if" above is the cause. It holds for claims,
# which are positive. But a Cauchy step can be hugely *negative*, and cancel the jump. Writing
# $P(S > b, M > b)$ in both orders gives the identity that always holds:
#
# $$p = p_{\max} \, \frac{P(S > b \mid M > b)}{P(M > b \mid S > b)}.$$
#
# The new factor needs no chain. Given $M > b$, the number $F(M)^m$ is uniform between $F(b)^m$ and 1, and
# the other steps are independent draws below $M$. (Readers of notebook 01 will recognise the M-estimator for
# two densities that overlap only in part: the walk given $M > b$, whose constant is known, and the walk given
# $S > b$.)


# %%
def jump_suffices(size, rng):
    """Return whether S > b, in independent walks given M > b."""
    top = (1 - p_max * (1 - rng.random((size, 1)))) ** (1 / m)
    cdfs = np.hstack([top, top * rng.random((size, m - 1))])
    return step.ppf(cdfs).sum(axis=1) > b


suffices = jump_suffices(big.size, lab.rng("jump")).reshape(big.shape)
print(
    f"new factor {suffices.mean():.3f}, corrected {p_max * suffices.mean() / big.mean():.5f}, truth {p:.5f}"
)

# %% [markdown]
# The poster's rival is the importance sampler of Dupuis, Leder and Wang, which builds the big jump in. While
# the sum is short of $b$, a step with $k$ more to come is, with chance $1/(k + 1)$, forced to cover nine tenths
# of the remaining distance. The last step is forced to finish. A likelihood ratio undoes the forcing.


# %%
def importance(size, rng):
    """Return independent weights whose mean is p."""
    total, weight = np.zeros(size), np.ones(size)
    for k in range(m - 1, 0, -1):
        jump, chance = 0.9 * (b - total), (total < b) / (k + 1)
        y = above(np.where(rng.random(size) < chance, jump, -np.inf), rng)
        weight /= 1 - chance + chance * (y > jump) / step.sf(jump)
        total += y
    return weight * step.sf(b - total)


weights = importance(big.size, lab.rng("importance")).reshape(big.shape)

# %% [markdown]
# Now the three running estimates. Each band is a 95 % interval from the scatter between the chains, or between
# as many groups of independent draws.


# %%
def running_ratio(top, bottom):
    """Return the running ratio of two (sweeps, chains) arrays' means, and its standard error."""
    top, bottom = np.cumsum(top, axis=0), np.cumsum(bottom, axis=0)
    ratio = top.sum(axis=1) / bottom.sum(axis=1)
    scatter = (top - ratio[:, None] * bottom).std(axis=1, ddof=1)
    return ratio, scatter / bottom.mean(axis=1) / np.sqrt(chains)


ones, draws = np.ones(big.shape), chains * np.arange(1, sweeps + 1)
curves = {
    "mcmc_poster": (draws, *running_ratio(p_max * ones, big)),
    "mcmc": (2 * draws, *running_ratio(p_max * suffices, big)),  # states and independent walks
    "importance": (draws, *running_ratio(weights, ones)),
}

fig, ax = figure()
ax.axhline(p, **style("exact"))
for method, (x, value, error) in curves.items():
    ax.plot(x, value, **style(method, markevery=0.12))
    ax.fill_between(
        x, value - 1.96 * error, value + 1.96 * error, color=style(method)["color"], alpha=0.15, lw=0
    )
ax.set(xscale="log", xlabel="draws", ylabel="estimate of p")
ax.legend(ncols=2)
data = [
    pd.DataFrame({"n": x, "method": method, "running_estimate": value, "standard_error": error, "exact": p})
    for method, (x, value, error) in curves.items()
]
caption = "Running estimates for Cauchy steps, with 95 % bands. The poster's formula settles above the truth."
lab.save_figure("walk_fig2", fig, caption, data=data, assumed=True)

# %% [markdown]
# Compare the vertical scale with the first figure's. All three are far steadier than counting, and one of
# them is steadily wrong. `rl.RandomWalk` has compiled versions of the three, for any continuous step law.
# First we check ours against them, and then use them to measure the bias at several thresholds.

# %%
walk = rl.RandomWalk(step, m)
for method, (x, value, error) in curves.items():
    library = walk.sf(b, method=method, n=max(x[-1], 100), rng=lab.rng("check", method), workers=workers)
    agree = abs(library.value - value[-1]) < 4 * np.hypot(error[-1], library.value * library.rel_error)
    print(f"{method:12} here {value[-1]:.5f}, library {library.value:.5f}, within their errors: {agree}")

# %%
thresholds, size = m * np.array(bias_as), lab.size(bias_n, paper=1_000_000, quick=150_000)
exact, bias = walk.sf(thresholds, method="exact").value, {}
for method in ("mcmc_poster", "mcmc"):
    estimate = walk.sf(thresholds, method=method, n=size, rng=lab.rng("bias", method), workers=workers)
    bias[method] = 100 * (estimate.value / exact - 1), 100 * estimate.rel_error * estimate.value / exact

cells = {
    method: [f"{x:+.1f} ± {e:.2f} %" for x, e in zip(*pair, strict=True)] for method, pair in bias.items()
}
pd.DataFrame(cells, index=pd.Index(bias_as, name="a"))

# %%
(poster, poster_error), (corrected, corrected_error) = bias["mcmc_poster"], bias["mcmc"]
lab.claim(
    "poster_bias",
    "For steps that can be negative, such as the poster's Cauchy steps, its formula lacks the factor "
    "P(S > b | M > b) and is too high.",
    holds=np.all(poster > 4 * poster_error) and np.all(np.abs(corrected) < 4.5 * corrected_error),
    evidence=f"With m = {m} it is off by "
    + ", ".join(f"{x:+.1f} % at a = {a:g}" for x, a in zip(poster, bias_as, strict=True))
    + f". With the factor, the largest miss is {np.abs(corrected / corrected_error).max():.1f} standard errors.",
    kind="erratum",
)

# %% [markdown]
# The bias fades as the event gets rarer, so the poster's formula is right in the limit, and it is exact for
# positive steps. But its error bar knows nothing of the bias, so for two-sided steps the library never calls
# `mcmc_poster` reliable.
#
# ## All the methods side by side
#
# One more rival is the conditional estimator of Asmussen and Kroese. Any of the $m$ steps is equally likely to
# be the largest, so suppose it is the last, draw the others, and integrate it out. With $M'$ and $S'$ the
# maximum and the sum of the others, and $\bar F = 1 - F$, that leaves $m \bar F(\max(M', b - S'))$.
#
# Besides Cauchy steps we take positive Pareto steps, with $P(Y > y) = (1 + y)^{-2}$. For those,
# `method="exact"` gets the truth by numerical convolution.

# %%
laws = {"Cauchy": stats.cauchy(), "Pareto": stats.lomax(table1_index)}


def compare(law, m, bs, methods, size, name):
    """Return a tidy table of several methods on one walk."""
    walk = rl.RandomWalk(laws[law], int(m))
    truth = walk.sf(bs, method="exact")
    frames = []
    for method in methods:
        rng = lab.rng(name, law, m, method, *np.ravel(bs))
        estimate = walk.sf(bs, method=method, n=size, rng=rng, workers=workers)
        frames.append(tidy(estimate, "sf", gamma=bs, truth=truth, steps=law, m=int(m), b=bs))
    return pd.concat(frames)


rows = [("Cauchy", *pair) for pair in table1_cauchy] + [("Pareto", *pair) for pair in table1_pareto]
methods = ["crude", "mcmc_poster", "mcmc", "importance", "asmussen_kroese"]
size = lab.size(table1_n, paper=200_000, quick=20_000)
caption = "P(S > b) for m Cauchy or Pareto steps, by five methods with the same number of draws."
table = lab.save_table(
    "walk_table1", [compare(*row, methods, size, "table1") for row in rows], caption, assumed=True
)
wide(table, ["steps", "m", "b"])

# %% [markdown]
# For Pareto steps the two MCMC columns are the same estimator, run with different random numbers. Counting
# gives up first. The other methods keep working however rare the event, but they differ in what happens to
# their relative error, which a picture shows better.

# %%
methods = ["crude", "mcmc", "importance", "asmussen_kroese"]
size = lab.size(fig3_n, paper=200_000, quick=20_000)
rarity = pd.concat([compare(law, fig3_m, fig3_bs, methods, size, "fig3") for law in laws])
rarity["rarity"] = 1 / rarity["truth"]

fig, axes = figure(1, 2, sharey=True, figsize=(9, 4.4))
for ax, (law, frame) in zip(axes, rarity.groupby("steps"), strict=True):
    plot_estimates(ax, frame, x="rarity", y="rel_error")
    ax.set(title=f"{law} steps", xlabel="rarity, 1 / p")
    ax.get_legend().remove()
axes[1].set_ylabel("")
fig.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
caption = "Relative error against rarity, at a fixed number of draws. Counting stops where it has no hits."
lab.save_figure("walk_fig3", fig, caption, data=rarity, assumed=True)

# %% [markdown]
# The error of counting explodes. That of importance sampling stays *bounded*. That of the chain *vanishes*:
# the rarer the event, the more nearly it is one big jump, and a share close to 1 has almost no variance. Its
# curve flattens only where hardly any state lacks a big jump, since the library's error bar always allows for
# a couple of exceptions that it has not seen.
#
# Asmussen and Kroese's estimator has vanishing error too, and here it is the more precise. Far out, though, its
# variance comes from the rare draws in which a second step is large. When a run has seen too few of them to
# trust its own error bar, it is marked as not reliable.
#
# The poster states its result for ever longer walks with $b = am$. For Cauchy steps $p$ then does not depend
# on $m$ at all, so we test that limit on Pareto steps. Here it matters what the steps add up to *without* a jump.
# With mean $\mu$, a jump of $(a - \mu)m$ is enough, so a fixed share of the event has no step above $b$, however
# long the walk. We therefore also let $b$ grow like $m^2$, which leaves the drift behind.

# %%
size, growths = lab.size(long_n, paper=100_000, quick=20_000), {"b = a m": 1, "b = a m²": 2}
longer = pd.concat(
    compare("Pareto", k, long_a * k**power, ["mcmc"], size, "long").assign(growth=name)
    for name, power in growths.items()
    for k in long_ms
)
wide(longer, ["growth", "m", "b"])

# %% [markdown]
# So the error vanishes when $P(M > b \mid S > b)$ tends to 1. For positive steps and $b = am$ it only stays bounded.


# %%
def fall(errors):
    return errors.iloc[0] / errors.iloc[-1]


chain = rarity[rarity["method"] == "mcmc"]
falls, with_m = chain.groupby("steps")["rel_error"].agg(fall), longer.groupby("growth")["rel_error"].agg(fall)
both = pd.concat([chain, longer])
right = np.abs(both["log_estimate"] - both["log_truth"]) < 4.5 * both["rel_error"]
lab.claim(
    "mcmc_vanishing_error",
    "The relative error of the MCMC estimator vanishes as the event comes down to one big jump.",
    holds=falls.min() > 5 and with_m["b = a m²"] > 2 and right.all(),
    evidence=f"From b = {fig3_bs[0]:g} to {fig3_bs[-1]:g} it falls {falls['Cauchy']:.0f}-fold for Cauchy steps and "
    f"{falls['Pareto']:.0f}-fold for Pareto steps. From m = {long_ms[0]} to {long_ms[-1]} Pareto steps it falls "
    f"{with_m['b = a m²']:.1f}-fold at b = a m², but {with_m['b = a m']:.1f}-fold at b = a m, where it is only "
    f"bounded. {right.sum()} of {len(right)} estimates agree with the truth.",
)

# %% [markdown]
# ## When there is no big jump
#
# Everything above leans on one big jump. A sum of light-tailed steps is large because *all* its steps are a
# little large. Then no state of the chain has $M > b$, and the rivals look in the wrong place. Between the two
# lie laws such as the Weibull, for which either route can matter.
#
# The library's own sampler, `tilted`, does not have to be told which case it is in. It sorts the event by the
# size $c$ of the largest step. The other steps are then below $c$, and steps that are cut off *can* be tilted
# exponentially, whatever their tail. A mixture over $c$ covers both routes. It is what `method="auto"` uses
# where there is no exact answer.

# %%
laws |= {"Weibull(0.7)": stats.weibull_min(0.7), "normal": stats.norm()}
rows = [("Pareto", 10, 300.0), ("Weibull(0.7)", 10, 100.0), ("normal", 10, 20.0)]
methods, size = ["mcmc", "importance", "asmussen_kroese", "tilted"], lab.size(paper=2**17, quick=2**14)
caption = "From heavy to light tails: the methods that rely on one big jump fail, and say so."
table = lab.save_table(
    "walk_tails", [compare(*row, methods, size, "tails") for row in rows], caption, assumed=True
)
wide(table, ["steps", "m", "b"])

# %% [markdown]
# ## Things to try
#
# - Set `fig1_a = 5`, and then 200. How many draws does it take before the second figure shows the bias?
# - Set `table1_index = 5` and `table1_pareto = [[5, 3], [5, 25]]`. The tail is still a power law, but at the
#   lower threshold one jump explains little of the event. Which method suffers most?
# - Change the 0.9 in `importance` to 0.5, and then to 0.999. The first wastes most of its forced jumps. What
#   goes wrong with the second, and does its band show it?
