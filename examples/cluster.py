"""Fit a Zarr store on a local dask cluster, save the model, and add later data to it."""

import tempfile
from pathlib import Path

import xarray as xr
from distributed import Client

import xkoopman as xk

if __name__ == "__main__":  # workers import this file, and must not start clusters of their own
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with tempfile.TemporaryDirectory() as name, Client(**cluster):
        folder = Path(name)
        ocean = xk.datasets.ocean(4800, shape=(24, 48)).data
        ocean.to_zarr(
            folder / "ocean.zarr", encoding={"sst": {"chunks": (400, 24, 48)}}, consolidated=False
        )
        sst = xr.open_zarr(folder / "ocean.zarr", consolidated=False).sst

        first_half = sst.isel(time=slice(2400)).koopman.fit(delays=5, rank=4, eofs=8)
        first_half.to_netcdf(folder / "model.nc")

        gram = xk.open_model(folder / "model.nc").gram.update(sst.isel(time=slice(2400, None)))
        print(gram.solve(rank=4))
