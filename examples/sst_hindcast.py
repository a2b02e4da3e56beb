"""The modes of a monthly SST field, and their hindcast skill in the Niño 3.4 region."""

import argparse

import xarray as xr

import xkoopman as xk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="netCDF on (time, lat, lon); default: a simulation")
parser.add_argument("--var", default="sst", help="the variable of SST")
arguments = parser.parse_args()
sst = xr.open_dataset(arguments.path)[arguments.var] if arguments.path else xk.datasets.ocean().data

model = xk.fit(sst)
print(model)
model.plot.modes().savefig("sst_modes.png", dpi=110)

nino34 = (abs(sst.lat) <= 5) & (sst.lon % 360 >= 190) & (sst.lon % 360 <= 240)
skill = xk.cross_validate(sst, 12, target=nino34)
print(skill)
print("A linear inverse model:", xk.cross_validate(sst, 12, target=nino34, method="edmd", delays=0))
skill.plot().savefig("sst_skill.png", dpi=110)
print("Wrote sst_modes.png and sst_skill.png")
