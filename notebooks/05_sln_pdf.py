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
# # The density of a sum of log-normals
#
# To fit a model by likelihood, or just to draw its shape, we need the density $f(\gamma)$ of
# $S = e^{Y_1} + \dots + e^{Y_d}$, where $Y$ is normal with mean $\nu$ and covariance $\Sigma$. A density is
# the limit of ever rarer events, "$S$ is within $h$ of $\gamma$", so it is hard to simulate even in the body
# of the law.
#
# This notebook derives two unbiased estimators, and reruns tables 5 and 6 and figures 2 and 3 of Botev,
# Salomone and Mackinlay, *Accurate Computation of the Distribution of Sums of Dependent Log-Normals with
# Applications to the Black-Scholes Model*. It builds on the sampler of notebook 04.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

table5_n: Optional[int] = None
table5_gammas: list[float] = [140.0, 100.0, 80.0, 60.0, 50.0, 40.0, 30.0, 20.0, 15.0]
table5_d: int = 32  # terms with mean 0
table5_rho: float = 0.5  # common correlation
table5_sigma: float = 1.0  # common standard deviation

table6_n: Optional[int] = None
table6_gammas: list[float] = [500.0, 100.0, 30.0, 15.0, 7.0, 3.0, 1.0, 0.5]
table6_d: int = 10  # independent terms with means i - d and variances i

fig2_n: Optional[int] = None
fig2_rhos: list[float] = [0.1, 0.5, 0.9]  # correlations, on the model of table 5
fig2_range: list[float] = [3.0, 200.0]  # smallest and largest threshold

fig3_n: Optional[int] = None  # points in the largest set
fig3_d: int = 5  # the model of table 5 with this many terms
fig3_gamma: float = 5.0

# %%
import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, style, tidy, timings, wide

lab = Lab("05_sln_pdf", globals())

# %% [markdown]
# ## A histogram is biased or noisy
#
# Take 32 terms with $\nu = 0$, unit variances and a common correlation of ½. The obvious estimate is the
# share of draws within $h$ of $\gamma$, divided by $2h$. This model has one common factor, so
# `method="exact"` gives the truth by quadrature.

# %%
mean, cov = np.zeros(table5_d), equicorrelated(table5_rho, [table5_sigma] * table5_d)
model5, L = rl.LognormalSum(mean, cov), np.linalg.cholesky(cov)
truth5 = model5.pdf(table5_gammas, method="exact")
gamma, truth = table5_gammas[-1], truth5.value[-1]

z = lab.rng("histogram").standard_normal((table5_d, 50_000))
y = mean[:, None] + L @ z
s = np.exp(y).sum(axis=0)


def report(name, values):
    error = values.std() / np.sqrt(values.size)
    print(f"{name:<22}{values.mean():.3g} ± {error:.2g}   (truth {truth:.3g})")


for h in gamma * np.array([1, 0.1, 0.001]):
    report(f"histogram, h = {h:g}", (np.abs(s - gamma) < h) / (2 * h))

# %% [markdown]
# A wide bin has a small error bar around the wrong number. A narrow one holds almost no draws. The best
# compromise converges like $n^{-2/5}$, and its error bar leaves out the bias. We can do without a bin.
#
# ## Push the threshold into the density
#
# We cannot differentiate $P(S \le \gamma)$ draw by draw, because an indicator jumps. But dividing every term
# by $\gamma$ only shifts the mean of $Y$ by $-\ln\gamma$. With $\varphi$ the density of $Y$,
#
# $$P(S \le \gamma) = \int_{e^{u_1} + \dots + e^{u_d} \le 1} \varphi(u + \mathbf{1}\ln\gamma)\, du.$$
#
# The region no longer depends on $\gamma$, and the integrand is smooth. Differentiate it, and write
# $Y = \nu + LZ$ with $LL^T = \Sigma$:
#
# $$f(\gamma) = E\left[ -\frac{Z^T L^{-1} \mathbf{1}}{\gamma} \,;\, S \le \gamma \right].$$
#
# This is the *push-out* method. The density is the left-tail probability with one more factor, the *score*.

# %%
score = -np.linalg.solve(L, np.ones(table5_d)) @ z / gamma
report("push-out, plain draws", score * (s <= gamma))

# %% [markdown]
# That is unbiased, but it wastes the draws with $S > \gamma$ and still has a jump in it. Notebook 04's tilted
# sampler removes both faults: all its draws lie in the event, with a smooth weight $e^\psi$. The average of
# $e^\psi$ times the score is the paper's estimator (4), `push_out`.
#
# ## The rival: condition on all terms but one
#
# Given the other terms, $X_i$ is log-normal, and the sum equals $\gamma$ when $X_i$ fills the gap that they
# leave. The conditional density of $X_i$ at that gap is therefore unbiased for $f(\gamma)$. Averaging it over
# $i$ gives `conditional`, after Asmussen (*Conditional Monte Carlo for sums, with applications to insurance
# and finance*).

# %%
precision = np.linalg.inv(cov)
variance = 1 / np.diag(precision)[:, None]  # of each Y_i given the others
centre = y - variance * (precision @ (y - mean[:, None]))
gap = np.maximum(gamma - (s - np.exp(y)), 1e-300)
report("conditional", (stats.norm.pdf(np.log(gap), centre, np.sqrt(variance)) / gap).mean(axis=0))

for method in ("conditional", "push_out"):
    estimate = model5.pdf(gamma, method=method, n=50_000, rng=lab.rng(method), workers=workers)
    print(f"{'library ' + method:<22}{estimate}")

# %% [markdown]
# ## Table 5: exchangeable terms
#
# The saved table also holds the cdf at each threshold, from the tilted estimator, as the paper's does. RE is
# the relative standard error.


# %%
def compare(id, model, gammas, truth, n):
    def rows(quantity, method, truth):
        estimate = getattr(model, quantity)(
            gammas, method=method, n=n, rng=lab.rng(id, method), workers=workers
        )
        return tidy(estimate, quantity, gamma=gammas, truth=truth)

    cdf = rows("cdf", "tilted", model.cdf(gammas, method="exact"))
    return [rows("pdf", "push_out", truth), rows("pdf", "conditional", truth), cdf]


rows = compare("sln_table5", model5, table5_gammas, truth5, lab.size(table5_n, paper=10**6, quick=30_000))
table5 = lab.save_table("sln_table5", rows, f"Density and cdf of {table5_d} equicorrelated terms.")
wide(table5.query("quantity == 'pdf'"), published="sln_table5")

# %% [markdown]
# Both columns of relative errors match the paper's. Push-out is about five times more precise around the
# mode, and loses its lead on the right. The reason is in the formula. As $\gamma$ grows, the event becomes
# almost certain, and the score has mean 0 over the whole space. A small density is then the difference of
# large positive and negative parts. The right tail needs other methods: see notebooks 07 and 11.
#
# The two cost about the same per draw, so the work-normalised relative variance (WNRV) tells the same story.

# %% tags=["nbval-ignore-output"]
timings(table5.query("quantity == 'pdf'"))

# %% [markdown]
# ## Table 6: unequal terms
#
# Ten independent terms, with $\nu_i = i - 10$ and variances $1, \dots, 10$.

# %%
index = np.arange(1.0, table6_d + 1)
model6 = rl.LognormalSum(index - table6_d, np.diag(index))
truth6 = model6.pdf(table6_gammas, method="exact")
rows = compare("sln_table6", model6, table6_gammas, truth6, lab.size(table6_n, paper=10**6, quick=100_000))
table6 = lab.save_table("sln_table6", rows, "Density and cdf of independent terms with unequal laws.")
wide(table6.query("quantity == 'pdf'"), published="sln_table6")

# %%
errors = table6.pivot(index="gamma", columns="method", values="rel_error")
gain = (errors["conditional"] / errors["push_out"]).median()
lab.claim(
    "push_out_unequal_terms",
    "Estimator (4) is much more efficient than conditioning when the terms have different laws.",
    holds=gain > 3,
    evidence=f"Over the rows of table 6, the median ratio of their relative errors is {gain:.0f}.",
)

# %% [markdown]
# Conditioning suffers here. The first term is about $e^{-9}$, so its density is a spike thousands high and
# very narrow. Once in a long while the other terms leave a gap of just that size, and that one draw outweighs
# thousands of others. A run that meets too few such draws reports a low estimate *and* a low error. That is
# why the rival's RE jumps from row to row, in the paper as here, and why it earns daggers.
#
# ## Figure 2: what correlation does to the shape
#
# We return to the 32 exchangeable terms and vary their correlation $\rho$. **The settings of figures 2 and 3
# are assumed**, since our copy of the paper has lost them.

# %%
grid = np.linspace(*np.sqrt(fig2_range), 24) ** 2
options = {"n": lab.size(fig2_n, paper=2**16, quick=2**13), "points": "sobol", "workers": workers}
curves = []
for rho in fig2_rhos:
    model = rl.LognormalSum(mean, equicorrelated(rho, [table5_sigma] * table5_d))
    estimate = model.pdf(grid, method="push_out", rng=lab.rng("sln_fig2", rho), **options)
    curves.append(tidy(estimate, "pdf", gamma=grid, rho=rho, truth=model.pdf(grid, method="exact")))

# %%
fig, axes = figure(1, 2)
for ax in axes:
    for k, (rho, curve) in enumerate(zip(fig2_rhos, curves, strict=True)):
        (line,) = ax.plot(curve["gamma"], curve["truth"], linewidth=1)
        good = curve.query("reliable")
        look = {"color": line.get_color(), "marker": "os^Dv"[k % 5], "markersize": 3.5}
        ax.errorbar(
            good["gamma"], good["estimate"], 2.04 * good["estimate"] * good["rel_error"], linestyle="", **look
        )
        ax.plot([], [], linestyle=line.get_linestyle(), linewidth=1, label=f"ρ = {rho:g}", **look)
    ax.set(xlabel="γ", ylabel="density f(γ)")
axes[0].legend()
axes[1].set(yscale="log", ylim=(1e-6, 2 * axes[0].get_ylim()[1]))
caption = (
    "The density for several correlations, on a linear and a log scale. Lines are exact. "
    "Markers are the reliable push-out estimates, with 95 % intervals."
)
lab.save_figure("sln_fig2", fig, caption, data=curves, assumed=True)

# %% [markdown]
# All these laws have the same mean. With weak correlation the terms average out, and the sum keeps close to
# that mean. With strong correlation they move as one: the mode slides left and *both* tails thicken. On the
# log scale, the markers follow the thin left tail with ease, and stop where the thin right tail begins.
#
# ## Figure 3: smoothness pays
#
# Sobol points reward a smooth integrand. The push-out weight is smooth. The conditional one is 0 for most
# draws and peaks sharply where the gap is small. As in notebook 04, we plot the RE of one set of $n$ points,
# measured over independent scramblings: 32 for each call to the library.

# %%
model3 = rl.LognormalSum(np.zeros(fig3_d), equicorrelated(table5_rho, [table5_sigma] * fig3_d))
calls, largest = lab.pick(paper=4, quick=1), lab.size(fig3_n, paper=2**15, quick=2**13)
sizes = np.unique(2 ** np.maximum(int(np.log2(largest)) - np.arange(9), 0))


def error_of_one_set(method, points, size):
    rng = lab.rng("sln_fig3", method, points, size)
    estimates = model3.pdf(
        [fig3_gamma] * calls, method=method, n=32 * size, points=points, rng=rng, workers=workers
    )
    return np.sqrt(32 * np.mean(estimates.rel_error**2))


rates = pd.DataFrame(
    {
        "gamma": fig3_gamma,
        "method": method,
        "points": points,
        "n": m,
        "rel_error": error_of_one_set(method, points, m),
    }
    for method in ("conditional", "push_out")
    for points in ("random", "sobol")
    for m in sizes
)

# %%
fig, axes = figure(1, 2, sharey=True)
slopes = {}
for (points, method), part in rates.groupby(["points", "method"]):
    ax, percent, look = axes[int(points == "sobol")], 100 * part["rel_error"].to_numpy(), style(method)
    slope, intercept = np.polyfit(np.log(sizes), np.log(percent), 1)
    bars = 1.96 * percent / np.sqrt(2 * 31 * calls) if points == "sobol" else None
    ax.errorbar(
        sizes, percent, bars, **look | {"linestyle": "", "label": f"{look['label']}, slope {slope:.2f}"}
    )
    ax.loglog(sizes, np.exp(intercept) * sizes**slope, **look | {"marker": "", "label": None})
    slopes[points, method] = slope
for ax, title in zip(axes, ["pseudo-random points", "Sobol points"], strict=True):
    ax.set(title=title, xlabel="points in the set, n")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(loc="lower left")
axes[0].set_ylabel("relative error (%)")
caption = (
    f"Relative error of both density estimators for {fig3_d} terms at γ = {fig3_gamma:g}, with fitted lines."
)
lab.save_figure(
    "sln_fig3", fig, f"{caption} Sobol bars: 95 %, {32 * calls} scramblings.", data=rates, assumed=True
)

# %%
ours, rival = slopes["sobol", "push_out"], slopes["sobol", "conditional"]
lab.claim(
    "sobol_slope_density",
    "With Sobol points the error of estimator (4) falls faster than 1/√n, and faster than its rival's.",
    holds=ours < min(-0.6, rival),
    evidence=f"Fitted slopes for {fig3_d} terms: {ours:.2f} push-out, {rival:.2f} conditional.",
)

# %% [markdown]
# With pseudo-random points the two lines are parallel, and push-out wins by a constant factor. With Sobol
# points its lead grows with $n$.
#
# ## Things to try
#
# - Set `fig3_d = 32` and `fig3_gamma = 40.0`, a row of table 5. How much of the slope survives in 32
#   dimensions?
# - In table 6, the spike belongs to the smallest terms. Give the NumPy versions that table's mean and covariance,
#   and let `conditional` use only the *last* term instead of the average over all. It is still unbiased. Who wins?
# - Put 1000 at the front of `table5_gammas`. Do the diagnostics notice what happens to push-out?
