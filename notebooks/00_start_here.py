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
# # Start here
#
# A dam is built for the flood of ten thousand years, and a radio link to lose one bit in a billion. Nobody can wait
# to see whether such figures are right, and a computer that simply imitates the system cannot wait either.
# *Rare-event Monte Carlo* is the art of computing them anyway.
#
# This notebook shows the problem, the one idea behind most of the cures, and the trap that comes with it. It ends
# with a map of the rest. You need a first course in probability, and some NumPy.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

normal_n: Optional[int] = None
normal_gamma: float = 6.0  # the threshold for one normal variable

sum_n: Optional[int] = None
sum_d: int = 10  # log-normal terms
sum_sigma: float = 0.25  # standard deviation of their logarithms
sum_rho: float = 0.2  # and their correlation
sum_gammas: list[float] = [11.0, 13.0, 15.0, 17.0, 20.0, 25.0, 30.0, 40.0]

# %%
import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, plot_estimates, style, tidy, wide

lab = Lab("00_start_here", globals())

# %% [markdown]
# ## Counting fails
#
# Take the simplest rare event there is: a standard normal $Z$ above $\gamma$. We know the answer, $\ell$, so we can
# mark our attempts. *Crude* Monte Carlo draws $Z$ many times, and counts.

# %%
size, gamma = lab.size(normal_n, paper=100_000, quick=100_000), normal_gamma
z = lab.rng("normal").standard_normal(size)
truth = stats.norm.sf(gamma)
print(f"{np.sum(z > gamma)} hits in {size:,} draws. The truth is {truth:.3e}.")

# %% [markdown]
# For small probabilities what matters is the *relative error* (RE): the standard error over the value. Counting has
# an RE of about $1/\sqrt{n\ell}$, so 1 % takes $10^4/\ell$ draws. Here that is ten million million.
#
# ## Cheat, and correct for it
#
# Draw instead from a law under which the event is common, say $N(\mu, 1)$. Then undo the cheat: count each hit not
# as 1, but as the ratio of the true density, $\phi$, to the one we used,
#
# $$\ell = E_\mu\left[\mathbb{1}\{X > \gamma\} \, \frac{\phi(X)}{\phi(X - \mu)}\right]
# = E_\mu\left[\mathbb{1}\{X > \gamma\} \, e^{\mu^2/2 - \mu X}\right].$$
#
# This is *importance sampling*, and those ratios are its *weights*.


# %%
def shifted(mu):
    """Return the estimate and its standard error."""
    x = z + mu
    weights = (x > gamma) * np.exp(mu**2 / 2 - mu * x)
    return weights.mean(), weights.std() / np.sqrt(size)


value, error = shifted(gamma)
print(f"{value:.3e} ± {error / value:.1%}")

# %% [markdown]
# The same draws now give two good digits. But why shift by just $\gamma$? The estimate is unbiased for every $\mu$,
# so let us try others.

# %%
shifts = gamma + np.arange(-4, 7.1, 0.5)
values, errors = np.array([shifted(mu) for mu in shifts]).T / truth

fig, ax = figure()
ax.axhline(1, **style("exact", linewidth=0.8, label="truth"))
ax.errorbar(
    shifts, values, 1.96 * errors, **style("mean_shift", linestyle="", label="estimate, 95 % interval")
)
ax.set(xlabel="shift μ", ylabel="estimate / truth", ylim=(-0.1, 2.5))
ax.legend(loc="upper center")
data = pd.DataFrame({"shift": shifts, "ratio": values, "standard_error": errors})
lab.save_figure(
    "start_shift", fig, f"Importance sampling for P(Z > {gamma:g}), against the shift.", data=data
)

# %% [markdown]
# ## The trap
#
# Too small a shift gives few hits, and an error bar that is at least wide. Too large a shift is far worse. Every
# draw hits, but the draws that matter, just past $\gamma$, never come. The estimate is then nearly 0, **and so is
# its error bar**. In one dimension the mistake is easy to avoid. In thirty it has caught out published methods, and
# much of this compendium is about how to avoid it and how to notice it.
#
# ## The library
#
# Now a problem with no closed form: the chance that a sum of ten correlated log-normal variables is large. Each
# call returns an `Estimate`, which prints only the digits that its error supports.

# %%
model = rl.LognormalSum(mean=np.zeros(sum_d), cov=equicorrelated(sum_rho, [sum_sigma] * sum_d))
tail = model.sf(sum_gammas[-1], rng=lab.rng("first"), workers=workers)
print(tail)
print("95 % interval: {:.3e} to {:.3e}".format(*tail.ci()))
print("reliable:", tail.reliable)

# %% [markdown]
# `reliable` is the library's check for the trap. The argument `method` picks an estimator by name. Here are counting,
# the estimator of notebook 07, and the default, all with the same number of draws. For a model this regular,
# `method="exact"` can get the truth by numerical integration.

# %%
size, exact = lab.size(sum_n, paper=2**17, quick=2**15), model.sf(sum_gammas, method="exact")
frames = []
for method in ("crude", "tilted", "auto"):
    estimate = model.sf(sum_gammas, method=method, n=size, rng=lab.rng(method), workers=workers)
    frames.append(tidy(estimate, "sf", gamma=sum_gammas, rho=sum_rho, truth=exact))
table = lab.save_table(
    "start_table", frames, f"The tail of a log-normal sum by three methods, at n = {size:,}."
)
wide(table)

# %%
fig, (left, right) = figure(1, 2)
plot_estimates(left, table[table["estimate"] > 0])
plot_estimates(right, table, y="rel_error")
left.set(xlabel="threshold γ", ylabel="P(S > γ)")
right.set(xlabel="threshold γ")
right.get_legend().remove()
caption = "Counting soon runs out of hits. The paper's tilted estimator and this project's auto carry on."
lab.save_figure("start_tail", fig, caption, data=table)

# %% [markdown]
# ## The map
#
# Each notebook stands nearly alone, and each of 01 to 09 reruns the tables and figures of its source.
#
# | notebook | question | idea |
# |---|---|---|
# | [01](01_m_estimator.ipynb) | a large sum of log-normals | pool draws from several densities: the M-estimator |
# | [02](02_splitting.ipynb) | any black box | reach the event in stages |
# | [03](03_heavy_tail_mcmc.ipynb) | a heavy-tailed random walk | run a Markov chain inside the event |
# | [04](04_sln_cdf.ipynb) | a small sum of log-normals | draw the terms in turn, and tilt them |
# | [05](05_sln_pdf.ipynb) | its density | differentiate that estimator |
# | [06](06_sln_paths.ipynb) | what a crash looks like | turn weights into exact draws |
# | [07](07_sln_right_tail.ipynb) | a large sum again | one shift for each term that may be largest |
# | [08](08_mvn_tail.ipynb) | the tail of a normal vector | shift to the most likely point |
# | [09](09_le_mcmc.ipynb) | draws from that tail | a chain that stays efficient |
# | [10](10_error_bars.ipynb) | can the error bars be trusted? | repeat, and count |
# | [11](11_beyond_the_papers.ipynb) | what does `auto` do? | integrate one direction exactly |
# | [12](12_your_own_problem.ipynb) | your own portfolio | from two files to value at risk |
#
# For a first reading take 04, 07 and 10. If you have a problem waiting, go to 12.
#
# Every notebook begins with a cell of parameters. `profile = "quick"` runs in seconds, and `"paper"` uses the sample
# sizes of the sources. `Lab` gives each experiment its own random stream, and saves its results under `out`.
#
# ## Things to try
#
# - Set `normal_gamma = 30`. The probability is now $10^{-198}$. What goes wrong in `shifted`, and why does the
#   library keep everything as logarithms?
# - Add 1e6 to `sum_gammas`. Now `tail.value` and the interval underflow to 0. Look at `tail.log_value`.
# - Call `model.sf(30, method="crude", n=1000)`, and read its `doubts`.
