"""El Niño in the sea-level pressure at Darwin: a decay time that does not depend on the delays."""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xkoopman  # noqa: F401

soi = xr.open_dataset(Path(iris_sample_data.path) / "SOI_Darwin.nc").SOI_Darwin


def decay_time(delays, method):
    return soi.koopman.fit(delays=delays, rank=2, method=method).spectrum.decay_time.max().item()


print("delays  robust  Hankel DMD  (decay time in months)")
for delays in (11, 23, 35):
    print(f"{delays:>6}{decay_time(delays, 'robust'):>8.1f}{decay_time(delays, 'edmd'):>12.0f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.3), layout="constrained")
soi.plot(ax=left, color="0.75", linewidth=0.5, label="observed")
cycle = soi.koopman.fit(delays=23, rank=2).reconstruct(soi)
cycle.plot(ax=left, color="#0072B2", linewidth=1, label="the El Niño mode")
left.set(title="Southern Oscillation index at Darwin", xlabel="", ylabel="index")
left.set_xlim(soi.time.sel(time=slice("1950", None)).values[[0, -1]])
left.legend(loc="lower left", ncols=2)

choices = range(11, 36, 3)
for method, label, style in (("edmd", "Hankel DMD", "X-"), ("robust", "xkoopman", "o-")):
    times = [decay_time(delays, method) for delays in choices]
    right.semilogy(
        choices, times, style, label=label, color="#D55E00" if method == "edmd" else "#0072B2"
    )
right.set(title="How long does El Niño last?", xlabel="delays", ylabel="decay time (months)")
right.set_yticks([10, 30, 100, 300], ["10", "30", "100", "300"])
right.legend()
figure.savefig("darwin.png", dpi=110)
print("Wrote darwin.png")
