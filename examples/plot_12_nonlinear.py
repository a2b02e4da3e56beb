"""
Regimes that no linear observable sees
======================================

What if the slow process leaves the mean alone? This simulated system switches between two rings,
and its angle is new at each step. So x and y have no memory at all. Functions of them do, and any
Dataset of such *lifted* features can be fitted.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkoopman as xk

random, steps, decay_time = np.random.default_rng(0), 20_000, 50
switches = random.random(steps) < (1 - np.exp(-1 / decay_time)) / 2
is_outer = switches.cumsum() % 2
place = (1 + is_outer) * np.exp(2j * np.pi * random.random(steps))
x, y = (xr.DataArray(random.normal(part, 0.5), dims="time") for part in (place.real, place.imag))

lifted = xr.Dataset({"x": x, "y": y, "xx": x**2, "xy": x * y, "yy": y**2})
model = xk.fit(lifted, delays=7, rank=1)
with warnings.catch_warnings(action="ignore"):  # It warns of the bias that is shown here.
    edmd = xk.fit(lifted, delays=0, rank=None, method="edmd")
found, biased = (each.spectrum.decay_time[0].item() for each in (model, edmd))
low, high = model.intervals().decay_time[0].values
print(f"The truth is {decay_time} steps. We find {found:.0f} [{low:.0f}, {high:.0f}].")
print(f"EDMD finds {biased:.1f}.")

# %%
# Noise in x and y is noise in their products too. EDMD takes it for decay, and the dual does not.
# The slow mode's eigenfunction tells the regimes apart.

slow = model.eigenfunctions(lifted).sel(mode=0).real
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), width_ratios=[1, 2], layout="constrained")
left.scatter(x[:3000], y[:3000], 4, slow[:3000], cmap="RdBu_r", vmin=-2, vmax=2)
left.set(xlabel="x", ylabel="y", aspect="equal", title="Coloured by the eigenfunction")
right.plot(2 * is_outer[:1000] - 1, "k:", label="the true ring")
right.plot(slow[:1000], label="the eigenfunction")
right.set(xlabel="step", ylim=(-2.5, 3.5))
legend = right.legend(ncols=2)

# %%
# The spectrum, its intervals and the eigenfunctions of such a fit hold. Its ``memory``, ``smooth``,
# ``simulate`` and ``spread`` mean nothing: they take the features for separate Gaussian series,
# and no simulated xx is the square of its x. Lift only where linear observables fail, as a
# Gaussian oscillation is easily lost among many features.
