"""Bringing a model of an older format to today's form."""

from dataclasses import replace

import numpy as np

from xkoopman.arrays import NULL_VARIANCE
from xkoopman.fitting.fit import Fit, edited
from xkoopman.fitting.training import Training
from xkoopman.storage.archive import Entry

_ABSENT: Entry = {"last_stamps": [], "roles": ["data", "source"], "prefilter": None}


def migrated_metadata(metadata: Entry) -> Entry:
    """The metadata with what older formats lack, or hold elsewhere."""
    metadata = metadata if "choices" in metadata else _to_format_4(metadata)
    return metadata if "has_absences" in metadata["state"] else _to_format_5(metadata)


def _to_format_5(metadata: Entry) -> Entry:
    """Format 4 may hold "auto" for `missing`, and has some arguments only as text."""
    state, automatic = dict(metadata["state"]), list(metadata["choices"]["automatic"])
    if metadata["window"].get("bridges"):
        state["missing"] = "bridge"
    elif state["missing"] == "auto":
        state["missing"], automatic = "skip", [*automatic, "missing"]
    texts = dict(each.split("=") for each in state["arguments"] or ())
    arguments = {name: text != "False" and text.strip('"') for name, text in texts.items()}
    if state["arguments"] is not None:  # Formats 1 and 2 did not record them.
        automatic += ["standardize"] * ("standardize" not in arguments)
        standardize = len(metadata["parts"][0]["fields"]) > 1 and "variable"
        arguments = {"standardize": standardize, "weights": None} | arguments
    state |= {
        "arguments": arguments,
        "has_absences": False,
        "cautions": (*state["cautions"], *filter(None, map(metadata.get, ("spikes", "missed")))),
        "is_imputed": state["missing"] == "impute",
    }
    parts = []
    for role, part in zip(metadata["roles"], metadata["parts"], strict=False):
        fields = [dict(field) for field in part["fields"]]
        for field in fields:
            field["outliers"] = {"usual": field.pop("extent", None), "only_sure": role == "forcing"}
        parts.append(part | {"fields": fields})
    return metadata | {
        "parts": parts,
        "state": state,
        "choices": metadata["choices"] | {"automatic": (*automatic,)},
    }


def migrated(metadata: Entry, training: Training, fit: Fit | None) -> tuple[Training, Fit | None]:
    """What was read with this original `metadata`, in today's form."""
    if "choices" not in metadata:
        training, fit = _with_cells_set_aside(training, fit)
    if fit and fit.edit and not fit.given:  # Format 4 kept the sums of an edited model.
        fit = edited(replace(fit, edit=None), fit.edit)
    return fit.training if fit else training, fit


def _to_format_4(metadata: Entry) -> Entry:
    window, state = dict(metadata["window"]), metadata["state"]
    oversampling = window.pop("oversampling", 1.0)
    fixed_dual = window["dual_delays"] not in (None, window["delays"])
    reason = "forecasts" if state.get("best_rank") else None
    moved = {
        "window": window,
        "state": {"fixed_dual": fixed_dual, "cautions": (), "arguments": None} | state,
        "choices": {
            "automatic": state["automatic"],
            "reason": reason,
            "rank": state.get("best_rank"),
        },
    }
    if "solve" in metadata:
        smoothed = {"oversampling": oversampling, "drops_stop_band": oversampling > 1}
        moved["solve"] = metadata["solve"] | smoothed
    return _ABSENT | metadata | moved


def _with_cells_set_aside(training: Training, fit: Fit | None) -> tuple[Training, Fit | None]:
    """Take the cells without variance or weight out of the sums and the modes of formats 1 to 3.

    Those do not hold the weights, so a cell is weightless if its scale is null within its variable.
    """
    data, window, sums = training.data, training.window, training.sums
    scales = (data.preparation.scale[cut] ** 2 for cut in data.grid.cuts)
    weightless = np.concatenate([each < NULL_VARIANCE * each.max() for each in scales])
    weightless &= data.preparation.power < NULL_VARIANCE * data.preparation.power.max()
    preparation = data.preparation.setting_aside(weightless)
    if preparation.weightless.any() and preparation.eofs is None:
        first, covariance = window.samples(0, 1), np.zeros((training.cells,) * 2, training.dtype)
        gram = sums.moments().gram(first, first)[0].conj()
        kept = np.ix_(preparation.kept, preparation.kept)
        covariance[kept] = gram.real if training.is_real else gram
        preparation = preparation.with_loadings(covariance)
    shown = {role: each.preparation.shown for role, each in training.grids.items()}
    channels = window.channels_of(shown | {"data": preparation.shown}) > 0
    window = replace(window, features=preparation.features)
    sums = sums.of_channels(window, channels, np.ones(len(channels)))
    grids = dict(training.grids)
    grids["data"] = replace(data, preparation=preparation)
    training = replace(training, sums=sums, grids=grids)
    if fit is None:
        return training, None
    entries = np.tile(preparation.shown, window.delays + 1)
    modes = fit.modes._replace(right=fit.modes.right[entries], left=fit.modes.left[:, entries])
    return training, replace(fit, training=training, modes=modes)
