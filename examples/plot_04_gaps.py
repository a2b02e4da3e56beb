"""
Fill gaps
=========

What was the record doing while nothing was measured? We hide a fifth of the months at Darwin, fit
what is left, and ask for the signal.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkoopman as xk

soi = xr.load_dataset(f"{iris_sample_data.path}/SOI_Darwin.nc").SOI_Darwin.dropna("time")
random = np.random.default_rng(0)
hidden = np.repeat(random.random(len(soi) // 4) < 0.2, 4)  # four months at a time
gappy = soi.where(~hidden)
signal = xk.fit(gappy).smooth(gappy)

_, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
years = {"time": slice("1980", "2000")}
gappy.sel(years).plot(ax=ax, color="0.6", label="measured")
soi[hidden].sel(years).plot.line(".", ax=ax, color="C1", label="hidden")
signal.sel(years).plot(ax=ax, color="C0", label="signal")
ax.set(title="", xlabel="", ylabel="index")
legend = ax.legend(ncols=3)

# %%
# In a field, the cells that are seen fill in the others. This ocean is simulated, with noise, and
# with clouds that hide 40% of it. A bare fit imputes them for its own use.

sst, clean = (xk.datasets.ocean(noise=noise).data for noise in (0.3, 0))
clouds = np.kron(random.random((len(sst), 3, 6)) < 0.4, np.ones((1, 6, 6), bool))
cloudy = sst.where(~clouds)
filled = xk.fit(cloudy).smooth(cloudy)

figure, axes = plt.subplots(1, 3, figsize=(10, 2.6), sharey=True, layout="constrained")
fields, month = {"seen": cloudy, "filled": filled, "true": clean}, {"time": 500}
for ax, (title, field) in zip(axes, fields.items(), strict=True):
    anomaly = field.isel(month) - clean.mean("time")
    mesh = anomaly.plot(ax=ax, vmax=1.5, vmin=-1.5, cmap="RdBu_r", add_colorbar=False)
    ax.set(title=title, xlabel="longitude", ylabel="", facecolor="0.7")
axes[0].set_ylabel("latitude")
bar = figure.colorbar(mesh, ax=axes, label="anomaly (K)")
