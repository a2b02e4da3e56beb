"""
A field's modes
===============

Where does an oscillation live, and which way does it travel? This ocean is simulated. It holds two
waves under heavy noise, with periods of 48 and 14 months and decay times of 18 and 10.
"""

import iris_sample_data
import xarray as xr

import xkoopman as xk

sst = xk.datasets.ocean(noise=2.0).data
model = sst.koopman.fit()
print(model)

# %%
# An oscillation has an amplitude and a phase in each cell. It travels from higher phase to lower.

figure = model.plot.modes()

# %%
# A real field goes in the same way. This is the OSTIA analysis of the sea surface along the
# equator. It has only 54 months, so its period says little about El Niño at large, but the pattern
# is plain.

ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
figure = ostia.koopman.fit().plot.modes(0)
