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
# # A Markov chain that stays efficient in the tail
#
# Notebook 08 asked how likely it is that a barrier option pays. Now we ask what the stock does *given* that it pays.
# That means drawing from
#
# $$\pi(y) = \frac{\phi_\Sigma(y) \, \mathbb{1}\{y \ge l\}}{\ell}$$
#
# in 264 dimensions, where $\ell \approx 2 \cdot 10^{-6}$. Keeping only the ordinary paths that happen to pay would cost
# half a million paths for each one kept. A Markov chain needs no $\ell$, but how long must it run, and does that
# explode as the event gets rarer?
#
# Botev, Mackinlay and Chen, in *Logarithmically efficient estimation of the tail of the multivariate normal
# distribution*, call a chain *logarithmically efficient* (LE-MCMC) if the length that it needs grows only like a
# power of the threshold. This notebook builds their chain and reruns their figures.

# %% tags=["parameters"]
from typing import Optional

profile: str = "quick"  # "quick" or "paper"
seed: int = 1
out: str = "output"  # folder for tables and figures
workers: Optional[int] = None  # threads; None uses every core
n: Optional[int] = None  # if set, the sample size of every experiment

chain_n: Optional[int] = None  # steps of each chain
spot: float = 100.0
strike: float = 130.0
barrier: float = 100.0
rate: float = 0.03
volatility: float = 0.1
months: float = 4.0
dates: int = 264
watched: int = 3  # the date whose autocorrelation is shown

walk_scale: float = 0.03  # s of the random walk
walk_dof: float = 100.0  # degrees of freedom of its Student-t steps

fig4_gammas: list[float] = [2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0, 48.0, 64.0]
fig4_actives: list[int] = [1, 2, 3]  # numbers of active bounds
fig4_rho: float = 0.5
fig4_epsilon: float = 0.01  # the total-variation distance to reach

# %%
import numpy as np
import pandas as pd

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, style
from rarelib.core.diagnostics import autocorrelation, autocorrelation_time
from rarelib.gaussian import chains
from rarelib.gaussian.box import Box
from rarelib.gaussian.program import most_likely_point

lab = Lab("09_le_mcmc", globals())
if not 1 <= watched <= dates:
    raise ValueError(f"watched must be a date from 1 to {dates}; got {watched}")

# %% [markdown]
# As in notebook 08, $Y$ is the Brownian path behind the stock, and the barrier and the strike are lower bounds on it.
# The most likely path that pays is $x^* = \Sigma\lambda$.

# %%
times = np.arange(1, dates + 1) * months / 12 / dates
drift = (rate - volatility**2 / 2) * times
lower = (np.log(np.append(np.full(dates - 1, barrier), strike) / spot) - drift) / volatility
cov = np.minimum.outer(times, times)

model, box = rl.Gaussian(np.zeros(dates), cov), Box.of(np.zeros(dates), cov, lower, np.inf)
mode = most_likely_point(box)
best, lam = mode.x * box.sd, mode.multipliers / box.sd

# %% [markdown]
# ## Propose from the importance sampler
#
# The usual chain is a random walk: nudge the path, and accept or reject. In 264 dimensions, and next to a barrier, the
# nudges must be tiny. The paper's algorithm 1 instead proposes a *whole new path* $Z$ from $N(x^*, \Sigma)$, whatever
# the present state $y$. The Metropolis–Hastings rule for such an *independence chain* compares the importance weights
# of the two paths, and accepts with probability
#
# $$\min\left(1,\ e^{-\lambda^T (Z - y)}\right) \mathbb{1}\{Z \ge l\}.$$


# %%
def independence_chain(steps, rng):
    y, states = best, []
    for _ in range(steps):
        z = best + np.cumsum(rng.normal(0, np.sqrt(times[0]), dates))  # a Brownian path about the best one
        if np.all(z >= lower) and lam @ (z - y) < rng.standard_exponential():
            y = z
        states.append(y[watched - 1])
    return np.array(states)


states = independence_chain(10_000, lab.rng("by hand"))
print(f"The chain moved in {np.mean(np.diff(states) != 0):.1%} of its steps.")

# %% [markdown]
# It seldom moves, but each move goes to an unrelated path. The library has the same chain, compiled.
#
# ## Figure 1: a path that pays

# %%
steps = lab.size(chain_n, paper=100_000, quick=100_000)
options = {"keep": [watched - 1], "workers": workers}
chain = chains.independence_chain(box, steps, rng=lab.rng("independence"), **options)


def stock(path):
    return spot * np.exp(np.append(0, drift + volatility * path))


years = np.append(0, times)
fig, ax = figure()
ax.plot(years, stock(chain.last), **style("independence", marker="", label="last state of the chain"))
ax.plot(years, stock(best), **style("exact", linestyle="--", linewidth=1, label="most likely path"))
for name, level in {"barrier": barrier, "strike": strike}.items():
    ax.axhline(level, color="0.4", linestyle=":")
    ax.annotate(name, (years[-1] / 2, level), xytext=(0, 3), textcoords="offset points", ha="center")
ax.set(xlabel="time (years)", ylabel="stock price")
ax.legend(loc="center left", bbox_to_anchor=(0, 0.75))
data = pd.DataFrame({"time": years, "price": stock(chain.last), "most_likely_price": stock(best)})
lab.save_figure("mvn_fig1", fig, "A stock path given that the down-and-out option pays.", data=data)

# %% [markdown]
# ## How fast does it forget?
#
# In the event, $\lambda^T y$ is smallest at $x^*$. So the ratio of the target to the proposal has a ceiling,
#
# $$c = \frac{e^{-\lambda^T x^*/2}}{\ell}.$$
#
# Rejection sampling would accept a proposal with probability $1/c$, and deliver an exact draw. The chain accepts every
# proposal that rejection sampling would, and some more. So at each step, with probability at least $1/c$, it starts
# afresh from $\pi$. After $t$ steps its distance from $\pi$ in total variation is at most $2(1 - 1/c)^t$, from any
# start. That is the paper's proposition 1.

# %%
log_chance = chains.log_regeneration(box, model.probability(lower, method="exact").log_value)
enough = chains.chain_length(log_chance, fig4_epsilon)
print(f"1/c = {np.exp(log_chance):.3f}, so {enough:.0f} steps bring the bound below {fig4_epsilon:g}.")

# %% [markdown]
# ## Figures 2 and 3: against a random walk
#
# The same argument caps the autocorrelation at lag $t$ by $(1 - 1/c)^t$. The rival is the paper's random walk (8),
# which adds $s$ times a Student-t vector with scale matrix $\Sigma$, at the $s$ that the authors found best. Bands are
# 95 % intervals, from the scatter between ten stretches of each chain.

# %%
walk = chains.random_walk_chain(box, steps, walk_scale, walk_dof, rng=lab.rng("random walk"), **options)
traces = {"independence": chain.trace[:, 0], "random_walk": walk.trace[:, 0]}


def correlogram(ax, method, lags):
    trace, lags = traces[method], np.arange(min(lags + 1, max(steps // 10, 1)))
    value = autocorrelation(trace)[lags]
    error = (
        np.std([autocorrelation(part)[lags] for part in np.array_split(trace, 10)], axis=0, ddof=1) / 10**0.5
    )
    ax.plot(lags, value, **style(method, markevery=0.1))
    ax.fill_between(
        lags, value - 2.26 * error, value + 2.26 * error, color=style(method)["color"], alpha=0.2, lw=0
    )
    ax.set(xlabel="lag", ylabel=f"autocorrelation at date {watched}")
    return pd.DataFrame({"method": method, "lag": lags, "autocorrelation": value, "standard_error": error})


fig, ax = figure()
data = correlogram(ax, "independence", 200)
ceiling = chains.total_variation_bound(log_chance, data["lag"]) / 2
ax.plot(data["lag"], ceiling, **style("exact", linestyle="--", linewidth=1, label="the cap, (1 − 1/c)ᵗ"))
ax.legend()
lab.save_figure("mvn_fig2", fig, "Autocorrelation of algorithm 1, with a 95 % band.", data=data)

# %%
fig, ax = figure()
data = [correlogram(ax, method, 1000) for method in traces]
ax.legend()
caption = f"Algorithm 1 against the random walk with s = {walk_scale:g}, with 95 % bands."
lab.save_figure("mvn_fig3", fig, caption, data=data)

memory = {method: autocorrelation_time(trace) for method, trace in traces.items()}
lab.claim(
    "independence_beats_random_walk",
    "The independence chain forgets its past faster than the tuned random walk.",
    holds=memory["independence"] < memory["random_walk"] / 2,
    evidence=f"Autocorrelation times at date {watched}: {memory['independence']:.0f} and {memory['random_walk']:.0f} "
    f"steps, with {chain.acceptance:.0%} and {walk.acceptance:.0%} of the moves accepted.",
)

# %% [markdown]
# The random walk accepts far more of its moves, and gets nowhere with them. A high acceptance rate is no sign of a good
# chain.
#
# Does the chain have the right target? `Gaussian.sample` makes exact, independent draws by another method, minimax
# tilting with rejection, so we can check.

# %%
exact = model.sample(lower, size=5000, rng=lab.rng("exact"), workers=workers)[:, watched - 1]
for name, (values, time) in {
    "exact draws": (exact, 1),
    "algorithm 1": (traces["independence"], memory["independence"]),
}.items():
    print(
        f"{name}: mean {values.mean():.4f} ± {values.std() * np.sqrt(time / len(values)):.4f}, sd {values.std():.3f}"
    )

# %% [markdown]
# ## Figure 4: ever rarer events
#
# By the tail formula of notebook 08, $c$ grows like the product of the active multipliers. So the length that the bound
# demands, about $c \ln(2/\epsilon)$, grows like $\gamma^k$ when $k$ bounds are active. To see that, take $k$
# equicorrelated coordinates that must all exceed $\gamma$. **These settings are assumed**:
# the paper has no such figure.

# %%
rows = []
for k in fig4_actives:
    cov = equicorrelated(fig4_rho, np.ones(k))
    for gamma in fig4_gammas:
        log_p = rl.Gaussian(np.zeros(k), cov).probability(gamma, method="exact").log_value
        chance = chains.log_regeneration(Box.of(np.zeros(k), cov, gamma, np.inf), log_p)
        rows.append((k, gamma, log_p, chains.chain_length(chance, fig4_epsilon)))
lengths = pd.DataFrame(rows, columns=["active", "gamma", "log_probability", "steps"])

fig, ax = figure()
slopes = {}
for k, part in lengths.groupby("active"):
    slopes[k] = np.polyfit(np.log(part["gamma"].tail(3)), np.log(part["steps"].tail(3)), 1)[0]
    ax.loglog(
        part["gamma"],
        part["steps"],
        marker="os^Dv"[k % 5 - 1],
        label=f"{k} active, final slope {slopes[k]:.1f}",
    )
ax.set_xscale("log", base=2)
ax.xaxis.set_major_formatter("{x:g}")
ax.set(xlabel="γ", ylabel=f"steps to a distance of {fig4_epsilon:g}")
ax.legend()
lab.save_figure("mvn_fig4", fig, "The chain length that proposition 1 demands.", data=lengths, assumed=True)

lab.claim(
    "polynomial_chain_length",
    "The length that algorithm 1 needs grows only polynomially in γ (proposition 1).",
    holds=all(abs(slope - k) < 0.1 * k for k, slope in slopes.items()),
    evidence="The exponents are "
    + ", ".join(f"{slope:.2f} with {k} active" for k, slope in slopes.items())
    + f", while the probability falls to 10^{lengths['log_probability'].min() / np.log(10):.0f}.",
)

# %% [markdown]
# Straight lines on logarithmic axes: a power law, where keeping the ordinary draws that hit would cost $1/\ell$. The
# degree matters, though. With many active bounds the guarantee is of little use, and `Gaussian.sample` is the tool.
#
# ## Things to try
#
# - Raise `strike` to 160. How much rarer is the event, and how much longer is the chain's memory?
# - Try to beat `walk_scale = 0.03`. Then set `watched = 132`, the middle of the path, and try again.
# - Set `barrier = 101`. The first dates now have active bounds too. What happens to $1/c$?
