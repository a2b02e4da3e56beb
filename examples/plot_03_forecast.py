"""
Forecast, and score it
======================

How far ahead can the record be foreseen? Fit to the years before those that you score. Here the
pressure at Darwin is fitted up to 1979.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xkoopman as xk

soi = xr.load_dataset(f"{iris_sample_data.path}/SOI_Darwin.nc").SOI_Darwin.dropna("time")
model = xk.fit(soi.sel(time=slice("1979")))

known = soi.sel(time=slice("1997-09"))
forecast, spread = model.forecast(known, 24), model.spread(known, 24)

_, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
soi.sel(time=slice("1994", "2000")).plot(ax=ax, color="0.5", label="what happened")
forecast.plot(ax=ax, color="C1", label="forecast, with its 90% band")
band = forecast - 1.645 * spread, forecast + 1.645 * spread
ax.fill_between(forecast.time, *band, color="C1", alpha=0.2)
ax.set(title="From September 1997", xlabel="", ylabel="index")
legend = ax.legend()

# %%
# One forecast says little. ``cross_validate`` leaves out each stretch of years in turn, forecasts
# it from a fit to the others, and scores the anomalies. Forecasts that start early in the year
# meet El Niño's spring barrier.

skill = xk.cross_validate(soi, 12)
print(skill)
figure = skill.plot()
