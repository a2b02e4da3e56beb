"""
Large data
==========

What if the record does not fit in memory? Open it lazily, and call the same methods. This store is
small and simulated, so that the page builds quickly, but nothing here holds it whole.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xkoopman as xk

scratch = tempfile.TemporaryDirectory()
store = Path(scratch.name) / "ocean.zarr"
xk.datasets.ocean(4800, shape=(24, 48)).data.chunk(time=400).to_zarr(store, consolidated=False)

sst = xr.open_zarr(store, consolidated=False).sst
model = sst[:3600].koopman.fit(delays=5, rank=4, eofs=8)

# %%
# The model is small, and keeps the sums that it was solved from. So it can be saved, and later
# data added, with no read of the earlier.

model.to_netcdf(Path(scratch.name) / "model.nc")
model = xk.open_model(Path(scratch.name) / "model.nc").gram.update(sst[3600:]).solve(rank=4)
print(model)

# %%
# Results as large as the data are lazy. Select first: only the box is then worked out.

box = {"lat": slice(-10, 10), "lon": slice(190, 240)}
hindcasts = model.hindcast(sst, 12).sel(box).mean(["lat", "lon"]).compute()
observed = sst.sel(box).mean(["lat", "lon"]).compute()
scratch.cleanup()

_, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
ax.plot(observed[-240:], color="0.6", label="the box's mean")
ax.plot(hindcasts.sel(lead=6).shift(init=6)[-240:], label="forecast six months before")
ax.set(xlabel="month, of the last 240", ylabel="K")
legend = ax.legend()
