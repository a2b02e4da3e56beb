"""The data and the dual's source, made ready for the passes without reading them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from xkoopman.errors import DataError, warn
from xkoopman.labels import dimensions, seasons
from xkoopman.labels.anomalies import Anomalies
from xkoopman.labels.clock import Clock
from xkoopman.labels.dimensions import Labelled
from xkoopman.labels.grid import Grid
from xkoopman.labels.intake import Intake
from xkoopman.labels.tidying import tidied
from xkoopman.labels.weights import feature_weights
from xkoopman.numerics import rules
from xkoopman.numerics.arrays import Array
from xkoopman.numerics.preparation import Scaling
from xkoopman.numerics.window import Window
from xkoopman.options import Dims, GramOptions
from xkoopman.streaming.axis import Axis
from xkoopman.streaming.record import Record

_FEWEST_STEPS = 3


@dataclass(frozen=True)
class Job:
    """All that the labels and the options say about a fit."""

    intakes: tuple[Intake, ...]  # the data, then any source
    scalings: tuple[Scaling, ...]
    anomalies: Anomalies
    axis: Axis
    options: GramOptions

    @classmethod
    def of(
        cls, data: Labelled, dim: Hashable | None, options: GramOptions, over: Dims | None = None
    ) -> "Job":
        dimensions.refuse_reserved(data, "mode")
        dim = dimensions.find_time(data, dim)
        members = dimensions.named_dims("realizations", options.realizations, data, [dim])
        points = dimensions.named_dims("over", over, data, [dim, *members])
        data = tidied(data, dim)
        intake = Intake.of(data, dim, members, points)
        _warn_of_members_in_space(intake)
        if intake.length < _FEWEST_STEPS - bool(members):
            delays = 0 if options.delays == "auto" else options.delays
            _refuse_short(intake, _window(options, delays, [1]))
        clock = Clock.of(intake.stamps)
        axis = clock.axis(intake.stamps)
        anomalies = Anomalies.of(clock, axis, options.deseasonalize, options.detrend)
        seasons.refuse_unresolved(clock, options.seasonal)
        intakes, weights = [intake], [feature_weights(options.weights, intake.grid)]
        if options.dual and options.dual.source is not None:
            intakes.append(source_intake(intake, options.dual.source, clock))
            try:
                weights.append(feature_weights(options.weights, intakes[1].grid))
            except DataError:  # they are the data's weights, and need not suit another grid
                weights.append(None)
        scalings = tuple(_scaling(*pair, options) for pair in zip(intakes, weights, strict=True))
        axis = replace(axis, describe=anomalies or None)
        return cls(tuple(intakes), scalings, anomalies, axis, options)

    @property
    def intake(self) -> Intake:
        return self.intakes[0]

    def records(self) -> list[Record]:
        return [
            intake.record(None if scaling.weights is None else np.isnan(scaling.weights))
            for intake, scaling in zip(self.intakes, self.scalings, strict=True)
        ]

    @property
    def features(self) -> list[int]:
        return [sum(scaling.sizes) for scaling in self.scalings]

    @property
    def members(self) -> int:
        return self.intake.rows // self.axis.length

    @property
    def tries_windows(self) -> bool:
        """Whether the delays are chosen by prediction, which needs the default dual."""
        window = _window(self.options, 0, [1] * len(self.intakes))
        return self.options.delays == "auto" and window.has_plain_dual and not self.fixed_dual

    @property
    def fixed_dual(self) -> bool:
        """Whether the dual's delays were given."""
        return bool(self.options.dual and self.options.dual.delays is not None)

    @property
    def runs(self) -> int:
        return self.members * len(self.axis.run_starts)

    def eofs(self, features: int, samples: int) -> int | None:
        """How many EOFs to keep; None to keep the features as they are."""
        if self.options.eofs == "auto":
            wide = features > rules.MOST_UNREDUCED_FEATURES
            return rules.automatic_eofs(samples) if wide else None
        return self.options.eofs and min(self.options.eofs, features)

    def window(self, delays: int, features: list[int]) -> Window:
        """The window for series that have `features`, if it suits the record and the memory."""
        window = _window(self.options, delays, features)
        window.check_size()
        _refuse_short(self.intake, window)
        return window


def source_intake(
    data: Intake, source: Labelled, clock: Clock, fitted: Grid | None = None
) -> Intake:
    dimensions.require_labelled("The dual's source", source)
    source = dimensions.with_time(source, data.dim)
    dim = data.dim if data.dim in source.dims else dimensions.find_time(source, None)
    return data.beside(tidied(source, dim, clock.kind == "date"), dim, clock, fitted)


def _window(options: GramOptions, delays: int, features: list[int]) -> Window:
    """The window for series that have `features`: the data's, then any source's."""
    dual = options.dual
    if dual is None:
        return Window(
            features[0], delays, masked=options.missing == "pairwise", harmonics=options.seasonal
        )
    dual_delays = delays if dual.delays is None else dual.delays
    past = dual.gap, dual_delays, dual.powers, sum(features[1:])
    return Window(features[0], delays, *past, options.missing == "pairwise", options.seasonal)


def _refuse_short(intake: Intake, window: Window) -> None:
    """Refuse a record that cannot hold two windows."""
    needed = window.span + (np.prod(list(intake.members.values())) < 2)
    if intake.length < needed:
        cure = "Use fewer delays or a longer record." if window.delays else "Use a longer record."
        if intake.length == 1:
            cure = "If each file holds one step, open them together with xarray.open_mfdataset."
        raise DataError(
            f"The record is too short: it has {intake.length} time step{'s' * (intake.length != 1)}"
            f", and delays={window.delays} needs at least {needed}, as one window spans "
            f"{window.span}. {cure}"
        )


def _scaling(intake: Intake, weights: Array | None, options: GramOptions) -> Scaling:
    standardize = options.standardize
    if standardize == "auto":
        standardize = "variable" if len(intake.grid.fields) > 1 else False
    sizes = tuple(field.size for field in intake.grid.fields)
    return Scaling(options.center, standardize, sizes, weights)


def _warn_of_members_in_space(intake: Intake) -> None:
    space = {
        dim: size for f in intake.grid.fields for dim, size in zip(f.dims, f.shape, strict=True)
    }
    for dim, size in space.items():
        if size > 1 and dimensions.looks_like_members(intake.data, dim):
            warn(
                f"The dimension {dim!r} is being treated as space. If it holds ensemble members, "
                f"pass realizations={dim!r} to pool them."
            )
