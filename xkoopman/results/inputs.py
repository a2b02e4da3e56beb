"""The data and the dual's source, made ready for the passes without reading them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xkoopman.errors import DataError, warn
from xkoopman.labels import dimensions
from xkoopman.labels.anomalies import Anomalies
from xkoopman.labels.clock import Clock
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.intake import Intake
from xkoopman.labels.weights import feature_weights, with_latitudes
from xkoopman.numerics.preparation import Recipe
from xkoopman.numerics.window import Window
from xkoopman.results.options import GramOptions
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.record import Record

_FEWEST_STEPS = 3


@dataclass(frozen=True)
class Input:
    """The data or the source, with the way it is to be prepared."""

    title: str
    intake: Intake
    recipe: Recipe

    @cached_property
    def record(self) -> Record:
        weights = self.recipe.weights
        excluded = None if weights is None else np.isnan(weights)
        return self.intake.record(excluded if np.any(excluded) else None)

    @property
    def features(self) -> int:
        return sum(self.recipe.sizes)


@dataclass(frozen=True)
class Inputs:
    """All that the labels say about a fit."""

    parts: tuple[Input, ...]  # the data, then any source
    anomalies: Anomalies
    axis: Axis
    options: GramOptions

    @classmethod
    def of(
        cls, data: Labelled, dim: Hashable | None, options: GramOptions, over: Any = None
    ) -> "Inputs":
        dimensions.refuse_reserved(data)
        dim = dimensions.find_time(data, dim)
        members = dimensions.named_dims("realizations", options.realizations, data, [dim])
        points = dimensions.named_dims("over", over, data, [dim, *members])
        if isinstance(options.weights, str) and isinstance(data, xr.Dataset):
            data = with_latitudes(data, dim)
        intake = Intake.of(data, dim, members, points)
        _warn_of_members_in_space(intake)
        if intake.length < _FEWEST_STEPS - bool(members):
            delays = 0 if options.delays == "auto" else options.delays
            refuse_short(intake, window_for(options, delays, [1]))
        clock = Clock.of(intake.stamps)
        axis = clock.axis(intake.stamps)
        anomalies = Anomalies.of(clock, axis, options.deseasonalize, options.detrend)
        parts = [
            Input(
                "The data",
                intake,
                _recipe(intake, options, feature_weights(options.weights, intake.grid)),
            )
        ]
        if options.dual and options.dual.source is not None:
            source = source_intake(intake, options.dual.source)
            try:
                weights = feature_weights(options.weights, source.grid)
            except DataError:  # they are the data's weights, and need not suit another grid
                weights = None
            parts.append(Input("The dual's source", source, _recipe(source, options, weights)))
        return cls(tuple(parts), anomalies, replace(axis, describe=anomalies or None), options)

    @property
    def intake(self) -> Intake:
        return self.parts[0].intake


def source_intake(data: Intake, source: Any) -> Intake:
    dimensions.require_labelled("The dual's source", source)
    source = dimensions.with_time(source, data.dim)
    return data.beside(
        source, data.dim if data.dim in source.dims else dimensions.find_time(source, None)
    )


def window_for(options: GramOptions, delays: int, features: list[int]) -> Window:
    """The window for series that have `features`: the data's, then any source's."""
    dual = options.dual
    if dual is None:
        return Window(features[0], delays)
    dual_delays = delays if dual.delays is None else dual.delays
    return Window(features[0], delays, dual.gap, dual_delays, dual.powers, sum(features[1:]))


def refuse_short(intake: Intake, window: Window) -> None:
    """Refuse a record that cannot hold two windows."""
    needed = window.span + (np.prod(list(intake.members.values())) < 2)
    if intake.length < needed:
        raise DataError(
            f"The record is too short: it has {intake.length} time steps, and delays="
            f"{window.delays} needs at least {needed}, as one window spans {window.span}. Use "
            "fewer delays or a longer record."
        )


def _recipe(intake: Intake, options: GramOptions, weights: Any) -> Recipe:
    standardize = options.standardize
    if standardize == "auto":
        standardize = "variable" if len(intake.grid.fields) > 1 else False
    sizes = tuple(field.size for field in intake.grid.fields)
    return Recipe(options.center, standardize, sizes, weights)


def _warn_of_members_in_space(intake: Intake) -> None:
    space = {
        dim: size for f in intake.grid.fields for dim, size in zip(f.dims, f.shape, strict=True)
    }
    for dim, size in space.items():
        if size > 1 and dimensions.looks_like_members(dim):
            warn(
                f"The dimension {dim!r} is being treated as space. If it holds ensemble members, "
                f"pass realizations={dim!r} to pool them."
            )
