"""
Who drives whom
===============

In this simulated ocean, stored heat and wind warm the surface, and a warm surface drains the heat.
Each is measured under noise. The ordinary linear inverse model takes that noise for damping.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy
import xarray as xr

import xkoopman as xk

names, random, unit = ["sst", "heat", "wind"], np.random.default_rng(0), np.eye(3)
true = np.array([[-0.1, 0.2, 0.2], [-0.1, -0.1, 0], [0, 0, -0.3]])
system = scipy.linalg.expm(true), np.diag([0.7, 0.7, 1.5]), unit, 0 * unit, 1
states = scipy.signal.dlsim(system, random.standard_normal((3000, 3)))[1]
time = xr.date_range("1751", periods=3000, freq="MS")
data = xr.DataArray(random.normal(states, 1), {"time": time, "part": names}, name="anomaly")

models = {"xkoopman": xk.fit(data), "ordinary": xk.fit(data, delays=2, rank=3, method="edmd")}
matrices = {"true": true} | {name: model.generator().L.values for name, model in models.items()}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.1), sharey=True, layout="constrained")
for ax, (name, rates) in zip(axes, matrices.items(), strict=True):
    mesh = ax.imshow(rates, vmin=-0.5, vmax=0.5, cmap="RdBu_r")
    for (row, column), rate in np.ndenumerate(rates.round(2) + 0):
        ink = "white" if abs(rate) > 0.3 else "black"
        ax.text(column, row, f"{rate:.2f}", ha="center", va="center", color=ink)
    ax.set(title=name, xlabel="source")
    ax.set_xticks(range(3), names)
axes[0].set_yticks(range(3), names)
axes[0].set_ylabel("feature")
bar = figure.colorbar(mesh, ax=axes, label="L (per month)")

# %%
# Cut the link from the surface to the heat, and the oscillation is gone. On the right is the tau
# test: the ordinary model's damping depends on the lag that it is fitted at.

model = models["xkoopman"]
cut = model.generator()
cut.L.loc["heat", "sst"] = 0
versions = {"coupled": model.generator(), "without the drain": cut}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
periods = np.geomspace(6, 600, 200)
for name, generator in versions.items():
    power = model.with_generator(generator).power_spectrum(1 / periods).sel(part="sst")
    left.loglog(periods, power, label=name)
left.set(xlabel="period (months)", ylabel="power of sst (variance × month)")
left.legend()
for name, each in models.items():
    damping = -np.trace(each.generator([1, 2, 3]).L, axis1=1, axis2=2)
    right.plot([1, 2, 3], damping, "o-", label=name)
right.axhline(-np.trace(true), color="0.5", linestyle="--", label="true")
right.set(
    xlabel="lag (months)", ylabel="total damping (per month)", xticks=[1, 2, 3], ylim=(0, None)
)
legend = right.legend()

# %%
# The leading eigenvector of Q is the pattern in which the pushes come most. The innovations along
# it are their history, beside the measurement noise.

generator = model.generator()
pattern = xr.DataArray(np.linalg.eigh(generator.Q.values)[1][:, -1], {"part": names})
history = xr.dot(model.with_generator(generator).innovations(data), pattern, dim="part")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 2.8), width_ratios=[1, 3], layout="constrained"
)
left.bar(names, pattern)
left.set(ylabel="pattern of the pushes")
history[-240:].plot(ax=right)
labels = right.set(xlabel="", ylabel="their history")
