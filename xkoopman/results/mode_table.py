"""The modes as a person would read them: by falling variance, with their intervals, in words."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.fitting.fit import Fit
from xkoopman.inputs.time import calendars
from xkoopman.inputs.time.clock import Clock
from xkoopman.results.modes import (
    by_importance,
    chosen,
    variance_shares,
)

_MOST_ROWS = 8
# Modes with less of the variance are folded into one line: the second if they are not resolved.
_MINOR, _MINOR_IF_UNRESOLVED = 0.005, 0.05
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 31_556_952}
# A time gets the next larger unit from here on, and a step of a year the smaller below one half.
_LARGER = {"second": (120, "minute"), "minute": (120, "hour"), "hour": (23, "day")}
_LARGER |= {"day": (730, "year"), "month": (120, "year")}
UNRESOLVED = "not resolved"


class Unit(NamedTuple):
    """A unit to show times in, and how many of it the model's own unit is."""

    name: str
    factor: float

    @classmethod
    def for_time(cls, time: float, clock: Clock) -> "Unit":
        name, factor = clock.unit, 1.0
        if name == "year" and time < 0.5 and clock.time_step < 1:
            return cls("months", 12)
        while name in _LARGER and np.isfinite(time) and time * factor >= _LARGER[name][0]:
            larger = _LARGER[name][1]
            days = (clock.calendar and calendars.year_length(clock.calendar)) or _SECONDS["year"]
            longer = days if larger == "year" else _SECONDS[larger]
            name, factor = larger, factor * (1 / 12 if name == "month" else _SECONDS[name] / longer)
        return cls(clock.units if name == clock.unit else f"{name}s", factor)


def number(value: float, digits: int = 3) -> str:
    """Return a value as text, with at least so many significant digits."""
    whole = 10 ** (digits - 1) - 0.5 <= abs(value) < 1e6
    return f"{value:.0f}" if whole else f"{value:#.{digits}g}"


def with_bounds(*values: float) -> str:
    """Return a value and any two bounds as text, in enough digits to tell them apart."""
    finite = [each for each in values if np.isfinite(each)]
    enough = (n for n in range(3, 8) if len({number(x, n) for x in finite}) == len(set(finite)))
    digits = next(enough, 7)
    value, *bounds = (number(each, digits) if each else "0" for each in values)
    return f"{value} [{', '.join(bounds)}]" if bounds else value


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


@dataclass(frozen=True)
class ModeTable:
    """A row for each mode or pair that matters. Without `intervals`, it has no error bars."""

    fit: Fit
    intervals: xr.Dataset | None

    @cached_property
    def _spectrum(self) -> dict[Hashable, Array]:
        return {name: each.values for name, each in self.fit.spectrum().items()}

    def _bounds(self, name: str, mode: int) -> Array:
        known = self.intervals
        return np.empty(0) if known is None else np.asarray(known[name].values[mode])

    @cached_property
    def _is_noise(self) -> bool:
        solver = None if self.intervals is None else self.fit.estimate.solver
        return solver is not None and not solver.stands_above_noise()[0]

    def _is_resolved(self, mode: int) -> bool:
        return bool(np.isfinite(self._bounds("growth_rate", mode)).all()) and not self._is_noise

    def _oscillates(self, mode: int) -> bool:
        if (ends := self._bounds("frequency", mode)).size:
            return bool(ends.prod() > 0) and not self._is_noise
        # Without intervals, it must turn faster than it decays, which makes a spectral peak.
        frequency, rate = (abs(self._spectrum[name][mode]) for name in ("frequency", "growth_rate"))
        return bool(2 * np.pi * frequency > rate)

    def _may_oscillate(self, mode: int) -> bool:
        """Return whether a pair lasts a whole cycle, although it may be noise."""
        training, period = self.fit.training, self._spectrum["period"][mode]
        short = period < training.sums.length * training.clock.time_step / 4
        lasting = short and self._spectrum["growth_rate"][mode] * period > -1
        return bool(lasting and not self._is_resolved(mode))

    @cached_property
    def shown(self) -> list[int]:
        """The modes that get a row, by falling variance."""
        (first, *others), shares = by_importance(self.fit), variance_shares(self.fit)
        least = {m: _MINOR if self._is_resolved(m) else _MINOR_IF_UNRESOLVED for m in others}
        return [first, *(m for m in others if shares[m] >= least[m] * shares.max())][:_MOST_ROWS]

    @property
    def oscillations(self) -> list[int]:
        """The modes that are shown with a period."""
        return [m for m in self.shown if self._oscillates(m) or self._may_oscillate(m)]

    @cached_property
    def period_unit(self) -> Unit:
        if not self.oscillations:
            return self.decay_unit
        period = self._spectrum["period"][self.oscillations[0]]
        return Unit.for_time(period, self.fit.training.clock)

    @cached_property
    def decay_unit(self) -> Unit:
        usual = np.median(np.abs(self._spectrum["decay_time"][self.shown]))
        return Unit.for_time(float(usual), self.fit.training.clock)

    def _period(self, mode: int) -> str:
        period, factor = self._spectrum["period"][mode], self.period_unit.factor
        if self._oscillates(mode):
            alternates = not self._spectrum["eigenvalue"][mode].imag
            ends = np.empty(0) if alternates else self._bounds("period", mode)
            return with_bounds(*factor * np.r_[period, ends])
        if self._may_oscillate(mode):
            return f"{number(factor * period)}, {UNRESOLVED}"
        return "no oscillation" if np.isinf(period) or self._is_resolved(mode) else UNRESOLVED

    def _decay_time(self, mode: int) -> str:
        rate, factor = self._spectrum["growth_rate"][mode], self.decay_unit.factor
        time = factor * abs(self._spectrum["decay_time"][mode])
        ends = self._bounds("growth_rate", mode)
        if not self._is_resolved(mode):
            return f"{number(time)}, {UNRESOLVED}" if rate < 0 else UNRESOLVED
        if rate < 0:
            return with_bounds(time, *factor * self._bounds("decay_time", mode))
        if ends.size and ends[0] < 0:
            return f"none; at least {number(-factor / ends[0])}"
        training = self.fit.training
        if not ends.size and rate * training.sums.length * training.clock.time_step < 1:
            return "none"  # It would hardly grow within the record.
        if not rate:
            return "none"
        return "grows in " + with_bounds(time, *-factor * self._bounds("decay_time", mode)[::-1])

    @property
    def rows(self) -> list[list[str]]:
        """A header, and the rows. The minor modes share the last."""
        shares = variance_shares(self.fit)
        units = self.period_unit.name, self.decay_unit.name
        rows = [["mode", f"period ({units[0]})", f"decay time ({units[1]})", "variance"]]
        for mode in self.shown:
            numbers = ", ".join(map(str, np.flatnonzero(chosen(self.fit, mode))))
            times = self._period(mode), self._decay_time(mode)
            rows.append([numbers, *times, percent(shares[mode])])
        if rest := [mode for mode in by_importance(self.fit) if mode not in self.shown]:
            more = chosen(self.fit, rest).sum()
            rows.append([f"{more} more", "", "", percent(shares[rest].sum())])
        return rows

    def in_units(self, times: xr.Dataset) -> xr.Dataset:
        """Return the shown modes of a spectrum, or of its intervals, in this table's units."""
        shown = times.isel(mode=self.shown)
        for name, unit in (("period", self.period_unit), ("decay_time", self.decay_unit)):
            shown[name] = (shown[name] * unit.factor).assign_attrs(units=unit.name)
        step = self.fit.training.clock.time_step * self.period_unit.factor
        return shown.assign_attrs(time_step=step)
