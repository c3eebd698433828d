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
# # Can the error bar be trusted?
#
# Every estimate in this compendium comes with a standard error, computed from the same draws as the estimate. If
# those draws missed the part of the event that matters, both numbers are wrong, and neither shows it. Botev,
# Salomone and Mackinlay warn of just this in their paper on log-normal sums.
#
# Here we measure the danger. We repeat every estimator many times on problems with known answers, count how often
# its 95 % interval holds the truth, and test whether `Estimate.reliable` tells the good runs from the bad. We do
# so first on problems like the papers', and then on whole families of random problems that are unlike them.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

audit_n: Optional[int] = None  # draws in each run
repeats: Optional[int] = None  # runs of each estimator on each problem; None takes the profile's
example_gamma: float = 42.0  # the threshold of the first example

# An easy, a moderate and an extreme problem for each model.
left_gammas: list[float] = [2.0, 0.4, 0.01]
density_gammas: list[float] = [5.0, 200.0, 0.01]
independent_gammas: list[float] = [33.0, 39.0, 75.0]
correlated_gammas: list[float] = [5e2, 5e5, 5e15]
risk_levels: list[float] = [1e-2, 1e-6, 1e-12]
box_bounds: list[float] = [1.0, 3.0, 10.0]
smooth_distances: list[float] = [2.0, 4.0, 10.0]
walk_gammas: list[float] = [25.0, 1e3, 1e6]
splitting_gammas: list[float] = [20.0, 45.0, 100.0]
overlap_distances: list[float] = [1.0, 4.0, 10.0]

family_models: Optional[int] = None  # random models in the example family; None takes the profile's
families_file: str = ""  # a families.csv from your own `make audit`; empty for the recorded one

# %%
import textwrap
from functools import partial
from importlib import resources

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, style, tidy

lab = Lab("10_error_bars", globals())

# %% [markdown]
# ## What a false error bar looks like
#
# Take the thirty independent terms of table 7 in notebook 07, and run two estimators thirty times each. Both are
# unbiased, and both have finite variance.

# %%
independent = rl.LognormalSum(np.zeros(30), np.eye(30) / 16)
truth = independent.sf(example_gamma, method="exact").value

(fig, axes), frames = figure(1, 2), []
for ax, method in zip(axes, ("auto", "asmussen_kroese"), strict=True):
    runs = independent.sf([example_gamma] * 30, method=method, n=8192, rng=lab.rng(method), workers=workers)
    low, high = runs.ci()
    frames.append(tidy(runs, "sf", gamma=example_gamma, truth=truth))
    look = style(method, linestyle="", markerfacecolor=None if runs.reliable.all() else "white")
    ax.errorbar(
        np.arange(1, 31),
        runs.value / truth,
        [(runs.value - low) / truth, (high - runs.value) / truth],
        **look,
    )
    ax.axhline(1, **style("exact", linewidth=0.8))
    held = np.sum((low < truth) & (truth < high))
    ax.set(title=f"{look['label']}: {held} of 30 hold the truth", xlabel="run")
axes[1].set(yscale="log", ylim=(1e-7, 30))
axes[0].set_ylabel("estimate / truth")
caption = f"Thirty runs at γ = {example_gamma:g}, each with its own 95 % interval."
lab.save_figure("audit_example", fig, caption, data=frames)

# %%
lab.claim(
    "error_bars_can_lie",
    "An unbiased simulation can badly understate its own error.",
    holds=held < 15,
    evidence=f"At γ = {example_gamma:g} on table 7, {held} of 30 intervals of Asmussen–Kroese hold the truth. The "
    f"median estimate is {np.median(runs.value) / truth:.0e} of it.",
)

# %% [markdown]
# The mean of the right-hand estimator is held up by weights so large, and so rare, that none of these runs met one.
#
# ## The signs of trouble
#
# A run cannot see the draws that it missed. But it usually sees their smaller relatives: a few weights that tower
# over the rest. With weights $w_i$ and deviations $d_i = w_i - \bar w$, the library asks:
#
# | question | measure | limit |
# |---|---|---|
# | How many draws carry the estimate? | effective sample size, $(\sum w_i)^2 / \sum w_i^2$ | at least 50 |
# | How many carry its variance? | $(\sum d_i^2)^2 / \sum d_i^4$ | at least 6 |
# | How heavy is the tail of the weights? | Hill's estimate of $k$ in $P(W > w) \sim w^{-1/k}$ | at most 0.7 |
# | Did a chain forget its past? | states over autocorrelation time | at least 400 |
# | Is the answer possible? | proven bounds, such as Jensen's | within 4 standard errors |
#
# From $k = 0.5$ the weights would have no variance. The limit is higher because the weights of a well-designed
# sampler level off further out. Where nothing is known about them, in `smooth_probability` and for a density
# without draws in `m_estimate`, $k$ must be clearly below 0.5.
#
# The first three take a line each. Try them on weights whose tails we control, and whose mean is 1.

# %%
rows = {}
for spread in (0.5, 1.5, 3.0, 5.0):
    w = np.sort(lab.rng("weights", spread).lognormal(-(spread**2) / 2, spread, 10_000))
    rows[spread] = {
        "estimate": w.mean(),
        "standard error": w.std() / np.sqrt(w.size),
        "draws in the estimate": w.sum() ** 2 / (w**2).sum(),
        "draws in the variance": np.sum((w - w.mean()) ** 2) ** 2 / np.sum((w - w.mean()) ** 4),
        "tail index": np.log(w[-99:] / w[-100]).mean(),
    }
pd.DataFrame(rows).T.rename_axis("sd of ln w").round(2)

# %% [markdown]
# Weights can also look perfect and still miss a whole region. So where a method has a known blind spot, such as a
# second most likely point, the library sends a few scouts there, or compares with a short run of another
# method. What the scouts find either widens the error bar or counts as a failure.
# Any failure makes `reliable` false, and gives a warning that says what to do.
# Here are the cases that the earlier notebooks met.

# %%
table9 = rl.LognormalSum(np.zeros(30), equicorrelated(0.9, [0.25] * 30))
options = {"n": lab.size(paper=10**6, quick=50_000), "rng": lab.rng("known"), "workers": workers}
known = {
    "Asmussen–Kroese, table 7": independent.sf([42, 45, 48, 51, 54], method="asmussen_kroese", **options),
    "ISVE, table 9": table9.sf([150, 200, 400, 1e3, 1e4], method="isve", **options),
    "counting, with no hits": independent.sf([60], method="crude", **options),
}
for name, estimates in known.items():
    print(f"{name}: {np.sum(~estimates.reliable)} of {len(estimates)} flagged")
    print(textwrap.fill(estimates.doubts[0], 100, initial_indent="  ", subsequent_indent="  "))

# %% [markdown]
# ## Every method on a few problems
#
# Now every estimator in the library. We take a few models, each with its methods and three problems. We keep the runs
# short on purpose, since a short run is the harder test of an error bar, and we include methods that are
# hopeless for their problem. Each truth comes from quadrature or a closed form.

# %%
index = np.arange(1.0, 11)
mixed = rl.LognormalSum(np.linspace(-1, 0, 6), np.diag(np.linspace(0.1, 1, 6)) + 0.2)
correlated = rl.LognormalSum(index - 10, equicorrelated(0.9, np.sqrt(index)))
box = rl.Gaussian(np.zeros(10), equicorrelated(0.5, np.ones(10)))
pareto, cauchy = rl.RandomWalk(stats.lomax(2), 5), rl.RandomWalk(stats.cauchy(), 5)

RIGHT = "tilted single_shift isve modified_asmussen_kroese auto"
families = {  # the call, its methods, and its three problems
    "left tail": (mixed.cdf, "crude sequential tilted gulisashvili_tankov auto", left_gammas),
    "density": (mixed.pdf, "push_out conditional auto", density_gammas),
    "independent": (independent.sf, f"crude variance_boosted asmussen_kroese {RIGHT}", independent_gammas),
    "correlated": (correlated.sf, f"m_estimator m_estimator_line {RIGHT}", correlated_gammas),
    "normal box": (box.probability, "crude mean_shift auto", box_bounds),
    "Pareto walk": (pareto.sf, "crude mcmc importance asmussen_kroese tilted", walk_gammas),
    "Cauchy walk": (cauchy.sf, "mcmc mcmc_poster tilted", walk_gammas),
}
truths = {name: partial(call, method="exact") for name, (call, _, _) in families.items()}

# %% [markdown]
# The other calls have no `exact` method, so we work out their truths here.


# %%
def quantile(tail, p):
    """Invert an exact cdf or tail."""
    return optimize.brentq(
        lambda t: tail(np.exp(t), method="exact").log_value - np.log(p), -5, 12, xtol=1e-11
    )


def shortfall(p):
    """E[S | S > x] is x plus the integral of the tail beyond x, over p."""
    t = quantile(mixed.sf, p)
    rest, _ = integrate.fixed_quad(
        lambda s: np.exp(s) * mixed.sf(np.exp(s), method="exact").value, t, t + 9, n=60
    )
    return np.exp(t) + rest / p


def parabola(beta, **options):
    return rl.smooth_probability(lambda z: z[:, 0] - beta - z[:, 1] ** 2 / 40, 2, **options)


def ball(gamma, method, n, **options):
    return rl.splitting(lambda z: (z**2).sum(axis=1), 5, gamma, n=4 * n, **options)


def overlap(distance, method, n, rng, workers):
    """The ratio of the constants of two normal densities, the second half as wide."""
    x = rng.normal([0, distance], [1, 0.5], (n // 2, 2)).T.ravel()
    return rl.m_estimate([-(x**2) / 2, -2 * (x - distance) ** 2], [n // 2] * 2, workers=workers)[1]


def parabola_truth(beta):
    return integrate.quad(lambda t: stats.norm.pdf(t) * stats.norm.sf(beta + t**2 / 40), -9, 9, epsabs=0)[0]


others = {
    "low quantile": (mixed.ppf, "auto", risk_levels, lambda p: np.exp(quantile(mixed.cdf, p))),
    "value at risk": (mixed.isf, "auto", risk_levels, lambda p: np.exp(quantile(mixed.sf, p))),
    "shortfall": (mixed.expected_shortfall, "auto", risk_levels, shortfall),
    "smooth domain": (parabola, "crude mean_shift auto", smooth_distances, parabola_truth),
    "black box": (ball, "splitting", splitting_gammas, stats.chi2(5).sf),
    "two densities": (overlap, "m_estimator", overlap_distances, lambda distance: 0.5),
}
families |= {name: entry[:3] for name, entry in others.items()}
truths |= {name: entry[3] for name, entry in others.items()}

# %%
size, times = lab.size(audit_n, paper=8192, quick=8192), repeats or lab.pick(paper=200, quick=4)
LEVELS, rows = ("easy", "moderate", "extreme"), []
for family, (call, methods, problems) in families.items():
    if len(problems) != 3:
        raise ValueError(f"the family {family!r} needs three problems, from easy to extreme; got {problems}")
    for level, x in zip(LEVELS, problems, strict=True):
        truth = float(truths[family](x))
        for method in methods.split():
            rng = lab.rng(family, level, method)
            for _ in range(times):
                run = call(x, method=method, n=size, rng=rng, workers=workers)
                (low, high), miss = run.ci(), run.value / truth - 1
                z = abs(miss) * truth / (run.value * run.rel_error) if run.value else np.inf
                covers = bool(run.value and low <= truth <= high)
                rows.append((family, method, level, x, truth, miss, z, covers, run.reliable, run.seconds))
columns = ["family", "method", "level", "x", "truth", "miss", "z", "covers", "reliable", "seconds"]
runs = pd.DataFrame(rows, columns=columns)
print(f"{len(runs):,} runs, of which {runs['reliable'].sum():,} are called reliable.")

# %% [markdown]
# For each case we record the coverage of all its runs, and of those called reliable. A flag that is always raised
# would be safe and useless, so we also need to know which cases are *sound*. We judge that by the truth alone: a
# case is sound if at least 90 % of its intervals cover, and its real relative error is below 10 %.


# %%
def describe(case):
    trusted = case[case["reliable"]]
    return pd.Series(
        {
            "runs": len(case),
            "real_rel_error": np.sqrt(np.mean(case["miss"] ** 2)),
            "coverage": case["covers"].mean(),
            "flagged": 1 - case["reliable"].mean(),
            "reliable_coverage": trusted["covers"].mean(),
            "reliable_worst_z": trusted["z"].max(),
            "seconds": case["seconds"].mean(),
        }
    )


cases = runs.groupby(columns[:5], sort=False).apply(describe).reset_index()
cases["sound"] = (cases["coverage"] >= 0.9) & (cases["real_rel_error"] < 0.1)
caption = f"Coverage of the 95 % interval and share of runs flagged, over {times} runs of {size:,} draws for each case."
cases = lab.save_table("audit_table", cases, caption)

# %%
names = cases["family"] + ": " + cases["method"].map(lambda method: style(method)["label"])
place = pd.Series(pd.factorize(names)[0])
band = stats.binom.ppf([0.025, 0.975], times, 0.95) / times

fig, axes = figure(1, 3, sharey=True, figsize=(9.5, 10))
for ax, level in zip(axes, LEVELS, strict=True):
    part = cases[cases["level"] == level]
    y = place[part.index]
    ax.axvspan(*100 * band, color="0.8", linewidth=0, label="where honest intervals lie")
    ax.barh(y, 100 * part["flagged"], 0.7, color="#FBE3C6", linewidth=0, label="share of runs flagged")
    ax.plot(
        100 * part["coverage"], y, "ko", markerfacecolor="none", markersize=7, label="coverage of all runs"
    )
    enough = (1 - part["flagged"]) >= 0.1
    ax.plot(
        100 * part["reliable_coverage"][enough], y[enough], "k.", label="coverage of the runs not flagged"
    )
    ax.set(title=level, xlabel="per cent", xlim=(-4, 104), ylim=(place.max() + 0.7, -0.7))
axes[0].set_yticks(range(place.max() + 1), names.unique(), fontsize=8)
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
caption = (
    f"Coverage of the 95 % interval in {times} runs. There is no dot where nine runs in ten are flagged."
)
lab.save_figure("audit_coverage", fig, caption, data=cases)

# %% [markdown]
# Look for the circles that have strayed to the left. Each is an estimator whose error bar is false, and each should
# sit on a long bar. The dots are what a user who heeds the flag would get. A run with no hits counts as a miss.
#
# In a few cases on the edge, the dot lies to the *left* of its circle. The runs that escape the flag there are those
# that met no large weight, and so came out low. Rerunning a flagged estimate until the flag goes away is a way to
# fool yourself; raise `n` or change the method instead.

# %%
runs = runs.merge(cases[[*columns[:3], "sound"]])
groups = {"every method": runs, "auto alone": runs[runs["method"] == "auto"]}
totals = pd.DataFrame(
    {
        "runs": len(part),
        "all cover %": 100 * part["covers"].mean(),
        "reliable cover %": 100 * part.query("reliable")["covers"].mean(),
        "worst reliable miss, in SE": part.query("reliable")["z"].max(),
        "sound flagged %": 100 * (1 - part.query("sound")["reliable"].mean()),
    }
    for part in groups.values()
).set_axis(pd.Index(groups, name="methods"))
lab.save_table("audit_totals", totals, "The audit in total: what the flag `reliable` is worth.")
totals.round(1)

# %% [markdown]
# The scorecard holds us to three targets. With fewer than 200 repeats, as in the quick profile, the two percentages
# are allowed three standard errors of their own.

# %%
count, _, covered, worst, wasted = totals.to_numpy().T
noise = 0 if times >= 200 else 300 * np.sqrt(0.05 * 0.95 / count)
lab.claim(
    "reliable_can_be_trusted",
    "Our own claim: reliable estimates cover at least 92 % of the time, none is off by over 6 standard errors, "
    "and under 10 % of sound ones are flagged.",
    holds=np.all(covered + noise >= 92)
    and worst.max() <= 6
    and np.all(wasted - noise < 10)
    and not any(estimates.reliable.any() for estimates in known.values()),
    evidence=f"Over {len(runs):,} runs: {covered[0]:.1f} %, {worst[0]:.1f} and {wasted[0]:.1f} %. "
    f"For auto alone: {covered[1]:.1f} %, {worst[1]:.1f} and {wasted[1]:.1f} %.",
)

# %% [markdown]
# ## Families of problems
#
# The checks were designed with problems like those above in view, so passing there is weak evidence. A harder test
# draws the *problem* at random too. A **family** is a recipe for random problems of one kind, each with a truth that
# is found by other means.
#
# Here is one. The sum has a calm term and a tiny, volatile one. The second matters only in one draw of thousands,
# or of millions, so the weights of a run can agree to many digits and still be wrong. Given the second term, the
# tail of the first is a normal probability, and so the truth is a single integral.


# %%
def volatile_pair(rng):
    """Draw a model and a threshold, and return them with the true tail."""
    calm, wild, x = rng.uniform(0.1, 0.5), rng.uniform(2, 5), rng.uniform(1.2, 2)
    mean = -wild * rng.uniform(3, 6)
    alone = (np.log(x) - mean) / wild  # from here on, the second term passes x by itself

    def given(z):
        return stats.norm.pdf(z) * stats.norm.sf(np.log(x - np.exp(mean + wild * z)) / calm)

    tail = integrate.quad(given, -10, alone, epsabs=0, epsrel=1e-9, limit=200)[0] + stats.norm.sf(alone)
    return rl.LognormalSum([0, mean], np.diag([calm, wild]) ** 2), x, tail


rng, misled, models = lab.rng("family"), 0, family_models or lab.pick(paper=200, quick=20)
for _ in range(models):
    model, x, tail = volatile_pair(rng)
    four = model.sf([x] * 4, rng=rng, workers=workers)
    low, high = four.ci()
    misled += np.sum(four.reliable & ((tail < low) | (tail > high)))
print(f"{misled} of {4 * models} runs were called reliable and missed the truth.")

# %% [markdown]
# `auto` guards against this case by evaluating its weights, on purpose, where each term is up to eight standard
# deviations out. What it finds there, beyond the reach of its draws, it adds to its error bar.
#
# The command `make audit` does the same for dozens of families, which cover every estimating call. It takes over
# a quarter of an hour, so this notebook does not repeat it. It draws the table that the command recorded, or yours
# if you set `families_file`. Each family must meet three targets, which [the audit's page](../docs/audit.md) states
# in full.
#
# 1. At most 7 % of its runs *mislead*: they are called reliable, and their 95 % interval misses the truth. An honest
#    interval misses 5 % of the time, and a few hundred runs measure that only roughly. So a family fails when it has
#    more misses than a true rate of 7 % would give one time in a hundred.
# 2. No reliable run is 6 standard errors off.
# 3. Doubting everything is no cure, so most runs must be *answered*: reliable, and as precise as was asked. This does
#    not apply where the draws may hold too little, or where a method was forced on a problem that does not suit it.

# %%
audit = pd.read_csv(families_file or resources.files("rarelib.compendium") / "data" / "audit.csv")
per_cent = 100 * audit[["missed", "allowed", "answered"]].div(audit["runs"], axis=0)
y = np.arange(len(audit)) + 1.2 * audit.groupby("group", sort=False).ngroup()
limit = {"color": "#D55E00", "marker": "|", "markersize": 9, "linestyle": ""}

fig, (misses, worst_run, answers) = figure(1, 3, sharey=True, figsize=(9.5, 2 + 0.16 * y.max()))
misses.barh(y, per_cent["missed"], 0.7, color="#0072B2")
misses.plot(per_cent["allowed"], y, **limit, label="the family's limit, with sampling noise allowed for")
misses.axvline(7, color="0.3", linestyle="--", linewidth=0.8, label="the target of 7 %")
misses.set(title="reliable, but missed", xlabel="per cent of runs")
worst_run.barh(y, audit["worst_errors_off"].fillna(0).clip(upper=10), 0.7, color="#0072B2")
worst_run.plot([6] * len(y), y, **limit)
worst_run.set(title="worst reliable run", xlabel="standard errors off")
answers.barh(y, per_cent["answered"], 0.7, color="#9CC9E3")
answers.plot(100 * audit["must_answer"].replace(0, np.nan), y, **limit)
answers.set(title="answered", xlabel="per cent of runs")

misses.set_yticks(y, audit["family"].str.replace("_", " "), fontsize=8)
misses.set_ylim(y.max() + 1, -1)
middles = y.groupby(audit["group"]).mean()
answers.secondary_yaxis("right").set_yticks(middles, middles.index, fontsize=9, weight="bold")
for ax in (misses, worst_run, answers):
    ax.grid(axis="y", visible=False)
fig.legend(loc="outside upper center", ncols=2)
caption = (
    f"The results of `make audit`: {audit['runs'].sum():,} runs in {len(audit)} families. A dark bar must stop short "
    "of its red mark, and a light bar must reach it."
)
lab.save_figure("audit_families", fig, caption, data=audit)

worst_family = per_cent["missed"].idxmax()
print(f"Misleading runs: {100 * audit['missed'].sum() / audit['runs'].sum():.1f} % on average,", end=" ")
print(f"and {per_cent['missed'][worst_family]:.1f} % in the worst family, {audit['family'][worst_family]}.")
print(f"Families that fail a target: {audit['fails'].notna().sum()}.")

# %% [markdown]
# Many families miss far less often than 5 %. Their error bars include an allowance for what the draws could not
# see, and in most runs there was nothing to see. The price is an error bar that is often twice as wide as it need be.
#
# ## What no method can promise
#
# For a log-normal sum or a box, the library knows the formula, and can reason about places where it has not looked.
# For `smooth_probability` and `splitting` it knows your function only where it has called it. Change the function
# on a small region that none of those points fell in, and every call returns what it did before, while the truth
# has changed. No method can escape this, and no flag can report it.
#
# The library searches hard, and nearly always finds a mode of failure that shows in one of a thousand ordinary or
# widened draws. Here is a mode that does not. It is a small ball in eight dimensions, in units so large that the
# other mode's value is the greater everywhere but right beside it.


# %%
def with_a_needle(z, unit=1000):
    return np.maximum(z[:, 0] ** 2 - 25, unit * (1 - (z[:, 1] - 3) ** 2 - np.sum(z[:, 2:] ** 2, axis=1)))


print(f"truth: {2 * stats.norm.sf(5) + stats.ncx2.cdf(1, 8, 9):.3g}")
for unit in (1000, 1):
    g = partial(with_a_needle, unit=unit)
    found = rl.smooth_probability(g, 9, n=2**14, rng=lab.rng("needle", unit), workers=workers)
    print(f"with the ball in units of {unit}: {found}")

# %% [markdown]
# The first answer is the probability of the other mode alone, and nothing marks it as wrong. The cure is knowledge
# that only you have. Put the modes of a system in like units, as in the second line, or estimate each by itself.
# The same holds for `m_estimate`: it cannot know of a region that none of your chains visited.
#
# So `reliable` means that every check passed, and it is not a proof. When a number matters, get it by two methods
# that steer their draws differently.
#
# ## Things to try
#
# - Set `audit_n = 500`. Which gives way first, the coverage or the share of sound runs that are flagged?
# - Replace 39 by 54 in `independent_gammas`. That is where the event changes its route. Who still covers?
# - Keep only the runs whose RE is below 10 %, in place of those called reliable. How good is that simpler rule?
# - Run `make audit ARGS='prices --seed 7'`, and set `families_file` to the table that it writes.
