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
# # Beyond the papers: one estimator for every table
#
# The papers have one estimator for the left tail of a log-normal sum, another for its density, and two for its
# right tail. Someone with a problem of their own should not have to choose. This notebook explains what
# `method="auto"` does, and races it against the papers' estimators on every row of their tables. The method is
# this project's, put together from known parts, so nothing here is a published result.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

steps_n: Optional[int] = None  # draws in each repeat of the step-by-step example
steps_d: int = 10  # its terms, with mean 0
steps_sigma: float = 0.25  # their standard deviation
steps_rho: float = 0.2  # their correlation
steps_gamma: float = 20.0

race_n: Optional[int] = None  # draws for the papers' estimators
race_repeats: Optional[int] = None  # runs of each estimator on each row; None takes the profile's
race_rtol: float = 0.001  # auto stops at this relative error,
race_budget: int = 1048576  # or after this many draws

# %%
import numpy as np
import pandas as pd
from scipy import special, stats

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, style, tidy, wide
from rarelib.compendium.problems import table_problems

lab = Lab("11_beyond_the_papers", globals())

# %% [markdown]
# ## Integrate the direction that matters
#
# The papers' estimators steer the draws towards the event, and then ask of each: is it in or out? That yes or no
# is where most of their variance comes from, and we can do without it.
#
# Adding the same $t$ to every log-term multiplies $S$ by $e^t$. So split $Y = Y_\perp + t \mathbf{1}$ into two
# independent parts, where $t$ is normal with precision $b^2 = \mathbf{1}^T \Sigma^{-1} \mathbf{1}$. Given
# $Y_\perp$, the event says that $t$ is above a known level:
#
# $$P(S > \gamma \mid Y_\perp) = \bar\Phi\big(b\,(\ln \gamma - \ln S(Y_\perp))\big).$$
#
# We draw $Y_\perp$ and average that. Each draw now stands for a whole line through the event. Engineers call this
# *line sampling*, and Dingeç and Hörmann use this very direction for exchangeable sums. Our example is a row of
# table 11.

# %%
cov = equicorrelated(steps_rho, [steps_sigma] * steps_d)
model = rl.LognormalSum(np.zeros(steps_d), cov)
truth = model.sf(steps_gamma, method="exact")

L, pull = np.linalg.cholesky(cov), np.linalg.solve(cov, np.ones(steps_d))
b = np.sqrt(pull.sum())


def along_lines(u):
    """Estimate P(S > γ) from uniform numbers, a row for each draw."""
    y = special.ndtri(np.clip(u, 1e-16, None)) @ L.T
    across = y - (y @ pull / b**2)[:, None]
    return special.ndtr(b * (special.logsumexp(across, axis=1) - np.log(steps_gamma))).mean()


# %% [markdown]
# ## Spread the points evenly
#
# What is left to average is a *smooth* function. That is what Sobol points are good at: they fill the cube more
# evenly than random ones, and the gain is spoilt by any jump in the integrand. Scrambling them at random keeps the
# estimate unbiased, and independent scramblings give an error bar.
#
# Here are the steps so far, each repeated and marked against the truth.

# %%
size, rng = 2 ** int(np.log2(lab.size(steps_n, paper=2**14, quick=2**13))), lab.rng("steps")
steps = {
    "the paper's tilted estimator": lambda: model.sf(steps_gamma, method="tilted", n=size, rng=rng).value,
    "lines": lambda: along_lines(rng.random((size, steps_d))),
    "lines and Sobol points": lambda: along_lines(stats.qmc.Sobol(steps_d, rng=rng).random(size)),
    "auto": lambda: model.sf(steps_gamma, n=size, rng=rng).value,
}
for name, run in steps.items():
    misses = np.array([run() for _ in range(20)]) / truth.value - 1
    print(f"{name:30} real RE {100 * np.sqrt(np.mean(misses**2)):.2g} %")

# %% [markdown]
# `auto` adds a third step. The lines that matter most are those with one term somewhat ahead, and they are too
# rare among ordinary draws. So it draws $Y_\perp$ from a normal law fitted to the integrand's peak, a Laplace
# approximation, and weights the draws. It also spends its points on 32 scramblings, not one, to know its error.
#
# ## More than one way to be large
#
# The direction $\mathbf{1}$ suits an event in which all terms rise together. Notebook 07 showed that one term
# may do the work instead, and in general so may any group. Call a vector $w$ of shares of the sum a *route*. The
# cheapest way to reach $\gamma$ with those shares is to move along $\Sigma w$. On such a line $\ln S$ is convex,
# so a root search finds where it crosses $\ln \gamma$, and the normal integral is again exact.
#
# `auto` searches for routes from many starts, and keeps those that carry weight and that no other covers. Smooth
# weights that add up to 1 share the event among them, so a poor set of routes costs variance but never bias.
# Watch the count along table 7, whose 30 independent terms change from one way to the other.

# %%
problems = table_problems()
table7 = next(problem for problem in problems if problem.table == "sln_table7")
gammas = table7.gammas[1:13:2]
found = table7.model.sf(gammas, rtol=0.01, n=race_budget, rng=lab.rng("routes"), workers=workers)
frame = tidy(found, "sf", gamma=gammas, truth=table7.truth(gammas), routes=found.diagnostics["routes"])
caption = "The routes that auto takes along table 7, and its draws to reach a relative error of 1 %."
wide(lab.save_table("auto_routes", frame, caption), extra={"routes": "routes", "n": "draws"})

# %% [markdown]
# One route at first. At the end each term has its own, and a second in which the others help more. In between, the
# whole ridge from "all terms" to "one term" matters, and `auto` strings routes along it. This is the hardest spot
# in all the tables.
#
# ## The left tail, and the pilot
#
# A *small* sum needs every term small, so there is just one route. But when the variances are large the law across
# it is far from normal: a term can vanish at no cost, yet cannot grow. For that case `auto` has a second plan. It
# draws from the *damped* law $f(y) \, e^{-\lambda S}$, term by term, with $\lambda$ set so that $S$ is typically
# $\gamma$, and again integrates the common shift exactly.
#
# So the plans are *right lines*, a *left line* (in a wide and a narrow version), and *damped*.
# A short pilot run chooses among them, and its draws are then thrown away, so the choice cannot bias the
# estimate. It never prefers a plan for a small error bar alone, because a plan that misses part of the event has a
# *very* small error bar. A plan loses if another finds clearly more probability, or if a few draws carry its weight.
# Last, `auto` evaluates its weights where each term in turn is far out, and widens its error bar by what the draws
# cannot have reached. Notebook 10 shows why.
#
# ## The race
#
# Now every row of every table, against the paper's own estimator for that table (table 4 has two). The measure is
# the work-normalised relative variance, WNRV = RE² × CPU seconds. If one method's is 1,000 times smaller, it needs a
# thousandth of the time for the same error.
#
# The errors are real ones: misses from the truth, over repeats. The seconds include all set-up, `auto`'s pilot too.
# `auto` never uses the exact method. The quick profile takes only every fifth row.

# %%
size, stride = lab.size(race_n, paper=150_000, quick=50_000), lab.pick(paper=1, quick=5)
repeats = race_repeats or lab.pick(paper=8, quick=3)
rows = [(problem, gamma) for problem in problems for gamma in problem.gammas][::stride]


def race(problem, gamma):
    truth, estimate = problem.truth([gamma])[0], getattr(problem.model, problem.quantity)
    entrants = {"paper": {"method": problem.method, "n": size}, "auto": {"rtol": race_rtol, "n": race_budget}}
    row = {"table": problem.table, "gamma": gamma, "rho": problem.rho, "paper_method": problem.method}
    for name, options in entrants.items():
        estimate(
            gamma, method=options.get("method", "auto"), n=4096, rng=0
        )  # untimed: loads the compiled code
        rng = lab.rng(problem.table, problem.method, gamma, problem.rho or 0, name)
        runs = estimate([gamma] * repeats, rng=rng, workers=workers, **options)
        error = max(np.sqrt(np.mean(np.expm1(runs.log_value - truth.log_value) ** 2)), truth.rel_error)
        row |= {f"{name}_rel_error": error, f"{name}_seconds": runs.seconds.mean()}
        row |= {f"{name}_wnrv": error**2 * runs.seconds.mean(), f"{name}_reliable": runs.reliable.mean()}
    return row | {"wnrv_gain": row["paper_wnrv"] / row["auto_wnrv"], "plan": runs.diagnostics["plan"][0]}


results = pd.DataFrame([race(*row) for row in rows])
caption = (
    f"Auto against the papers' estimators: real errors and CPU seconds over {repeats} repeats of each row."
)
results = lab.save_table("auto_race", results, caption)

by_table = results.groupby("table", sort=False)
summary = by_table.agg(rows=("gamma", "size"), plan=("plan", lambda plans: plans.mode()[0]))
for name in ("paper", "auto"):
    summary[f"{name}: median RE"] = by_table[f"{name}_rel_error"].median().map("{:.0e}".format)
summary

# %% tags=["nbval-ignore-output"]
gain, mean_gain = results["wnrv_gain"], stats.gmean(results["wnrv_gain"])
places = by_table.ngroup() + (by_table.cumcount() + 0.5) / by_table["gamma"].transform("size") * 0.7 - 0.35

fig, ax = figure(figsize=(9.5, 5))
for method, part in results.groupby("paper_method", sort=False):
    label = f"against {style(method)['label']}"
    ax.semilogy(
        places[part.index], part["wnrv_gain"], **style(method, linestyle="", markersize=4, label=label)
    )
ax.axhline(1, **style("exact", linewidth=1, label="no gain"))
ax.axhline(mean_gain, **style("auto", marker="", linestyle="--", label="geometric mean"))
ax.set_xticks(range(len(summary)), [name.replace("_table", " ") for name in summary.index])
ax.set(xlabel="table, with its rows from left to right", ylabel="paper's WNRV / auto's WNRV")
ax.grid(axis="x", visible=False)
fig.legend(loc="outside upper center", ncols=3)
high = stats.f.ppf(0.975, repeats, repeats)
caption = f"The gain of auto on each row. With {repeats} repeats, each point is good to a factor of about {high:.0f}."
lab.save_figure("auto_gain", fig, caption, data=results)

print(f"Gain over {len(gain)} rows: {mean_gain:,.0f} in geometric mean, and {gain.min():.2g} at the least.")
print(f"The median row takes auto {results['auto_seconds'].median():.3f} CPU seconds.")

# %% [markdown]
# ## Where it gains little
#
# The mean hides a range of many powers of ten. The gain is enormous under strong correlation, where one direction
# explains nearly everything and we integrate it exactly. These are the rows at the other end.

# %% tags=["nbval-ignore-output"]
formats = dict.fromkeys(["gamma", "rho"], "{:g}".format) | {"wnrv_gain": "{:.0f}".format}
formats |= dict.fromkeys(["paper_rel_error", "auto_rel_error"], "{:.3%}".format)
least = results.nsmallest(8, "wnrv_gain")[["table", "paper_method", *formats]]
print(least.to_string(index=False, formatters=formats, na_rep=""))

# %% [markdown]
# The order changes from run to run, but the kinds do not. Where the paper's estimator is already excellent, there is
# little left to win, and `auto` spends most of its few milliseconds on set-up. That is so for the M-estimator at the
# lower values of $\rho$, whose reference density is then almost the event itself, and for `sequential` on table 4.
# And where the terms are independent, as in tables 1, 2, 6 and 7, no one direction explains much.
#
# ## Things to try
#
# - Set `steps_rho = 0.9`, and then 0. How does the gain from the lines depend on the correlation?
# - Set `steps_rho = 0` and `steps_gamma = 40`. The hand-made estimator knows one route only. How wrong is it?
# - Set `race_rtol = 1e-5`. With Sobol points the error falls faster than $1/\sqrt{n}$. What happens to the gain?
