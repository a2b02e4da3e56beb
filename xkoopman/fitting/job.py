"""The data, its forcing and the dual's source, made ready for the passes without reading them."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.covariance.stretches import Blocks
from xkoopman.covariance.window import Window
from xkoopman.errors import Advice, DataError, Phrase
from xkoopman.estimation.delays import Extent, delays_to_try, longest_hole, rule_of_thumb
from xkoopman.inputs import dimensions
from xkoopman.inputs.cf.variables import numeric_along
from xkoopman.inputs.forcing import Forcing
from xkoopman.inputs.grid.layout import Grid
from xkoopman.inputs.grid.weights import feature_weights
from xkoopman.inputs.intake import Intake
from xkoopman.inputs.tidying import as_record
from xkoopman.inputs.time.clock import Clock
from xkoopman.inputs.time.seasons import Anomalies, refuse_unresolved, warn_of_lost_bounds
from xkoopman.options import Dims, GramOptions, Input
from xkoopman.preprocessing.eofs import automatic_eofs
from xkoopman.preprocessing.preparation import Scaling
from xkoopman.records.axis import Axis
from xkoopman.records.record import Record, Role

_FEWEST_STEPS = 3

Widths = Mapping[Role, int]  # the number of features in each series


@dataclass(frozen=True)
class Job:
    """All that the labels and the options say about a fit."""

    intakes: dict[Role, Intake]
    scalings: dict[Role, Scaling]
    anomalies: Anomalies
    axis: Axis
    options: GramOptions
    weights: str | None  # "coslat", "areas" or None
    spikes: Array | None = None  # a (member, row, feature) mask; or one feature for whole rows
    copies: int = 1  # the members, if they differ only by measurement noise

    @classmethod
    def of(
        cls, data: Input, dim: Hashable | None, options: GramOptions, over: Dims | None = None
    ) -> "Job":
        finds_members = options.realizations == "auto"
        named = None if finds_members else options.realizations
        data, dim = as_record(
            data, dim, [*dimensions.listed_dims(named), *dimensions.listed_dims(over)]
        )
        dimensions.refuse_reserved(data, "mode")
        members = dimensions.named_dims("realizations", named, data, [dim])
        points = dimensions.named_dims("over", over, data, [dim, *members])
        if finds_members:
            beside_time = {each for x in numeric_along(data, dim).values() for each in x.dims}
            free = (x for x in data.dims if x in beside_time - {dim, *points} and data.sizes[x] > 1)
            members = tuple(each for each in free if dimensions.looks_like_members(data, each))
        intake = Intake.of(data, dim, members, points)
        if intake.length < _FEWEST_STEPS - bool(members):
            delays = 0 if options.delays == "auto" else options.delays
            _refuse_short(intake, _window(options, delays, {"data": 1}))
        clock = Clock.of(intake.stamps)
        axis = clock.axis(intake.stamps)
        anomalies = Anomalies.of(clock, axis, options.deseasonalize, options.detrend)
        refuse_unresolved(clock, options.seasonal)
        if options.seasonal and dim in data.coords:
            warn_of_lost_bounds(clock, intake.stamps, data[dim].variable)
        intakes: dict[Role, Intake] = {"data": intake}
        areas, kind = feature_weights(options.weights, intake.grid, data)
        weights = {"data": areas}
        if options.forcing is not None:
            forcing = Forcing.of(options.forcing, dim, clock, members)
            intakes["forcing"] = forcing.on_rows_of(intake, axis)
            if forcing.intake.is_complex and not intake.is_complex:
                raise DataError(
                    "The forcing is complex, but the data is real. Pass its real and imaginary "
                    "parts as two inputs."
                )
        if options.dual and options.dual.source is not None:
            intakes["source"] = source_intake(intake, options.dual.source, clock)
            with suppress(DataError):  # they are the data's weights, and need not suit another grid
                source = intakes["source"]
                weights["source"] = feature_weights(options.weights, source.grid, source.data)[0]
        scalings = {role: _scaling(intakes[role], weights.get(role), options) for role in intakes}
        if "forcing" in scalings:
            scalings["forcing"] = replace(scalings["forcing"], standardize="feature")
        return cls(intakes, scalings, anomalies, axis, options, kind).with_anomalies(anomalies)

    @property
    def intake(self) -> Intake:
        return self.intakes["data"]

    def with_missing(self, policy: str) -> "Job":
        return replace(self, options=replace(self.options, missing=policy))

    def with_anomalies(self, anomalies: Anomalies) -> "Job":
        axis = replace(self.axis, describe=anomalies or None)
        return replace(self, anomalies=anomalies, axis=axis)

    def records(self) -> dict[Role, Record]:
        """Return each record's values, with NaN for any spikes, and where the weight is NaN."""
        weights = {role: scaling.weights for role, scaling in self.scalings.items()}
        excluded = {role: np.isnan(each) for role, each in weights.items() if each is not None}
        records = {role: intake.record(excluded.get(role)) for role, intake in self.intakes.items()}
        return records | (
            {} if self.spikes is None else {"data": records["data"].without(self.spikes)}
        )

    @property
    def features(self) -> Widths:
        return {role: sum(scaling.sizes) for role, scaling in self.scalings.items()}

    @property
    def members(self) -> int:
        return self.intake.samples // self.axis.length

    @property
    def tries_windows(self) -> bool:
        """Whether the delays are chosen by prediction, which needs the default dual."""
        window = _window(self.options, 0, dict.fromkeys(self.intakes, 1))
        return self.options.delays == "auto" and window.has_plain_dual and not self.fixed_dual

    @property
    def fixed_dual(self) -> bool:
        """Whether the dual's delays were given."""
        return bool(self.options.dual and self.options.dual.delays is not None)

    @property
    def runs(self) -> int:
        return self.members * (1 if self.options.missing == "bridge" else len(self.axis.run_starts))

    @property
    def short_gap(self) -> int:
        return longest_hole(self.intake.samples, self.members)

    def eofs(self, features: Widths, samples: int) -> dict[Role, int | None]:
        """Return how many EOFs each record keeps, or None for the features as they are."""
        counts: dict[Role, int | None] = {}
        for role, width in features.items():
            count = self.options.eofs
            if count == "auto":
                sizes = self.scalings[role].sizes
                count = counts.get("data") or _eofs_by_rule(sizes, width, samples)
            if role == "data":
                counts[role] = count and min(count, width)
            else:
                counts[role] = count if role == "source" and count and count < width else None
        return counts

    def window(self, delays: int, widths: Widths) -> Window:
        """Return the window for series of these `widths`, if it suits the record and the memory."""
        window = replace(_window(self.options, delays, widths), is_complex=self.intake.is_complex)
        window.check_size()
        _refuse_short(self.intake, window)
        return window

    def blocks(self, rows: int, window: Window) -> Blocks:
        """Return the parts of the record that error bars take as independent."""
        return Blocks.choose(self.members // self.copies, rows, window)

    def window_to_sum(self, widths: Widths, extent: Extent) -> Window:
        """Return the window that was asked for, or the longest that the rules would try."""
        if self.options.delays != "auto":
            return self.window(self.options.delays, widths)
        widest = max(widths["data"], widths.get("source", 0)) + widths.get("forcing", 0)
        extent = extent._replace(features=widest)
        delays = delays_to_try(extent)[-1] if self.tries_windows else rule_of_thumb(extent)
        return self.window(delays, widths)

    def largest_rank(self, window: Window) -> int:
        """Return a rank that no read can exceed, whichever cells turn out to be missing."""
        options, widest, samples = self.options, window.features, self.intake.samples
        if options.eofs == "auto":
            widest = max(widest, min(self.features["data"], thresholds.MOST_UNREDUCED_FEATURES))
        if options.delays == "auto":
            extents = (Extent(samples, self.runs, width) for width in range(1, widest + 1))
            return min(max(each.features * (rule_of_thumb(each) + 1) for each in extents), samples)
        most = replace(window, features=widest)
        dual = most.now if window.source_features and options.eofs == "auto" else most.dual
        windows = self.members * (self.axis.length - window.span + 1)
        return min(most.now.size, dual.size, windows)


def source_intake(data: Intake, source: Input, clock: Clock, fitted: Grid | None = None) -> Intake:
    """Return the intake of a dual's source, on the same times and members as the `data`."""
    space = (dim for field in (fitted or data.grid).fields for dim in field.dims)
    taken = [*data.members, *data.points, *space]
    has_dates = clock.kind == "date"
    record, dim = as_record(source, None, taken, data.dim, has_dates, "The dual's source")
    return data.beside(record, dim, clock, fitted)


def _eofs_by_rule(sizes: tuple[int, ...], features: int, samples: int) -> int | None:
    # With too few samples for each feature, the dual would fit the noise even without delays.
    supported = max(samples / thresholds.SAMPLES_PER_DUAL_ENTRY, thresholds.FEWEST_EOFS)
    if features <= min(thresholds.MOST_UNREDUCED_FEATURES, supported):
        return None
    # An index weighs as much as a whole field, so it takes an EOF for itself.
    count = automatic_eofs(samples)
    most = min(thresholds.MOST_EOFS_WITH_INDICES * count, thresholds.MOST_UNREDUCED_FEATURES)
    return min(count + (sizes.count(1) if max(sizes) > 1 else 0), most, int(supported))


def _window(options: GramOptions, delays: int, widths: Widths) -> Window:
    masked, bridges = options.policy == "pairwise", options.missing == "bridge"
    window = Window(
        widths["data"], delays, masked=masked, harmonics=options.seasonal, bridges=bridges
    )
    if (dual := options.dual) is None:
        return window
    dual_delays, width = delays if dual.delays is None else dual.delays, widths.get("source", 0)
    window = replace(window, dual_lag=dual.gap, dual_delays=dual_delays, powers=dual.powers)
    return replace(window, source_features=width, forcings=widths.get("forcing", 0))


def _refuse_short(intake: Intake, window: Window) -> None:
    """Refuse a record that cannot hold two windows."""
    needed = window.span + (np.prod(list(intake.members.values())) < 2)
    if intake.length < needed:
        cure = "Use fewer delays or a longer record." if window.delays else "Use a longer record."
        if intake.length == 1:
            cure = "If each file holds one step, open them together {}."
        raise DataError(
            "The record is too short:",
            "it has 1 time step," if intake.length == 1 else f"it has {intake.length} time steps,",
            Advice("and {delays} needs at least {},", needed, delays=window.delays),
            f"as one window spans {window.span}.",
            Advice(cure, Phrase("with xarray.open_mfdataset", "by naming them all")),
        )


def _scaling(intake: Intake, weights: Array | None, options: GramOptions) -> Scaling:
    standardize = options.standardize
    if standardize == "auto":
        standardize = "variable" if len(intake.grid.fields) > 1 else False
    sizes = tuple(field.size for field in intake.grid.fields)
    return Scaling(options.center, standardize, sizes, weights)
