"""The forced part of a record, at any times that a forcing covers."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xkoopman.arguments import LIMITS
from xkoopman.arrays import Array, spread_over
from xkoopman.errors import Advice, DataError, Phrase
from xkoopman.execution.runner import Runner
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.forcing import Forcing
from xkoopman.preprocessing.series import prepare
from xkoopman.records.bad_values import report
from xkoopman.records.record import Record, Region
from xkoopman.statespace.response import Forced, forced_amplitudes

_FILLING = (
    "first: reindex it to every stamp, and then use "
    'forcing.interpolate_na("time").fillna(forcing.mean("time")), for example'
)


@dataclass(frozen=True)
class Drive:
    """A forcing, run through a fit's model. Its results are NaN where the forcing is not known."""

    fit: Fit
    forcing: Forcing
    causal: bool = False  # whether its start must not depend on later values

    @cached_property
    def _inputs(self) -> Array:
        """The (member, row, input) anomalies. A forcing that members share is held once."""
        training, intake = self.fit.training, self.forcing.intake
        shared = not any(dim in intake.data.dims for dim in intake.members)
        record = (replace(intake, members={}) if shared else intake).record()
        axis = replace(self.forcing.axis, describe=training.anomalies or None)
        self._refuse_fill_values(record)
        values = prepare(record, axis, training.grids["forcing"].preparation, "skip")
        anomalies = np.asarray(values - self.fit.system.input_mean)
        if (season := axis.design().season) is not None:
            # A season that the fit never saw has no climatology, and its results are NaN anyway.
            data = training.data.preparation
            unseen = np.asarray(np.isnan(data.baseline[:, data.active]).all(axis=1))
            anomalies[:, unseen[season]] = 0
        return anomalies

    def _refuse_fill_values(self, record: Record) -> None:
        """Judge it as new data is, but allow a scenario that moves to a far level and stays."""
        intake, fields = self.forcing.intake, self.fit.training.grids["forcing"].grid.fields
        whole = Region(slice(0, record.members), slice(0, record.length))
        read = Runner(False).run(record.read(whole, inspect=True), "reading")
        for at, extremes in read.extremes.items():
            if suspect := extremes.suspect(fields[at].extent):
                is_a_code = re.fullmatch(r"-?9[9.]+|.*e\+\d+|-?inf|-?3276.", f"{suspect.value:.6g}")
                stays = suspect.value in record.arrays[at][:, -1]
                if is_a_code or (suspect.refused and not stays):
                    report(
                        suspect,
                        intake.subject(at),
                        f"{intake.dim}={intake.stamp_text(suspect.place[1])}",
                    )

    @cached_property
    def _amplitudes(self) -> Array:
        """The (member, row, mode) amplitudes. Through a gap, the forcing counts as its mean."""
        rows = self.forcing.axis.padded(LIMITS["steps"])[1]
        inputs = np.nan_to_num(spread_over(self._inputs, rows))
        return np.stack([forced_amplitudes(self.fit.system, x, self.causal)[rows] for x in inputs])

    def _at(self, values: Array, times: Array) -> Array:
        rows = self.forcing.rows_at(times)
        known = ~np.asarray(np.isnan(self._inputs).any(axis=2))[:, rows] & (rows >= 0)
        return np.where(known[..., None], values[:, rows], np.nan)

    def amplitudes(self, times: Array) -> Array:
        """Return the forced part of each mode's amplitude, as (member, *times, mode)."""
        return self._at(self._amplitudes, times)

    def series(self, times: Array, chosen: Array | None = None) -> Array:
        """Return the forced part of x, or of the `chosen` modes, as (member, *times, feature)."""
        system = self.fit.system
        if chosen is None or chosen.all():
            series = self._amplitudes @ system.patterns.T + self._inputs @ system.D.T
        else:
            series = self._amplitudes * chosen @ system.patterns.T
        return self._at(series.real if system.is_real else series, times)

    @property
    def forced(self) -> Forced:
        """The forced part of x, in a form that tasks can take."""
        return Forced(self.series(self.forcing.axis.positions()), self.forcing.axis)

    def require(self, times: Array, needed: str, cure: str) -> None:
        """Refuse a forcing that is not known at all these `times`, which are what is `needed`."""
        self.forcing.refuse_short(times, needed, cure)
        if (unknown := np.isnan(self._at(self._inputs, times)).any(axis=(0, 2))).any():
            raise DataError(
                f"The forcing is NaN or absent at {unknown.sum()} of the time steps of {needed}.",
                Advice("Fill it {}.", Phrase(_FILLING, "first")),
            )
