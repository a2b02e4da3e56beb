"""The modes of a monthly SST field, and their hindcast skill in the Niño 3.4 region."""

import argparse

import xarray as xr

import xkoopman as xk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="netCDF on (time, lat, lon); default: a simulation")
parser.add_argument("--var", default="sst", help="the variable of SST anomalies")
arguments = parser.parse_args()
sst = xr.open_dataset(arguments.path)[arguments.var] if arguments.path else xk.datasets.ocean().data

split = round(0.78 * sst.sizes["time"])
training = sst.isel(time=slice(split))
rank = 10 if arguments.path else 4
model = training.koopman.fit(delays=11, rank=rank, eofs=10)
inverse_model = training.koopman.fit(delays=0, rank=None, eofs=10, method="edmd")
print(model)


def nino34(field):
    inside = (abs(field.lat) <= 5) & (field.lon % 360 >= 190) & (field.lon % 360 <= 240)
    return field.where(inside).mean(["lat", "lon"])


observed = nino34(sst).rename(time="init")
hindcasts = [nino34(each.hindcast(sst, 12)) for each in (model, inverse_model)]
print("\nCorrelation with what happened, after the training period")
print("lead  xkoopman  linear inverse model  persistence")
for lead in (1, 3, 6, 9, 12):
    outcome = observed.shift(init=-lead).isel(init=slice(split, None))
    guesses = [*(each.sel(lead=lead) for each in hindcasts), observed]
    print(
        "{:>4}{:>10.2f}{:>22.2f}{:>13.2f}".format(
            lead, *(xr.corr(g, outcome).item() for g in guesses)
        )
    )

model.plot.modes().savefig("sst_modes.png", dpi=110)
print("Wrote sst_modes.png")
