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
# # The left tail of a sum of log-normals
#
# A portfolio holds $d$ assets whose log-values $Y$ are jointly normal, with mean $\nu$ and covariance
# $\Sigma$. How likely is it that the whole is worth almost nothing?
#
# $$\ell(\gamma) = P(S \le \gamma), \qquad S = X_1 + \dots + X_d, \qquad X_i = e^{Y_i}.$$
#
# The same number is the outage probability of a radio link with several fading paths, and the chance that an
# Asian put pays. It has no closed form, even for two terms. This notebook builds the estimator of Botev,
# Salomone and Mackinlay, *Accurate Computation of the Distribution of Sums of Dependent Log-Normals with
# Applications to the Black-Scholes Model*, and reruns their tables 1 to 4 and figure 1.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

table1_n: Optional[int] = None
table1_gammas: list[float] = [12.0, 10.0, 8.0, 6.0, 4.0, 3.0, 2.0, 1.0]
table1_d: int = 20  # independent terms with mean 0 and variances 1, ..., d

table2_n: Optional[int] = None
table2_gammas: list[float] = [1.0, 0.1, 0.01, 0.001, 0.0001, 0.00001, 0.000001]
table2_d: int = 10  # independent terms with means i - d and variances i

table3_n: Optional[int] = None
table3_gammas: list[float] = [40.0, 38.0, 36.0, 34.0, 32.0, 30.0, 28.0, 26.0, 24.0, 22.0]
table3_d: int = 50  # means evenly spaced from 0 to 1/4
table3_rho: float = 0.25  # common correlation
table3_sigma: float = 0.25  # common standard deviation

table4_n: Optional[int] = None
table4_gammas: list[float] = [10.0, 1.0, 0.1, 0.01, 0.001, 0.0001, 0.00001, 0.000001]
table4_mean: float = 4.0  # mean of every log-term
table4_own_variances: list[float] = [1.0, 0.5, 0.5]  # variance of each later log-term, given the first

fig1_n: Optional[int] = None  # points in the largest set
fig1_gamma: float = 1.0  # threshold, on the model of table 2

# %%
import numpy as np
import pandas as pd
from scipy import special

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, plot_estimates, style, tidy, timings, wide
from rarelib.compendium.problems import table4_truth

lab = Lab("04_sln_cdf", globals())

# %% [markdown]
# ## Counting does not work
#
# Take the model of the paper's first table: twenty independent terms with $\nu = 0$ and variances
# $1, \dots, 20$. For independent terms, `method="exact"` gets $\ell$ by numerical convolution, with no random
# numbers, so we can mark every estimate against the truth. First we draw $S$ and count.

# %%
mean1, cov1 = np.zeros(table1_d), np.diag(np.arange(1.0, table1_d + 1))
model1 = rl.LognormalSum(mean1, cov1)
truth1 = model1.cdf(table1_gammas, method="exact")

crude = model1.cdf(table1_gammas, method="crude", n=50_000, rng=lab.rng("crude"), workers=workers)
wide(tidy(crude, "cdf", gamma=table1_gammas, truth=truth1))

# %% [markdown]
# Fifty thousand draws give a handful of hits at the largest thresholds, and then none. The relative error
# (RE) of counting is about $1/\sqrt{n\ell}$, so 1 % at $\ell = 10^{-12}$ would take $10^{16}$ draws.
#
# ## Never leave the event
#
# The terms are positive. The sum can stay below $\gamma$ only if each term fits in the room that the earlier
# ones have left. Write $Y = \nu + LZ$, with $L$ the lower triangular Cholesky factor of $\Sigma$ and $Z$
# standard normal. Since $Y_j$ involves only $Z_1, \dots, Z_j$, "term $j$ fits" is a ceiling on one new
# coordinate:
#
# $$Z_j \le \alpha_j =
# \frac{\ln(\gamma - X_1 - \dots - X_{j-1}) - \nu_j - \sum_{k=1}^{j-1} L_{jk} Z_k}{L_{jj}}.$$
#
# So draw each $Z_j$ from the normal law cut off at $\alpha_j$. Every draw now lands in the event. Each cut
# multiplies the density by $1/\Phi(\alpha_j)$, and the weight $\prod_j \Phi(\alpha_j)$ undoes that. Its
# average is the paper's estimator (1), `sequential`. (Throughout, $\Phi$ is the standard normal cdf, and
# $\bar\Phi = 1 - \Phi$ its tail.)
#
# This sampler is short-sighted: an early term takes as much room as it likes, and the later ones pay with a
# tiny $\Phi(\alpha_j)$. The cure is a *tilt*. Draw $Z_j$ from $N(\mu_j, 1)$ cut off at $\alpha_j$, with $\mu$
# chosen to keep the early terms small. The logarithm of the weight becomes
#
# $$\psi(Z; \mu) = \frac{1}{2} \|\mu\|^2 - \mu^T Z + \sum_{j=1}^d \ln \Phi(\alpha_j - \mu_j),$$
#
# and $E\, e^\psi = \ell$ for every $\mu$. Here is the whole sampler.


# %%
def log_weights(mean, cov, gamma, mu, n, rng):
    L, z = np.linalg.cholesky(cov), np.zeros((len(mean), n))
    log_room, psi = np.full(n, np.log(gamma)), np.zeros(n)
    for j in range(len(mean)):
        alpha = (log_room - mean[j] - L[j, :j] @ z[:j]) / L[j, j]
        log_fits = special.log_ndtr(alpha - mu[j])
        z[j] = mu[j] + special.ndtri_exp(log_fits + np.log(rng.random(n)))  # inversion below alpha
        psi += log_fits + mu[j] ** 2 / 2 - mu[j] * z[j]
        log_room += np.log(-np.expm1(L[j, j] * (z[j] - alpha)))  # take term j out of the room
    return psi


# %% [markdown]
# ## Choosing the tilt
#
# We would like the $\mu$ of least variance, but cannot compute the variance. We can bound it. For any
# positive shares $w$ that add up to 1, Jensen's inequality gives $\ln S \ge w^T Y - w^T \ln w$. The event
# therefore lies in a half-space, whose normal probability is known, and that leads to
#
# $$\ln E\, e^{2\psi} \le \|\mu\|^2 +
# \ln \bar\Phi\left(\frac{w^T(\nu - L\mu) - \ln\gamma - w^T \ln w}{\sqrt{w^T \Sigma w}}\right).$$
#
# The paper's program (3) minimises this bound over $w$ and $\mu$, and the result is estimator (2), `tilted`.
# The answer has a plain meaning. Far in the tail, $\mu$ is close to the likeliest $Z$ in the event, and $w_i$
# is the share of $\gamma$ that term $i$ takes there. Let us see what it does to the weights.

# %%
from rarelib.lognormal.left_tilt import paper_tilt
from rarelib.lognormal.terms import Terms

middle = len(table1_gammas) // 2
gamma, log_truth = table1_gammas[middle], truth1.log_value[middle]
tilts = {"sequential": np.zeros(table1_d), "tilted": paper_tilt(Terms.of(mean1, cov1), gamma)}
psi = {name: log_weights(mean1, cov1, gamma, mu, 20_000, lab.rng(name)) for name, mu in tilts.items()}

fig, ax = figure()
edges = np.linspace(-12, 4, 49)
shares = pd.DataFrame(index=pd.Index((edges[1:] + edges[:-1]) / 2, name="log10_ratio"))
for name, values in psi.items():
    shares[name] = np.histogram((values - log_truth) / np.log(10), edges)[0] / len(values)
    ax.plot(100 * shares[name], **style(name, markevery=3))
ax.axvline(0, **style("exact", label="the ideal: every weight equals ℓ", linewidth=0.8))
ax.set(xlabel="log₁₀(weight / ℓ)", ylabel="share of draws (%)")
ax.legend()
caption = f"Weights with and without the tilt: table 1's model at γ = {gamma:g}."
lab.save_figure("sln_weights", fig, caption, data=shares)

# %% [markdown]
# Both sets of weights have the mean $\ell$. Without the tilt, many draws are worth almost nothing and a few
# must make up for them. With it, the weights gather near $\ell$. The library runs the same loop, compiled.
# The two versions use different random numbers, and should agree within their errors.

# %%
weights = np.exp(psi["tilted"])
print(f"above    {weights.mean():.2e} ± {weights.std() / weights.mean() / np.sqrt(weights.size):.1%}")
print("library ", model1.cdf(gamma, method="tilted", n=20_000, rng=lab.rng("check"), workers=workers))
print(f"truth    {np.exp(log_truth):.3e}")

# %% [markdown]
# ## Table 1: against one shift of the mean
#
# The rival is the estimator of Gulisashvili and Tankov (*Tail behavior of sums and differences of log-normal
# random variables*). It takes the shares $\bar w$ that minimise $w^T \Sigma w$, which are the right ones in
# the limit $\gamma \to 0$. It moves the mean of each $Y_i$ with $\bar w_i > 0$ to $\ln(\gamma \bar w_i)$,
# draws without any cut, and weights the draws that hit the event.


# %%
def compare(id, model, gammas, truth, n, methods=("tilted", "gulisashvili_tankov")):
    estimates = [model.cdf(gammas, method=m, n=n, rng=lab.rng(id, m), workers=workers) for m in methods]
    return [tidy(estimate, "cdf", gamma=gammas, truth=truth) for estimate in estimates]


rows = compare("sln_table1", model1, table1_gammas, truth1, lab.size(table1_n, paper=10**6, quick=100_000))
table1 = lab.save_table("sln_table1", rows, f"Left tail of {table1_d} independent terms, variances 1, 2, ….")
wide(table1, published=True)

# %% [markdown]
# The tilted estimator has the relative errors that the paper prints, and they grow only fivefold while $\ell$
# falls by more than eight orders of magnitude. The rival's are some twenty times larger. They are also
# erratic, because a few huge weights decide them; a dagger marks the rows where the library has noticed that.
#
# A fair contest also counts time. The work-normalised relative variance, WNRV, is RE² × CPU seconds: the
# time that it would take to reach an RE of 1. The rival's draws are cheaper, but not by nearly enough.

# %% tags=["nbval-ignore-output"]
timings(table1)

# %% [markdown]
# ## Table 2: unequal means
#
# Now $d = 10$, $\nu_i = i - 10$ and the variances are $1, \dots, 10$. **The settings of tables 2 to 4 and of
# figure 1 are assumed**: our copy of the paper has lost them, along with the numbers to compare with.

# %%
index = np.arange(1.0, table2_d + 1)
model2 = rl.LognormalSum(index - table2_d, np.diag(index))
truth2 = model2.cdf(table2_gammas, method="exact")
rows = compare("sln_table2", model2, table2_gammas, truth2, lab.size(table2_n, paper=10**6, quick=100_000))
table2 = lab.save_table(
    "sln_table2", rows, "Left tail of independent terms with unequal means.", assumed=True
)
wide(table2)

# %% [markdown]
# The rival's shares $\bar w$ ignore $\nu$. Here they give the largest share to the first term, which is
# naturally the smallest, and so push it *up*. At $\gamma = 1$, an event that is not even rare, the rival is
# wrong by orders of magnitude. A method that is efficient in the limit can be useless on the way there.
#
# The tilted estimator pays a price too: its RE keeps growing as $\gamma$ falls. The paper's theorem 2
# promises only that the growth is slower than any power of $1/\ell$.
#
# ## Table 3: correlated terms
#
# Fifty terms with $\sigma = 0.25$, a common correlation of 0.25, and means from 0 to ¼. Given their common
# factor the terms are independent, so the exact value takes just one more integral.

# %%
model3 = rl.LognormalSum(
    np.linspace(0, 0.25, table3_d), equicorrelated(table3_rho, [table3_sigma] * table3_d)
)
truth3 = model3.cdf(table3_gammas, method="exact")
rows = compare("sln_table3", model3, table3_gammas, truth3, lab.size(table3_n, paper=10**6, quick=30_000))
table3 = lab.save_table("sln_table3", rows, f"Left tail of {table3_d} equicorrelated terms.", assumed=True)
wide(table3)

# %% [markdown]
# Positive correlation is kind to both methods, because the terms tend to fall together. The probability
# drops by eleven orders of magnitude and the RE barely moves. The tilted estimator's is still several times
# smaller.
#
# ## Table 4: an error that vanishes
#
# Suppose that one term, put first, has $\Sigma_{11} < \Sigma_{1j}$ for every other $j$. When it falls, it
# drags the others down faster than itself. Far in the tail the sum is then all but equal to $X_1$, the later
# ceilings stop mattering, and the *untilted* weight tends to the constant $\Phi(\alpha_1)$. The paper's
# theorem 1 says just that: the RE of `sequential` tends to 0 as the event gets rarer.
#
# In the example, $Y_1$ has variance 1 and $Y_j = 2Y_1 + W_j$ with independent normal $W_j$.

# %%
loadings = np.array([1.0] + [2.0] * len(table4_own_variances))
cov4 = np.outer(loadings, loadings) + np.diag([0.0, *table4_own_variances])
model4 = rl.LognormalSum(np.full(len(cov4), table4_mean), cov4)
cov4

# %% [markdown]
# That form also gives us the truth. We have $S = X_1 + X_1^2 T$ with $T = \sum_j e^{W_j}$. Given $T$, the
# event says that $X_1$ is below the root of a quadratic, and Gauss–Hermite quadrature averages over $W$.

# %%
truth4 = table4_truth(table4_mean, table4_own_variances, table4_gammas)
n4 = lab.size(table4_n, paper=10**6, quick=200_000)
rows = compare("sln_table4", model4, table4_gammas, truth4, n4, methods=("sequential", "tilted"))
table4 = lab.save_table("sln_table4", rows, "Left tail when one term leads the others down.", assumed=True)
wide(table4)

# %%
fig, ax = figure()
plot_estimates(ax, table4, y="rel_error")
caption = "Relative errors of table 4. The event is rarer to the left."
lab.save_figure("sln_vanishing", fig, caption, data=table4, assumed=True)

errors = table4.pivot(index="gamma", columns="method", values="rel_error")
rarest, commonest = errors.iloc[0], errors.iloc[-1]
lab.claim(
    "vanishing_relative_error",
    "When one term leads the others, the relative error of estimator (1) vanishes in the tail (theorem 1).",
    holds=rarest["sequential"] < min(commonest["sequential"], rarest["tilted"]) / 100,
    evidence=f"From γ = {commonest.name:g} to {rarest.name:g} it falls by a factor of "
    f"{commonest['sequential'] / rarest['sequential']:.0f}, while that of (2) grows by a factor of "
    f"{rarest['tilted'] / commonest['tilted']:.1f}.",
)

# %% [markdown]
# Here the tilt only does harm. But look at the left end, where the markers turn hollow. Almost all weights
# are equal there, and the variance comes from the rare draw in which $X_1$ leaves no room. A run may see one
# such draw, or none, and its sample variance then means little. The library flags this, and does not report
# an RE below $1.5/n$ for such weights: $n$ draws cannot rule out an event of probability $1/n$.
#
# ## Figure 1: better points
#
# The weight is a smooth function of the $d$ uniform numbers behind a draw, with no indicator in it. So $\ell$
# is the integral of a smooth function over a cube, and evenly spread points integrate those better than
# random ones do. Pass `points="sobol"` to use Sobol points. They are scrambled at random, which keeps the
# estimate unbiased, and the spread over independent scramblings gives the error bar.
#
# One call averages 32 scramblings, so a single point set has $\sqrt{32}$ times its RE. The paper uses about a
# hundred randomisations; we pool four calls at the paper profile, and one at the quick profile.

# %%
calls, largest = lab.pick(paper=4, quick=1), lab.size(fig1_n, paper=2**15, quick=2**13)
sizes = np.unique(2 ** np.maximum(int(np.log2(largest)) - np.arange(9), 0))


def error_of_one_set(points, size):
    options = {"n": 32 * size, "points": points, "rng": lab.rng("sln_fig1", points, size), "workers": workers}
    return np.sqrt(32 * np.mean(model2.cdf([fig1_gamma] * calls, method="tilted", **options).rel_error ** 2))


rates = pd.DataFrame(
    {
        "gamma": fig1_gamma,
        "method": "tilted",
        "points": points,
        "n": m,
        "rel_error": error_of_one_set(points, m),
    }
    for points in ("random", "sobol")
    for m in sizes
)

# %%
fig, ax = figure()
slopes = {}
for points, name, dashes, marker in [("random", "pseudo-random", ":", "x"), ("sobol", "Sobol", "-", "o")]:
    percent = 100 * rates.query("points == @points")["rel_error"].to_numpy()
    slope, intercept = np.polyfit(np.log(sizes), np.log(percent), 1)
    bars = 1.96 * percent / np.sqrt(2 * 31 * calls) if points == "sobol" else None
    look = style("tilted", marker=marker, linestyle="", label=f"{name}, slope {slope:.2f}")
    ax.errorbar(sizes, percent, bars, **look)
    ax.loglog(sizes, np.exp(intercept) * sizes**slope, color=look["color"], linestyle=dashes)
    slopes[points] = slope
ax.set(xlabel="points in the set, n", ylabel="relative error (%)")
ax.yaxis.set_major_formatter("{x:g}")
ax.legend()
caption = f"Relative error of the tilted estimator on table 2's model at γ = {fig1_gamma:g}."
lab.save_figure(
    "sln_fig1", fig, f"{caption} Sobol bars: 95 %, {32 * calls} scramblings.", data=rates, assumed=True
)

lab.claim(
    "sobol_slope",
    "With Sobol points the error of estimator (2) falls faster than the Monte Carlo rate of 1/√n.",
    holds=abs(slopes["random"] + 0.5) < 0.1 and slopes["sobol"] < -0.6,
    evidence=f"Fitted slopes: {slopes['random']:.2f} pseudo-random, {slopes['sobol']:.2f} Sobol.",
)

# %% [markdown]
# Pseudo-random points follow $n^{-1/2}$. Sobol points fall faster, so their lead widens with $n$, at no extra
# cost per draw. The slope belongs to the problem and not to the method: it moves back towards $-1/2$ when
# many coordinates matter at once.
#
# ## Things to try
#
# - Set `fig1_gamma = 0.001`. How much of the Sobol gain is left once the weights are more uneven?
# - Reverse the terms of `model2`. The probability is the same. Is the RE of `tilted`?
# - Put `0.5 * mu` or `2 * mu` into `log_weights`. The estimate stays unbiased, but which mistake costs more,
#   and does the sample variance warn you?
#
# Notebook 05 gets the density from the same draws, and notebook 06 turns them into exact samples.
