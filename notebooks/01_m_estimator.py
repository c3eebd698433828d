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
# # The M-estimator: a probability as a ratio of constants
#
# An insurer holds $d$ claims whose logarithms $Y$ are jointly normal and strongly correlated. How likely is a
# total loss above $\gamma$?
#
# $$\ell = P(S > \gamma), \qquad S = X_1 + \dots + X_d, \qquad X_i = e^{Y_i}.$$
#
# Importance sampling needs a proposal that covers the whole event, and the natural one here does not. Botev
# and Ridder, in *An M-estimator for rare-event probability estimation*, show how to use it all the same. This
# notebook builds their estimator and reruns the tables of the paper and of Botev's slides, *Rare-event
# probability estimation and convex programming*. In their model $Y_i$ has mean $i - d$ and variance $i$, and
# every pair has the correlation $\rho$.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

d: int = 10  # number of terms

table1_n: Optional[int] = None
table1_rho: float = 0.999
table1_gammas: list[float] = [5e4, 5e5, 5e6, 5e7, 5e8, 5e9, 5e10, 5e11, 5e12, 5e13, 5e14, 5e15, 5e16, 5e17]

halvings: list[int] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]  # each c gives rho as 1 - 0.5 ** c in tables 2 and 3
table2_n: Optional[int] = None
table2_gamma: float = 5e5
table3_n: Optional[int] = None
table3_gamma: float = 5e15

mixing_n: Optional[int] = None  # draws in each repeat of the experiment on mixing

# %%
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import rarelib as rl
from rarelib.compendium import (
    Lab,
    equicorrelated,
    figure,
    plot_estimates,
    published,
    style,
    tidy,
    timings,
    wide,
)

lab = Lab("01_m_estimator", globals())

# %% [markdown]
# ## Two easy answers, both wrong
#
# Counting needs about $100/\ell$ draws for an error of 10 %, and the tables go down to $\ell = 10^{-38}$. A
# formula is tempting instead. Far in the tail a sum is large because one term is, so
#
# $$\ell \approx \ell_1 = \sum_i P(X_i > \gamma).$$
#
# The terms share one common factor, so `method="exact"` can get the truth by quadrature. Let us compare.

# %%
index = np.arange(1.0, d + 1)
mean, sd = index - d, np.sqrt(index)
cov = equicorrelated(table1_rho, sd)
model = rl.LognormalSum(mean, cov)
truth1 = model.sf(table1_gammas, method="exact")

some = slice(None, None, 4)
easy = [
    model.sf(table1_gammas[some], method=m, n=100_000, rng=lab.rng("easy"), workers=workers)
    for m in ("crude", "asymptotic")
]
wide(pd.concat(tidy(e, "sf", gamma=table1_gammas[some], truth=truth1[some]) for e in easy))

# %% [markdown]
# The formula is right in the limit, yet it is still a sixth too low at $10^{-38}$. It does not contain $\rho$
# at all. When the terms move together, the runners-up often push the sum over $\gamma$ though no single term
# gets there.
#
# ## A reference density that misses part of the event
#
# Let $f$ be the density of $Y$, and $N$ the number of terms above $\gamma$. The mean of $N$ is $\ell_1$, so
#
# $$f_1 = \frac{f \, N}{\ell_1}$$
#
# is a density whose constant we know. It is easy to draw from: pick a term with probability proportional to
# $P(X_i > \gamma)$, draw it from its tail, and draw the others given that one.

# %%
gamma = table1_gammas[0]
level, L = np.log(gamma), np.linalg.cholesky(cov)
tails = stats.norm.sf(level, mean, sd)


def draw_f1(size, rng):
    k = rng.choice(d, size, p=tails / tails.sum())
    y = mean + rng.standard_normal((size, d)) @ L.T
    height = stats.norm.isf(tails[k] * (1 - rng.random(size)), mean[k], sd[k])
    return y + cov[k] * ((height - y[np.arange(size), k]) / sd[k] ** 2)[:, None]  # regress on term k


# %% [markdown]
# As an importance sampler $f_1$ is useless, since it never visits the part of the event where $N = 0$. The
# density that does cover the event is
#
# $$f_2 = \frac{f \, \mathbb{1}\{S > \gamma\}}{\ell},$$
#
# and its constant is the very number that we want. We can sample it without knowing $\ell$, by a Gibbs sampler.
# Given the other terms, $Y_i$ is normal, and must be large enough to make up what they leave of $\gamma$.

# %%
precision = np.linalg.inv(cov)


def sweep(y, rng):
    """Redraw each coordinate of each row in turn, given the others and S > gamma."""
    for i in range(d):
        spread = precision[i, i] ** -0.5
        centre = y[:, i] - (y - mean) @ precision[i] * spread**2
        lacking = np.maximum(gamma - np.delete(np.exp(y), i, axis=1).sum(axis=1), 1e-300)
        log_tail = special.log_ndtr((centre - np.log(lacking)) / spread)
        y[:, i] = centre - spread * special.ndtri_exp(log_tail + np.log(1 - rng.random(len(y))))
    return y


rng = lab.rng("by hand")
first, states = draw_f1(20_000, rng), draw_f1(100, rng)
second = np.vstack([sweep(states, rng).copy() for _ in range(600)][400:])  # 100 chains, after a warm-up

counts = {
    name: np.bincount((y > level).sum(axis=1), minlength=d + 1) for name, y in [("f₁", first), ("f₂", second)]
}
pd.DataFrame(counts).rename_axis("N").T

# %% [markdown]
# ## Pool the draws
#
# There is the missing part: the draws from $f_2$ with $N = 0$. Now forget which draw came from where. The pooled
# draws come from a mixture of $f_1$ and $f_2$, which does cover the event, and importance sampling from that
# mixture gives
#
# $$\hat\ell = \sum_j \frac{1}{n_1 N_j / \ell_1 + n_2 / \hat\ell}.$$
#
# The unknown stands on both sides, because the mixture's density contains it. Solving for it gives the
# *M-estimator*. It is a maximum-likelihood estimate: of all values of $\ell$, it makes the observed split of
# the draws between the two samples the likeliest.

# %%
N, l1 = (np.vstack([first, second]) > level).sum(axis=1), tails.sum()
n1, n2 = len(first), len(second)
by_hand = optimize.brentq(
    lambda x: np.sum(1 / (n1 * N / l1 + n2 / x)) / x - 1, l1 / d, 100 * l1, xtol=1e-12 * l1
)

with np.errstate(divide="ignore"):
    log_weights = [np.log(N), np.zeros(len(N))]  # of f₁ and f₂, leaving out the common factor f
general = l1 * rl.m_estimate(log_weights, [n1, n2], workers=workers)[1].value
print(f"by hand {by_hand:.3e}, by rl.m_estimate {general:.3e}, truth {truth1.value[0]:.3e}, ℓ₁ {l1:.3e}")

# %% [markdown]
# Our short chains leave an error of several per cent, for a reason that comes up below. `rl.m_estimate` solves
# the same equations for any number of densities; notebook 02 looks inside it.
#
# ## Table 1: ever rarer events
#
# The rival is ISVE, the "importance sampling vanishing error" estimator of Asmussen, Blanchet, Juneja and
# Rojas-Nandayapa. It uses $f_1$ for the part with $N \ge 1$, and hunts for the rest by inflating the covariance
# (see notebook 07). We also run a variant of the M-estimator with a "line move", explained below.


# %%
def compare(id, rho, gammas, truth, size):
    model, frames = rl.LognormalSum(mean, equicorrelated(rho, sd)), []
    for method in ("asymptotic", "m_estimator", "m_estimator_line", "isve"):
        estimate = model.sf(gammas, method=method, n=size, rng=lab.rng(id, rho, method), workers=workers)
        slides = estimate.diagnostics.get("slides_rel_error", np.nan) if method == "m_estimator" else np.nan
        frames.append(tidy(estimate, "sf", gamma=gammas, rho=rho, truth=truth, slides_rel_error=slides))
    return pd.concat(frames)


rows = compare(
    "mest_table1", table1_rho, table1_gammas, truth1, lab.size(table1_n, paper=500_000, quick=100_000)
)
table1 = lab.save_table("mest_table1", rows, f"P(S > γ) for {d} log-normal terms with ρ = {table1_rho:g}.")
SLIDES = {"slides_rel_error": "slides' RE %"}
wide(table1, published=True, extra=SLIDES)

# %% [markdown]
# The M-estimator follows the truth over 34 orders of magnitude, and its relative error (RE) does not grow. ISVE is
# near the truth only at the start. It soon stops seeing the part with $N = 0$, and returns $\ell_1$ with a *tiny*
# error bar. A dagger shows that the library has noticed.
#
# One thing needs explaining. The paper's RE matches the column "slides' RE", but the real RE of the M-estimator
# is up to ten times larger. Two separate effects are at work.
#
# ## A missing term in the variance
#
# For independent draws from $s$ densities, with shares $\lambda_k = n_k/n$, the slides give the covariance of
# $\ln \hat\ell_2, \dots, \ln \hat\ell_s$ as $(O^{-1} - \Lambda)^{-1}/n$. Here $O_{ij} = \int f_i f_j / \bar f$
# measures the overlaps within the mixture $\bar f$, and $\Lambda$ is the diagonal matrix of the shares; both
# leave out the first density. The full formula has one more term:
#
# $$\frac{1}{n}\left[(O^{-1} - \Lambda)^{-1} - \frac{\mathbf{1}\mathbf{1}^T}{\lambda_1}\right].$$
#
# A simple test tells them apart. Take two normal densities a distance $\delta$ apart, and repeat the estimate.

# %%
size, repeats, rng, rows = 1000, 200, lab.rng("variance"), {}
for delta in (0.0, 0.5, 1.0, 2.0):
    samples = rng.normal(np.repeat([0, delta], size // 2), size=(repeats, size))
    ratios = [rl.m_estimate([-(x**2) / 2, -((x - delta) ** 2) / 2], [size // 2] * 2)[1] for x in samples]
    rows[delta] = {
        "seen over repeats": np.std([r.log_value for r in ratios], ddof=1),
        "full formula": np.mean([r.rel_error for r in ratios]),
        "slides' formula": np.mean([r.diagnostics["slides_rel_error"] for r in ratios]),
    }
errors = pd.DataFrame(rows).T.rename_axis("δ")
(100 * errors).round(1).add_suffix(", RE %")

# %%
same, apart = errors.loc[0.0], errors.iloc[1:]
lab.claim(
    "covariance_term",
    "The slides' covariance lacks the term −11ᵀ/λ₁, and so overstates the error for independent draws.",
    holds=same["seen over repeats"] < 1e-9
    and np.isclose(same["slides' formula"], np.sqrt(2 / size))
    and np.allclose(apart["full formula"], apart["seen over repeats"], rtol=0.25),
    evidence="For two identical densities the estimate is exact, yet the slides' formula gives √(2/n). At "
    f"n = 5·10⁶ that is {100 * np.sqrt(2 / 5e6):.3f} %, the figure printed in the first rows of tables 2 and 3.",
    kind="erratum",
)

# %% [markdown]
# ## A chain that mixes slowly
#
# That slip makes the printed errors too *large*. The second effect goes the other way, and wins: the states of a
# chain are not independent. At $\rho = 0.999$ each coordinate is pinned by the others, so a sweep moves the
# state by only a few hundredths of a standard deviation.
#
# The cure is to move all the terms together. After each sweep, `m_estimator_line` makes one more Gibbs draw,
# along the line on which the other terms follow their regressions on the largest. We measure the real error of
# both samplers as the scatter of independent repeats about the truth.

# %%
size, repeats = lab.size(mixing_n, paper=500_000, quick=100_000), lab.pick(paper=25, quick=12)
rows = {}
for method in ("m_estimator", "m_estimator_line"):
    runs = model.sf([gamma] * repeats, method=method, n=size, rng=lab.rng("mixing", method), workers=workers)
    rows[style(method)["label"]] = {
        "real RE %": 100 * np.sqrt(np.mean((runs.value / truth1.value[0] - 1) ** 2)),
        "reported RE %": 100 * np.sqrt(np.mean(runs.rel_error**2)),
        "slides' RE %": 100 * runs.diagnostics["slides_rel_error"].mean(),
    }
mixing = pd.DataFrame(rows).T
mixing.round(2)

# %%
(plain, _, slides), (line, _, _) = mixing.to_numpy()
lab.claim(
    "gibbs_mixes_slowly",
    "At ρ = 0.999 the coordinate Gibbs sampler mixes slowly, so its real error is well above the printed one.",
    holds=plain > 2 * slides and line < plain / 4,
    evidence=f"Over {repeats} repeats at γ = {gamma:g} and n = {size:,}, the real RE is {plain:.2g} % where the "
    f"slides' formula gives {slides:.2g} %. With the line move it is {line:.2g} %.",
    kind="erratum",
)

# %% [markdown]
# The library reports the real error, from the spread between independent chains. None of this touches the
# paper's *estimates*, which are all within 0.3 % of the truth.
#
# ## Tables 2 and 3: the effect of correlation
#
# Now fix $\gamma$ and let $\rho = 1 - 0.5^c$ approach 1. More correlation means less diversification, so the
# probability must rise.

# %%
rhos, both = 1 - 0.5 ** np.array(halvings), [table2_gamma, table3_gamma]
truths = {rho: rl.LognormalSum(mean, equicorrelated(rho, sd)).sf(both, method="exact") for rho in rhos}

size = lab.size(table2_n, paper=5_000_000, quick=100_000)
rows = [compare("mest_table2", rho, table2_gamma, truths[rho][0], size) for rho in rhos]
table2 = lab.save_table("mest_table2", rows, f"P(S > {table2_gamma:g}) as the correlation grows.")
wide(table2, published=True, extra=SLIDES)

# %%
size = lab.size(table3_n, paper=5_000_000, quick=100_000)
rows = [compare("mest_table3", rho, table3_gamma, truths[rho][1], size) for rho in rhos]
table3 = lab.save_table("mest_table3", rows, f"P(S > {table3_gamma:g}) as the correlation grows.")
wide(table3, published=True, extra=SLIDES)

# %%
fig, ax = figure()
plot_estimates(ax, table3.assign(c=-np.log2(1 - table3["rho"])), x="c")
ax.set(yscale="linear", xlabel="c, where ρ = 1 − 0.5ᶜ", ylabel="P(S > γ)", xticks=halvings)
ax.set_ylim(0.9 * table3["truth"].min(), 1.1 * table3["truth"].max())
caption = (
    f"P(S > {table3_gamma:g}) against the correlation, with 95 % intervals. ISVE stays at the asymptote."
)
lab.save_figure("mest_fig1", fig, caption, data=table3)

# %%
found = table3.pivot(index="rho", columns="method", values="estimate").join(
    table3.groupby("rho")["truth"].first()
)
excess = 100 * (found.div(found["asymptotic"], axis=0) - 1).tail(5).median()
lab.claim(
    "isve_blind_to_rho",
    "Far in the tail ISVE returns the asymptotic formula whatever ρ is, while the M-estimator follows ρ.",
    holds=abs(excess["isve"]) < excess["truth"] / 5
    and abs(excess["m_estimator"] / excess["truth"] - 1) < 0.25,
    evidence=f"Over the five largest ρ, the median excess over the formula is {excess['truth']:.0f} % for the "
    f"truth, {excess['m_estimator']:.0f} % for the M-estimator and {abs(excess['isve']):.0f} % for ISVE.",
)

# %% [markdown]
# ## Counting the time
#
# The work-normalised relative variance, WNRV, is RE² × CPU seconds. So a printed WNRV over the printed RE² should
# give back the running time.

# %%
printed = published("mest_table1").pivot(index="gamma", columns=["field", "method"], values="value")
implied = (printed["wnrv"] / (printed["rel_error_pct"] / 100) ** 2).median()
lab.claim(
    "wnrv_scales",
    "The printed WNRV columns of the M-estimator and of ISVE are not on one scale.",
    holds=implied["isve"] > 1000 * implied["m_estimator"],
    evidence=f"They imply running times of {implied['m_estimator']:.0f} seconds and of "
    f"{implied['isve'] / 86400:.0f} days for the same number of draws.",
    kind="erratum",
)

# %% [markdown]
# Here they are measured afresh, in one run. A WNRV with a dagger rests on an error bar that is not reliable, and
# flatters its method. The line move costs little, and pays for itself many times over.

# %% tags=["nbval-ignore-output"]
timings(table1)

# %% [markdown]
# ## Things to try
#
# - In the hand-made sampler, keep the first 200 sweeps instead of the last. The chains start from $f_1$, where
#   $N \ge 1$. Which way is the estimate biased?
# - Set `table1_rho = 0.5`. Is the line move still worth having?
# - Give `draw_f1` a tenth as many draws. Which sample limits the precision? The paper leaves the best split open.
