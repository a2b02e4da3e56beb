"""The modes as a person would read them: by falling variance, with their intervals, in words."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.arrays import Array
from xkoopman.estimation.intervals import ErrorBars
from xkoopman.fitting.fit import Fit
from xkoopman.fitting.oscillations import Oscillation, Oscillations, oscillations
from xkoopman.inputs.time.clock import Unit
from xkoopman.results.modes import (
    by_importance,
    chosen,
)
from xkoopman.results.spectra import confidence_intervals

_MOST_ROWS, _MOST_ROWS_WITH_LINES = 8, 16
# Modes with less of the variance are folded into one line: the second if they are not resolved.
_MINOR, _MINOR_IF_UNRESOLVED = 0.005, 0.05
UNRESOLVED, NO_OSCILLATION, IF_ANY = "not resolved", "no oscillation", "if any"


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
    if np.isnan(share):
        return "shared"
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


@dataclass(frozen=True)
class ModeTable:
    """A row for each mode or pair that matters. Without `intervals`, it has no error bars."""

    fit: Fit
    intervals: xr.Dataset | None

    @classmethod
    def of(cls, fit: Fit, wait: bool = False) -> "ModeTable":
        """Return the table with 95% intervals, if they are quick or the caller will `wait`."""
        bounded = not fit.edit and (wait or ErrorBars.are_quick(fit.training.window))
        return cls(fit, confidence_intervals(fit, 0.95)[0] if bounded else None)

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
        return bool(2 * np.pi * frequency > rate * (self.fit.edit is None))

    def _may_oscillate(self, mode: int) -> bool:
        """Return whether a pair lasts a whole cycle, although it may be noise."""
        training, period = self.fit.training, self._spectrum["period"][mode]
        short = period < training.sums.length * training.clock.time_step / 4
        lasting = short and self._spectrum["growth_rate"][mode] * period > -1
        return bool(lasting and not self._is_resolved(mode))

    def _lasts(self, mode: int, cycles: float, surely: bool = False) -> bool:
        """Return whether a mode oscillates, and takes so many `cycles` to decay."""
        rate, period = (self._spectrum[name][mode] for name in ("growth_rate", "period"))
        if surely:  # Without bounds, the rate is taken to be known within a factor of five.
            rate = self._bounds("growth_rate", mode).min(
                initial=rate if self.intervals else -5 * abs(rate)
            )
        return self._oscillates(mode) and bool(rate * period * cycles > -1)

    @cached_property
    def shown(self) -> list[int]:
        """The modes that get a row, by falling variance. A sharp line does, however weak it is."""
        (first, *others), shares = by_importance(self.fit), self.fit.shares
        least = {m: _MINOR if self._is_resolved(m) else _MINOR_IF_UNRESOLVED for m in others}
        major = [first, *(m for m in others if not shares[m] < least[m] * shares.max())]
        major, cycles = major[:_MOST_ROWS], thresholds.CYCLES_OF_A_LINE
        sharp = [m for m in others if m not in major and self._lasts(m, cycles, surely=True)]
        return sorted([*major, *sharp][:_MOST_ROWS_WITH_LINES], key=lambda mode: -shares[mode])

    @property
    def cycle_of_the_memory(self) -> str | None:
        """The period of the strongest lasting cycle, in words, if such cycles set the memory."""
        shares = self.fit.shares
        cycles = [m for m in self.shown if self._lasts(m, 1) or self._may_oscillate(m)]
        if not (cycles and shares[cycles].sum() > thresholds.CYCLES_SET_THE_MEMORY * shares.sum()):
            return None
        period = self.period_unit.factor * self._spectrum["period"][cycles[0]]
        return f"{number(period)} {self.period_unit.name}"

    @property
    def oscillations(self) -> list[int]:
        """The modes that are shown with a period."""
        return [m for m in self.shown if self._oscillates(m) or self._may_oscillate(m)]

    @property
    def doubtful_period(self) -> float | None:
        """In steps, that of a notable pair which lasts, but has no bounds and is near no row."""
        periods = self._spectrum["period"] / self.fit.training.clock.time_step
        for mode in filter(self._may_oscillate, self.shown):
            is_known = any(x.period[1] <= periods[mode] <= x.period[2] for x in self.found.rows)
            if self.fit.shares[mode] > thresholds.NOTABLE_MODE and not (is_known or self.lists_all):
                return float(periods[mode])
        return None

    @cached_property
    def period_unit(self) -> Unit:
        if self.found.rows:
            return self.units_of(self.found.rows)[0]
        if not self.oscillations:
            return self.decay_unit
        period = self._spectrum["period"][self.oscillations[0]]
        return Unit.for_time(period, self.fit.training.clock)

    @cached_property
    def decay_unit(self) -> Unit:
        usual = np.median(np.abs(self._spectrum["decay_time"][self.shown]))
        return Unit.for_time(float(usual), self.fit.training.clock)

    def period(self, mode: int, unit: str = "") -> str:
        """Return what can be said of a mode's period. With a `unit`, it leaves out the brackets."""
        period, factor = self._spectrum["period"][mode], self.period_unit.factor
        ends, suffix = factor * self._bounds("period", mode), f" {unit}" if unit else ""
        if self._oscillates(mode):
            alternates = not self._spectrum["eigenvalue"][mode].imag
            return with_bounds(factor * period, *([] if alternates or unit else ends)) + suffix
        if self._may_oscillate(mode):
            return f"{number(factor * period)}{suffix}, {UNRESOLVED}"
        if np.isinf(period):
            return NO_OSCILLATION
        bounded = ends.size and self._is_resolved(mode)
        return f"over {number(ends[0])}{suffix}, {IF_ANY}" if bounded else UNRESOLVED

    def decay_time(self, mode: int, unit: str = "") -> str:
        """Return the same for its decay time."""
        rate, factor = self._spectrum["growth_rate"][mode], self.decay_unit.factor
        time, suffix = factor * abs(self._spectrum["decay_time"][mode]), f" {unit}" if unit else ""
        ends = self._bounds("growth_rate", mode)
        times = np.empty(0) if unit else factor * self._bounds("decay_time", mode)
        if not self._is_resolved(mode):
            return f"{number(time)}{suffix}, {UNRESOLVED}" if rate < 0 else UNRESOLVED
        if rate < 0:
            return with_bounds(time, *times) + suffix
        if ends.size and ends[0] < 0:
            return f"none; at least {number(-factor / ends[0])}{suffix}"
        training = self.fit.training
        if not ends.size and rate * training.sums.length * training.clock.time_step < 1:
            return "none"  # It would hardly grow within the record.
        return f"grows in {with_bounds(time, *-times[::-1])}{suffix}" if rate else "none"

    @property
    def lists_all(self) -> bool:
        """Whether the printout lists the modes: the user chose them, or they have no bounds."""
        return self.fit.options.rank != "auto" or self.intervals is None

    @property
    def listed(self) -> list[int]:
        """The modes that the printout lists: all that are `shown`, or only the resolved decays."""
        decays = (
            m for m in self.shown if np.isinf(self._spectrum["period"][m]) and self._is_resolved(m)
        )
        return self.shown if self.lists_all else list(decays)

    @property
    def rows(self) -> list[list[str]]:
        """A header, and the rows. The other modes share the last."""
        shares, units = self.fit.shares, (self.period_unit.name, self.decay_unit.name)
        rows = [["mode", f"period ({units[0]})", f"decay time ({units[1]})", "variance"]]
        for mode in self.listed:
            times = self.period(mode), self.decay_time(mode)
            rows.append([_numbers(self.fit, mode), *times, percent(shares[mode])])
        if rest := [mode for mode in by_importance(self.fit) if mode not in self.listed]:
            rows.append(
                [f"{chosen(self.fit, rest).sum()} more", "", "", percent(shares[rest].sum())]
            )
        rows = rows if self.lists_all else [[row[0], *row[2:]] for row in rows]
        return rows if self.listed else []

    @cached_property
    def found(self) -> Oscillations:
        """The record's oscillations, if there are error bars."""
        return Oscillations([], None, None) if self.intervals is None else oscillations(self.fit)

    def units_of(self, rows: list[Oscillation]) -> tuple[Unit, Unit]:
        """Return the units for the periods and the decay times of some oscillations."""
        clock = self.fit.training.clock
        times = rows[0].period[0], np.median([abs(row.decay_time[0]) for row in rows])
        period, decay = (Unit.for_time(float(x * clock.time_step), clock) for x in times)
        return period, decay

    def source(self, row: Oscillation) -> str:
        """Return the fit that an oscillation comes from, in words."""
        if row.fit is self.fit or row.fit.training is self.fit.training:
            return f"mode{'s' * self.fit.training.is_real} {_numbers(row.fit, row.mode)}"
        settings = f"rank {row.fit.rank}, {row.fit.training.window.delays} delays"
        return f"means of {row.step} steps" if row.step > 1 else settings

    @property
    def oscillation_rows(self) -> list[list[str]]:
        """A header, and a row for each oscillation; or nothing."""
        if not (found := self.found.rows):
            return []
        (of_periods, of_decays), clock = self.units_of(found), self.fit.training.clock

        def cell(steps: Array, unit: Unit, text: Callable[..., str]) -> str:
            """A time that is far from the first row's has its own unit."""
            times = steps * clock.time_step
            is_near = times[0] < 0 or 0.1 <= times[0] * unit.factor < 1e4
            own = unit if is_near else Unit.for_time(times[0], clock)
            return text(*times * own.factor) + f" {own.name}" * (own != unit)

        titles = f"period ({of_periods.name})", f"decay time ({of_decays.name})"
        rows = [["oscillation", *titles, "variance", "from"]]
        for at, row in enumerate(found):
            cells = (
                cell(row.period, of_periods, with_bounds),
                cell(row.decay_time, of_decays, _decay),
            )
            rows.append([str(at), *cells, percent(row.share), self.source(row)])
        return rows

    @property
    def units(self) -> dict[str, Unit]:
        return {"period": self.period_unit, "decay_time": self.decay_unit}


def _numbers(fit: Fit, mode: int) -> str:
    return ", ".join(map(str, np.flatnonzero(chosen(fit, mode))))


def _decay(time: float, low: float, high: float) -> str:
    """Return a decay time with its bounds in words. It is negative for a mode that grows."""
    if time > 0:
        return with_bounds(time, low, high)
    return f"grows in {with_bounds(-time, -high, -low)}" if np.isfinite(low) else "none"


def in_units(times: xr.Dataset, units: dict[str, Unit]) -> xr.Dataset:
    """Return a spectrum, or its intervals, in a table's `units`."""
    converted = {k: (times[k] * x.factor).assign_attrs(units=x.name) for k, x in units.items()}
    return times.assign(converted).assign_attrs(time_step=times.time_step * units["period"].factor)
