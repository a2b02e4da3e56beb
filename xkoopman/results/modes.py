"""The modes and the EOFs on the grid: their patterns, phases and pairs, and their importance."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from xkoopman import thresholds
from xkoopman.arguments import listed
from xkoopman.arrays import Array, adjoint, column_squares, diagonal, inverse_root
from xkoopman.errors import Advice, DataError, warn
from xkoopman.fitting.fit import Fit
from xkoopman.fitting.training import FittedGrid
from xkoopman.inputs.dimensions import Labelled
from xkoopman.options import Input
from xkoopman.results.new_data import NewData
from xkoopman.results.rendering import leaving_room


def upright_phases(data: FittedGrid, patterns: Iterable[Array]) -> Array:
    """Return the phases that make each pattern's largest entry real and positive.

    Variables are compared in their own standard deviations, so their units play no part. Nor do
    the cells that were set aside.
    """
    active, unit = data.preparation.active, 1.0 * data.preparation.active
    for cut in data.grid.cuts if len(data.grid.fields) > 1 else ():
        variances = data.preparation.variance[cut][active[cut]]
        unit[cut] *= inverse_root(np.array(variances.sum() / max(len(variances), 1)), 0)
    largest = [each[np.nanargmax(np.abs(each) * unit)] for each in patterns]
    return np.asarray(np.exp(-1j * np.angle(largest)))


def _patterns(fit: Fit) -> Iterable[Array]:
    fit.require_modes()
    first_samples = fit.modes.right[: fit.training.window.features].T
    return map(fit.training.data.preparation.patterns, first_samples)


def phases(fit: Fit) -> Array:
    """Return the factor on each mode that users see. Its amplitude is divided by the same."""
    return upright_phases(fit.training.data, _patterns(fit))


def mode_coords(fit: Fit) -> xr.Dataset:
    return xr.Dataset(coords={"mode": range(fit.rank)})


def labelled_modes(fit: Fit) -> Labelled:
    """Return the patterns on (mode, ...space), in the data's type and units."""
    grid, patterns = fit.training.data.grid, np.stack(list(_patterns(fit)))
    patterns *= upright_phases(fit.training.data, patterns)[:, None]
    return grid.labelled(patterns, ["mode"], mode_coords(fit))


def _sizes(fit: Fit) -> Array:
    """Return the factors that give each mode's pattern the variance that its share stands for.

    Modes are not orthogonal, so their own sizes can far exceed the data's. A pair that swings by
    ±A has the variance A² / 2.
    """
    training, own = fit.training, column_squares(fit.modes.right[: fit.training.window.features])
    is_pair = training.has_pairs & (fit.modes.eigenvalues.imag != 0)
    total = np.trace(fit.statistics.covariance).real / training.data.captured
    return np.asarray(np.sqrt((1 + is_pair) * fit.shares * total) * inverse_root(own, 0))


def sized_patterns(fit: Fit, within: Fit | None = None) -> Labelled:
    """Return the modes with their whole swing, at the share of the variance that they hold.

    The `fit` may be one of the prepared series of another, `within` whose grid they are given.
    """
    patterns, data = np.stack(list(_patterns(fit))), (within or fit).training.data
    patterns = data.preparation.patterns(patterns) if within else patterns
    patterns *= (upright_phases(data, patterns) * _sizes(fit))[:, None]
    return data.grid.labelled(patterns, ["mode"], mode_coords(fit))


def patterns_to_draw(fit: Fit) -> Labelled:
    """Return the modes or, for a single index, their course along the delays."""
    grid, clock = fit.training.data.grid, fit.training.clock
    if grid.cuts[-1].stop > 1 or not fit.training.window.delays:
        return sized_patterns(fit)
    right = fit.modes.right * phases(fit) * _sizes(fit)
    values = fit.training.data.preparation.patterns(right.T[..., None])[..., 0]
    delay = ("delay", np.arange(values.shape[1]) * clock.time_step, {"units": clock.units})
    field = grid.fields[0]
    return xr.DataArray(values, {"delay": delay}, ("mode", "delay"), field.name, field.attrs)


def chosen(fit: Fit, modes: int | Sequence[int] | None) -> Array:
    """Return a mask of `modes` and, for real data, of their conjugates."""
    eigenvalues, rank = fit.modes.eigenvalues, fit.rank
    if modes is None:
        return np.ones(rank, bool)
    numbers = listed(modes)
    if len(numbers) == rank and all(isinstance(each, bool) for each in numbers):
        numbers = np.flatnonzero(numbers).tolist()
    if not all(type(each) is int and 0 <= each < rank for each in numbers):
        raise DataError(f"modes must be mode numbers from 0 to {rank - 1}; got {modes!r}.")
    mask = np.isin(np.arange(rank), numbers)
    if fit.training.is_real:
        for eigenvalue in eigenvalues[mask & (eigenvalues.imag != 0)]:
            mask[np.abs(eigenvalues - eigenvalue.conjugate()).argmin()] = True
    return mask


def _part_of_the_variance(fit: Fit, mask: Array) -> tuple[float, int]:
    """Return the variance of some modes' part over the record's, and the mode that opposes it."""
    if mask.all():
        return 1.0, 0
    patterns = fit.modes.right[: fit.training.window.features]
    amplitudes = fit.statistics.amplitude_covariance
    # These are the covariances of each mode's part with the chosen part, summed over the features.
    shared = (amplitudes * (adjoint(patterns) @ patterns).conj())[:, mask].sum(axis=1).real
    ratio = (
        shared[mask].sum() / np.trace(fit.statistics.covariance).real * fit.training.data.captured
    )
    return float(ratio), int(np.where(mask, np.inf, shared).argmin())


def warn_of_cancelling(fit: Fit, mask: Array) -> None:
    """Warn if the part of some modes varies more than the record, as others cancel it."""
    ratio, cancelling = _part_of_the_variance(fit, mask)
    if ratio > thresholds.CANCELLING_PART:
        warn(
            f"The part of modes {np.flatnonzero(mask).tolist()} has {ratio:.1f} times the record's "
            f"variance, as other modes cancel it, mode {cancelling} above all. So it means little "
            "on its own. Select those too, or fit with a lower rank."
        )


def distinct_modes(fit: Fit, modes: int | Sequence[int] | None = None) -> list[int]:
    """Return the numbers of `modes`, with one for each conjugate pair of real data."""
    repeated = fit.training.has_pairs & (fit.modes.eigenvalues.imag < 0)
    return list(np.flatnonzero(chosen(fit, modes) & ~repeated).tolist())


def by_importance(fit: Fit) -> list[int]:
    """Return the distinct modes, by falling share of the variance."""
    shares = fit.shares
    return sorted(distinct_modes(fit), key=lambda mode: -shares[mode])


def component_variances(fit: Fit) -> Array:
    """Return the mean square of each component. Older files hold it only for the windows."""
    data = fit.training.data
    if data.preparation.eofs is None:
        raise DataError(
            "The model has no EOFs, as its features were fitted as they are.",
            Advice(
                "Fit it with {eofs} or so to reduce them.", eofs=min(data.preparation.features, 10)
            ),
        )
    if data.eof_variances:
        return np.array(data.eof_variances)
    return diagonal(fit.statistics.whole)


def eof_coords(fit: Fit) -> xr.Dataset:
    variances = component_variances(fit)
    fractions = variances / variances.sum() * fit.training.data.captured
    attrs = {"long_name": "fraction of variance", "units": "1"}
    coords = {"eof": np.arange(len(fractions)), "variance_fraction": ("eof", fractions, attrs)}
    return xr.Dataset(coords=coords)


def eofs(fit: Fit) -> Labelled:
    data, deviations = fit.training.data, np.sqrt(component_variances(fit))
    patterns = data.preparation.patterns(np.diag(deviations))
    grid = leaving_room(data.grid, "eof", "variance_fraction")
    return grid.labelled(patterns, ["eof"], eof_coords(fit))


def principal_components(fit: Fit, given: Input) -> xr.DataArray:
    deviations, data = np.sqrt(component_variances(fit)), NewData(fit, *fit.training.take(given))
    names = "principal_component", "principal component"
    return data.as_series(data.components() / deviations, eof_coords(fit), *names)
