"""The experiments of Wanner and Mezić (section 8): a table of errors, and six panels."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

import xkoopman as xk
from xkoopman.datasets import linear_system, rotation, stuart_landau

AS_IN_THE_PAPER = {"center": False, "whiten": False, "standardize": False, "eofs": None}


class Experiment(NamedTuple):
    panel: str
    simulate: Callable
    robust: dict
    standard: dict
    continuous: bool = False


def first_variable(seed):
    data, truth = linear_system(noise=0, seed=seed)
    return data.isel(feature=0), truth


sum_of_sines = partial(rotation, observable="sum", noise=0)
long_record = partial(stuart_landau, 200_000, observable="sum", noise=0)
plain = {"delays": 0, "rank": None}
no_gap = xk.Dual(gap=0)

EXPERIMENTS = {
    "rotation, measurement noise": Experiment("rotation, noise", rotation, plain, plain),
    "rotation, 24 delays": Experiment(
        "rotation, delays",
        sum_of_sines,
        {"delays": 24, "rank": 6, "dual": no_gap},
        {"delays": 5, "rank": None},
    ),
    "rotation, augmented dual": Experiment(
        "rotation, delays",
        sum_of_sines,
        {"delays": 8, "rank": 6, "dual": xk.Dual(gap=0, delays=42, powers=3)},
        {"delays": 5, "rank": None},
    ),
    "linear, measurement noise": Experiment("linear, noise", linear_system, plain, plain),
    "linear, 3 delays": Experiment(
        "linear, delays",
        first_variable,
        {"delays": 3, "rank": None, "dual": no_gap},
        {"delays": 3, "rank": None},
    ),
    "Stuart–Landau, measurement noise": Experiment(
        "Stuart–Landau, noise", stuart_landau, plain, plain, True
    ),
    "Stuart–Landau, 399 delays": Experiment(
        "Stuart–Landau, delays",
        long_record,
        {"delays": 399, "rank": 12, "dual": no_gap},
        {"delays": 399, "rank": 12},
        True,
    ),
}


def eigenvalues(experiment, seed):
    """The true, the robust and the standard eigenvalues of one run."""
    data, truth = experiment.simulate(seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xk.KoopmanWarning)  # the paper's ranks are given
        robust = data.koopman.fit(**experiment.robust, **AS_IN_THE_PAPER)
        standard = data.koopman.fit(method="edmd", **experiment.standard, **AS_IN_THE_PAPER)
    found = truth.values, robust.eigenvalues.values, standard.eigenvalues.values
    return [np.log(each) / robust.time_step if experiment.continuous else each for each in found]


def largest_error(truth, found):
    distances = np.abs(truth[:, None] - found)
    return distances[linear_sum_assignment(distances)].max()


def median_errors(experiment, seeds):
    """Of the robust method and of standard DMD."""
    runs = (eigenvalues(experiment, seed) for seed in range(seeds))
    return np.median([[largest_error(truth, each) for each in found] for truth, *found in runs], 0)


def draw():
    panels = list(dict.fromkeys(each.panel for each in EXPERIMENTS.values()))
    figure, axes = plt.subplot_mosaic(
        [panels[::2], panels[1::2]], figsize=(12, 8), layout="constrained"
    )
    for experiment in EXPERIMENTS.values():
        ax = axes[experiment.panel]
        truth, robust, standard = ((each.real, each.imag) for each in eigenvalues(experiment, 0))
        if ax.collections:
            ax.scatter(*robust, marker="^", color="#009E73", s=20, label="robust, augmented dual")
        else:
            ax.scatter(*truth, facecolor="none", edgecolor="black", s=110, label="true")
            ax.scatter(*standard, marker="x", color="#D55E00", label="standard DMD")
            ax.scatter(*robust, color="#0072B2", s=20, label="robust")
        names = (
            ("growth rate", "angular frequency")
            if experiment.continuous
            else ("real part", "imaginary part")
        )
        ax.set(title=experiment.panel, xlabel=names[0], ylabel=names[1])
    figure.legend(
        *axes["rotation, delays"].get_legend_handles_labels(), loc="outside upper center", ncols=4
    )
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    print(f"{f'median error over {seeds} seeds':<34}{'robust':>8}{'standard DMD':>14}")
    for name, experiment in EXPERIMENTS.items():
        print("{:<34}{:>8.3f}{:>14.3f}".format(name, *median_errors(experiment, seeds)))
    draw().savefig("paper.png", dpi=110)
    print("Wrote paper.png")
