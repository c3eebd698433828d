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
# # Splitting is an M-estimator
#
# Suppose that all we have is a black box: a function $S$ of a standard normal vector $Z$, and the question
#
# $$\ell = P(S(Z) > \gamma).$$
#
# With no formula to tilt and no gradient to follow, one idea still works: reach the rare event in stages,
# none of them rare. This is *splitting*, which engineers know as subset simulation. Botev and Ridder, in
# *An M-estimator for rare-event probability estimation*, show that it is the M-estimator of notebook 01 in
# disguise. Here we build the sampler, check their closed form against two numerical solvers, and look at the
# function that those solvers minimise. The paper has no experiment on splitting, so every setting is assumed.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

table1_n: Optional[int] = None  # draws over all levels
table1_d: int = 10  # dimension of Z
table1_gammas: list[float] = [16.0, 24.0, 30.0, 36.0, 42.0, 48.0, 54.0]  # rising levels of |Z| squared
table1_step: float = 0.3  # step of the Markov chains, between 0 and 1

runs_n: Optional[int] = None  # draws for the library's sampler, over all its runs

# %%
import numpy as np
import pandas as pd
from scipy import special, stats

import rarelib as rl
from rarelib.compendium import Lab, figure, style, tidy, wide

lab = Lab("02_splitting", globals())
if len(table1_gammas) < 2 or np.any(np.diff(table1_gammas) <= 0):
    raise ValueError(f"table1_gammas must hold two or more rising levels; got {table1_gammas}")

# %% [markdown]
# ## Counting runs out of hits
#
# We need a problem whose answer is known. Let $S(Z)$ be the squared length of $Z$, which has a chi-squared
# law. The event is the outside of a large ball. It has no most likely point, so no shift of the mean would
# find it.


# %%
def score(z):
    return (z**2).sum(axis=1)


levels = np.array(table1_gammas)
truth = stats.chi2.sf(levels, table1_d)
size = lab.size(table1_n, paper=35_000, quick=14_000) // len(levels)

plain = score(lab.rng("crude").standard_normal((size * len(levels), table1_d)))
hits = (plain > levels[:, None]).sum(axis=1)
pd.DataFrame({"γ": levels, "P(S > γ)": [f"{p:.1e}" for p in truth], "hits": hits}).set_index("γ").T

# %% [markdown]
# Each level is roughly ten times rarer than the one before, and the hits are gone long before the last. We
# will now spend the same number of draws differently.
#
# ## One level at a time
#
# For rising levels $\gamma_1, \dots, \gamma_s = \gamma$ the events are nested, so
#
# $$\ell = P(S > \gamma_1) \, P(S > \gamma_2 \mid S > \gamma_1) \cdots P(S > \gamma_s \mid S > \gamma_{s-1}).$$
#
# Each factor is about a tenth, and counting does well on a tenth. What we need are draws *given*
# $S > \gamma_t$. The draws that passed $\gamma_t$ are just that, but too few. So we copy ("split") them until
# the population has its old size again, which is why the scheme is called *fixed effort*, and let the copies
# drift apart by a Markov chain that keeps their law. The proposal $\sqrt{1 - h^2}\, Z + h\, \xi$, with fresh
# normal noise $\xi$, leaves the standard normal law unchanged. The Metropolis rule is then simply: accept if
# the proposal is still above the level.


# %%
def regrow(z, level, rng, moves=20):
    """Copy the draws that passed a level back to full strength, and move the copies apart."""
    survivors = z[score(z) > level]
    if len(survivors) == 0:
        raise ValueError(f"no draw passed the level {level:g}: raise table1_n or use closer levels")
    z = np.resize(rng.permutation(survivors), z.shape)
    for _ in range(moves):
        proposal = np.sqrt(1 - table1_step**2) * z + table1_step * rng.standard_normal(z.shape)
        z = np.where(score(proposal)[:, None] > level, proposal, z)
    return z


rng = lab.rng("split_table1")
stages = [rng.standard_normal((size, table1_d))]
for level in levels[:-1]:
    stages.append(regrow(stages[-1], level, rng))
scores = np.array([score(z) for z in stages])

# %%
fig, ax = figure(figsize=(6.4, 3.2))
edges = np.linspace(0, 1.1 * levels[-1], 100)
heights = pd.DataFrame(index=pd.Index(edges[:-1], name="score_from"))
for k, level in enumerate(levels):
    heights[f"stage {k}"] = np.histogram(scores[k], edges, density=True)[0]
    ax.stairs(heights[f"stage {k}"], edges, color=style("splitting")["color"], linestyle="-", baseline=None)
    line = ax.axvline(level, **style("exact", linestyle=":", linewidth=1, label="levels"))
ax.set(xlabel="score S", ylabel="density of each stage's scores", ylim=(0, None))
ax.grid(False)
ax.legend(handles=[line], loc="upper left")
caption = "The population climbs the levels: the tail of each stage seeds the next."
lab.save_figure("split_stages", fig, caption, data=heights, assumed=True)

# %% [markdown]
# ## The same draws, as an M-estimator sees them
#
# Stage $t$ samples the density $f_t = w_t / \ell_t$, where $w_t$ is the normal density times the indicator of
# $S > \gamma_t$, and the unknown constant $\ell_t$ is the probability that we want. Stage 0 has no level, and
# $\ell_0 = 1$. The M-estimator pools all draws $X_j$, of which $n_k$ came from $f_k$, and solves
#
# $$\hat\ell_t = \sum_j \frac{w_t(X_j)}{\sum_k n_k\, w_k(X_j) / \hat\ell_k}.$$
#
# The normal density cancels, so only the indicators matter. For nested indicators the paper solves these
# equations by induction. The result, its equation (7), is a product of shares again:
#
# $$\hat\ell_t = \prod_{k=1}^{t} \frac{\text{draws of the stages before } k \text{ that pass } \gamma_k}
# {\text{draws of the stages before } k \text{ that pass } \gamma_{k-1}}.$$
#
# Textbook splitting counts only the latest stage in each factor. Formula (7) also uses the few draws of
# earlier stages that happened to get as far.

# %%
floors = np.append(-np.inf, levels)
shares = [(scores[:k] > floors[k]).sum() / (scores[:k] > floors[k - 1]).sum() for k in range(1, len(floors))]
closed_form = np.cumprod(shares)

# %% [markdown]
# `m_estimate` knows nothing of nesting. We give it the logarithms of the indicators, 0 or $-\infty$, and the
# number of draws from each density. The last level has none of its own, and needs none.

# %%
log_weights = np.where(scores.ravel() > floors[:, None], 0.0, -np.inf)
counts = np.array([size] * len(levels) + [0])
newton = rl.m_estimate(log_weights, counts, method="newton", workers=workers)[1:]
jacobi = rl.m_estimate(log_weights, counts, method="jacobi", workers=workers)[1:]

formula = rl.Estimate(np.log(closed_form), np.nan, n=counts.sum(), method="formula (7)")
frames = [tidy(estimate, "sf", gamma=levels, truth=truth) for estimate in (formula, newton, jacobi)]
frames = [frame.assign(rel_error=np.nan, reliable=False) for frame in frames]  # no error bars: see below
caption = (
    "Splitting on a chi-squared tail: formula (7), Newton's method and Jacobi's iteration on one sample."
)
wide(lab.save_table("split_table1", frames, caption, assumed=True))

# %%
gap = max(np.abs(estimate.value / closed_form - 1).max() for estimate in (newton, jacobi))
lab.claim(
    "splitting_is_an_m_estimator",
    "For nested levels the closed form (7) solves the M-estimator's equations.",
    holds=gap < 1e-6,
    evidence=f"On one sample, both solvers are {'within' if gap < 1e-6 else 'over'} 1e-6 of (7) at every level.",
)

# %% [markdown]
# The three columns are one estimator. It follows the truth down seven powers of ten, and drifts from it as
# the errors of the factors pile up. The table has daggers in place of error bars on purpose: the copies of a
# survivor are related, so a formula for independent draws would be too hopeful. We come back to that at the end.
#
# ## The function behind the equations
#
# Put $z_k = \ln(n_k / \ell_k)$. The equations above say that the gradient vanishes for
#
# $$D(z) = \frac{1}{n} \sum_j \ln \sum_k w_k(X_j)\, e^{z_k} - \sum_k \frac{n_k}{n} z_k.$$
#
# The logarithm of a sum of exponentials is convex, and so $D$ is convex: the estimate is its *minimum*. The
# paper's equation (4) writes an argmax and calls $D$ concave. That is a slip of sign, which Botev's slides
# *Rare-event probability estimation and convex programming* put right, and no result depends on it.
#
# Both derivatives come from $p_{kj}$, the share of density $k$ in the mixture at draw $j$. Draws that pass
# the same levels have the same shares, so we keep one of each kind, with its frequency.

# %%
kinds, frequency = np.unique(log_weights[:-1], axis=1, return_counts=True)
frequency, proportions = frequency / counts.sum(), counts[:-1] / counts.sum()


def D(z):
    return special.logsumexp(kinds + z[:, None], axis=0) @ frequency - proportions @ z


def derivatives(z):
    p = special.softmax(kinds + z[:, None], axis=0)
    return p @ frequency - proportions, np.diag(p @ frequency) - (p * frequency) @ p.T


best = np.log(size / np.append(1, closed_form[:-1]))
start = np.full(len(best), np.log(size))  # the guess that every probability is 1
along = np.linspace(-1, 1, 81)
heights = np.array([D(best + t * (start - best)) - D(best) for t in along])

# %% [markdown]
# The paper's algorithm, Jacobi's iteration, puts the current $\hat\ell$ into the right side of the equations
# and reads off the next. Since $D$ is convex we can instead take Newton steps, halved until $D$ falls. Adding
# a constant to all of $z$ changes nothing, so both hold $z_0$ fixed.


# %%
def jacobi_step(z):
    gradient, _ = derivatives(z)
    return z - np.append(0, np.log1p(gradient / proportions)[1:])


def newton_step(z):
    gradient, hessian = derivatives(z)
    step = np.append(0, np.linalg.solve(hessian[1:, 1:], gradient[1:]))
    while D(z - step) > D(z) + 1e-14:
        step /= 2
    return z - step


def errors(step, z=start):
    """Return the largest error in ln ℓ after each iteration, until it is below 1e-6."""
    found = [np.abs(z - best).max()]
    while found[-1] > 1e-6 and len(found) < 20_000:
        z = step(z)
        found.append(np.abs(z - best).max())
    return np.maximum(found, 1e-6)


paths = {"newton": errors(newton_step), "jacobi": errors(jacobi_step)}

# %%
fig, (left, right) = figure(1, 2)
left.plot(along, heights, **style("exact", label="D"))
left.plot(0, 0, **style("splitting", linestyle="", markersize=8, label="formula (7)"))
left.set(xlabel="position on the line from the estimate (0) to the start (1)", ylabel="D − D(estimate)")
for name, path in paths.items():
    right.loglog(np.arange(1, len(path) + 1), path, **style(name, markevery=0.08 if len(path) > 30 else 1))
right.set(xlabel="iterate (1 is the start)", ylabel="largest error in ln ℓ, cut off at 10⁻⁶")
left.set_xticks([-1, -0.5, 0, 0.5, 1])
left.legend()
right.legend()
data = [pd.DataFrame({"curve": "D", "x": along, "y": heights})]
data += [pd.DataFrame({"curve": k, "x": np.arange(1, len(y) + 1), "y": y}) for k, y in paths.items()]
caption = "D along a line through the estimate, and the progress of Newton's method and Jacobi's iteration."
lab.save_figure("split_fig1", fig, caption, data=data, assumed=True)

# %%
curvature = np.linalg.eigvalsh(derivatives(best)[1][1:, 1:]).min()
lab.claim(
    "d_is_minimised",
    "D is convex and the M-estimate minimises it, where equation (4) of the paper writes an argmax.",
    holds=curvature > 0 and np.all(np.diff(heights, 2) > 0) and along[heights.argmin()] == 0,
    evidence=f"The smallest eigenvalue of D's Hessian at the estimate is {curvature:.1e}. Along a line, D "
    f"rises from the estimate by {heights[0]:.1f} on one side and {heights[-1]:.1f} on the other.",
    kind="erratum",
)
print(f"Iterations to six digits: Newton {len(paths['newton']) - 1}, Jacobi {len(paths['jacobi']) - 1}.")

# %% [markdown]
# The estimate sits at the bottom of a bowl. Jacobi's iteration passes a correction along the ladder one rung
# at a time, and each rung overlaps the next by only a tenth, so it crawls. Newton's method corrects all rungs
# at once, and near the end doubles its digits at every step. It is the default in `m_estimate`.
#
# ## An error bar, and a call for your own problem
#
# The honest way to get an error bar is to repeat the whole climb. `rl.splitting` makes at least 32
# independent runs, applies (7) to each, and reports their mean and its standard error. A pilot run, which is
# then thrown away, chooses the levels and the step, so the score is all that it needs.

# %%
thresholds = levels[-1] * np.array([0.5, 1.0, 1.5])
draws = lab.size(runs_n, paper=1_500_000, quick=300_000)
estimates = rl.splitting(score, table1_d, thresholds, n=draws, rng=lab.rng("runs"), workers=workers)

exact = stats.chi2.sf(thresholds, table1_d)
frame = tidy(
    estimates, "sf", gamma=thresholds, truth=exact, crude_rel_error=np.sqrt((1 - exact) / exact / draws)
)
caption = "Splitting with levels from a pilot run and an error bar from independent runs."
table = lab.save_table("split_runs", frame, caption, assumed=True)
wide(table, extra={"crude_rel_error": "RE % of counting"})

# %% [markdown]
# With $s$ levels and $n$ draws in all, each factor has a relative variance of about $9s/n$, times a few for
# the dependence between copies. The relative error therefore grows like $s/\sqrt{n}$, which is like
# $\ln(1/\ell)$, where that of counting grows like $1/\sqrt{\ell}$. This is the price of knowing nothing about
# $S$: the methods of the later notebooks use the structure of their problems, and do far better.
#
# ## Things to try
#
# - Set `table1_step = 0.02`, so that the copies barely move, and run a few seeds. The three columns still
#   agree to every digit. Do they agree with the truth?
# - Halve the number of levels in `table1_gammas`, keeping the last, and then double it. Which does better?
# - Mislead the method. Run the splitting that we wrote by hand, up to the level 8, on the score
#   `np.maximum(z[:, 0], np.where(z[:, 1] > 6, 9, -9))`. Nearly all of the probability, $10^{-9}$, lies where
#   $z_2 > 6$, but nothing in the score points there, so no run finds it. Then try `rl.splitting`, which also looks
#   for the event by stretching its draws. Can you hide a part from that as well?
