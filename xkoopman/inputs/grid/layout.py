"""The variables and the space of a record: what its features are called, and where they lie."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.cf.decoding import PACKING, same_units
from xkoopman.inputs.cf.missing import DECLARATIONS, is_flag
from xkoopman.inputs.dimensions import Labelled
from xkoopman.records.bad_values import Ranges
from xkoopman.records.extremes import Outliers
from xkoopman.records.regions import regular

Attrs = dict[Hashable, Any]
_FREE_TEXT = "name|wkt|spatial_ref|proj4|comment|history|description|GeoTransform"

# These describe stored values, and would misdescribe results.
_STORAGE_ATTRS = (
    *("_FillValue", "missing_value", "actual_range", "unpacked_valid_range", *PACKING),
    *DECLARATIONS,
)


@dataclass(frozen=True)
class Field:
    """One variable, without its time, member and point dimensions."""

    name: Hashable
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    attrs: Attrs
    # What a fit found, by which new data is judged.
    ranges: Ranges | None = None  # the valid ones; empty if they were stale
    outliers: Outliers | None = None  # None if they are kept

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Grid:
    """Features run over the fields in turn, and over each field's cells in C order."""

    fields: tuple[Field, ...]
    coords: xr.Dataset
    is_dataset: bool
    attrs: Attrs
    left_out: dict[Hashable, str]  # variables that are not data, and what they are

    @classmethod
    def of(
        cls,
        data: Labelled,
        variables: Mapping[Hashable, xr.Variable],
        leading: Sequence[Hashable],
        left_out: dict[Hashable, str],
    ) -> "Grid":
        fields = []
        for name, array in variables.items():
            dims = tuple(dim for dim in array.dims if dim not in leading)
            attrs = {key: value for key, value in array.attrs.items() if key not in _STORAGE_ATTRS}
            if not is_flag(array):  # its flags are missing values, which results do not have
                attrs = {
                    k: v for k, v in attrs.items() if k not in ("flag_values", "flag_meanings")
                }
            if "grid_mapping" in array.encoding:  # where decode_coords="all" puts it
                attrs["grid_mapping"] = array.encoding["grid_mapping"]
            fields.append(Field(name, dims, tuple(array.sizes[d] for d in dims), deepcopy(attrs)))
        space = {dim for field in fields for dim in field.dims}
        is_dataset = isinstance(data, xr.Dataset)
        coords = coords_along(data, space).compute().copy(deep=True)
        return cls(
            tuple(fields), coords, is_dataset, deepcopy(data.attrs) if is_dataset else {}, left_out
        )

    @property
    def cuts(self) -> list[slice]:
        """The features of each field."""
        edges = np.cumsum([0, *(field.size for field in self.fields)])
        return [slice(*edges[at : at + 2]) for at in range(len(self.fields))]

    def field_of(self, feature: int) -> Field:
        return next(x for x, cut in zip(self.fields, self.cuts, strict=True) if feature < cut.stop)

    def split(self, values: Array) -> list[Array]:
        """From (..., feature) to (..., *space) for each field."""
        return [
            values[..., cut].reshape((*values.shape[:-1], *field.shape))
            for field, cut in zip(self.fields, self.cuts, strict=True)
        ]

    def label(self, variables: Sequence[xr.Variable], *coords: xr.Dataset) -> Labelled:
        """One variable for each field, in the type of the input."""
        frame = self.coords.copy()
        for more in coords:
            frame = frame.assign_coords(more.coords)
        for variable, field in zip(variables, self.fields, strict=True):
            variable.attrs, variable.data = dict(field.attrs), regular(variable.data)
        if not self.is_dataset:
            return xr.DataArray(variables[0], frame.coords, name=self.fields[0].name)
        named = {field.name: each for field, each in zip(self.fields, variables, strict=True)}
        return xr.Dataset(named, frame.coords, dict(self.attrs))

    def labelled(self, values: Array, dims: Sequence[Hashable], *coords: xr.Dataset) -> Labelled:
        """Label (*dims, feature) values."""
        pairs = zip(self.fields, self.split(values), strict=True)
        return self.label([xr.Variable((*dims, *field.dims), x) for field, x in pairs], *coords)

    def arranging(self, other: "Grid", noun: str = "data") -> "Grid":
        """The grid of `other` data, with its variables and dimensions in this one's order."""
        self._refuse_other(other, noun)
        theirs = {field.name: field for field in other.fields}
        matched = [theirs[own.name] for own in self.fields] if self.is_dataset else other.fields
        pairs = zip(matched, self.fields, strict=True)
        fields = (replace(own, name=their.name, attrs=their.attrs) for their, own in pairs)
        return replace(other, fields=tuple(fields))

    def _mapping(self, field: Field) -> Attrs:
        """The parameters of a field's grid mapping. Free text may differ for the same grid."""
        name = str(field.attrs.get("grid_mapping")).partition(":")[0]
        attrs = self.coords[name].attrs if name in self.coords else {}
        return {
            k: x
            for k, x in attrs.items()
            if k == "grid_mapping_name" or not re.search(_FREE_TEXT, str(k))
        }

    def _refuse_other(self, other: "Grid", noun: str) -> None:
        """Refuse another set of variables, other units or another grid."""
        if other.is_dataset != self.is_dataset:
            kind = "Dataset" if self.is_dataset else "DataArray"
            names = [field.name for field in self.fields]
            raise DataError(f"The model was fitted to a {kind} of {names}. Pass a {kind}.")
        theirs = {field.name: field for field in other.fields}
        if self.is_dataset and set(theirs) != {field.name for field in self.fields}:
            raise DataError(
                f"The {noun} has the variables {list(theirs)}, but the model has "
                f"{[field.name for field in self.fields]}. Select or rename them to match."
            )
        for field in self.fields:
            their = theirs[field.name] if self.is_dataset else other.fields[0]
            _refuse_other_field(field, their, noun)
            own, given = self._mapping(field), other._mapping(their)
            if keys := [
                k for k in own.keys() & given.keys() if not _same_attribute(own[k], given[k])
            ]:
                raise DataError(
                    f"The {noun}'s grid_mapping has the {keys[0]} {given[keys[0]]!r}, but the "
                    f"model's has {own[keys[0]]!r}. Regrid or reorder the {noun} to match."
                )
        if (name := differing_coordinate(self.coords, other.coords)) is not None:
            raise DataError(
                f"The {noun}'s coordinate {name!r} differs from the model's, in its values or "
                f"their order. Reindex or regrid the {noun} to the grid "
                + ("of model.modes." if noun == "data" else "that was fitted.")
            )


def _same_attribute(first: Any, second: Any) -> bool:
    return same_labels(xr.DataArray(np.ravel(first)), xr.DataArray(np.ravel(second)))


def _refuse_other_field(field: Field, other: Field, noun: str) -> None:
    subject = f"The {noun}" if other.name is None else f"The variable {other.name!r}"
    own, theirs = (dict(zip(each.dims, each.shape, strict=True)) for each in (field, other))
    if own != theirs:
        raise DataError(
            f"{subject} has the grid {theirs}, but the model has {own}. Select or regrid the "
            f"{noun} to match."
        )
    units = [str(each.attrs.get("units", "")).strip() for each in (other, field)]
    if all(units) and not same_units(*units):
        raise DataError(
            f"{subject} has the units {units[0]!r}, but the model has {units[1]!r}. Convert the "
            f"{noun}, and set its units attribute to match."
        )


def coords_along(data: Labelled, dims: set[Hashable]) -> xr.Dataset:
    """The coordinates that have no dimensions but `dims`."""
    frame = data.coords.to_dataset()
    return frame.drop_vars([name for name, c in frame.coords.items() if not set(c.dims) <= dims])


def differing_coordinate(first: xr.Dataset, second: xr.Dataset) -> Hashable | None:
    """The name of a coordinate that both have, with other labels. Scalars may differ."""
    shared = (name for name, coord in first.coords.items() if coord.ndim and name in second.coords)
    return next((name for name in shared if not same_labels(first[name], second[name])), None)


def labels_of(coord: xr.DataArray | xr.Variable) -> "Array | pd.Index":
    """The values, or an index where NumPy has no type for them, as for periods or zoned dates."""
    if isinstance(coord.dtype, np.dtype):
        return coord.values
    return pd.Index(coord.data, dtype=coord.dtype)


def same_labels(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Whether two coordinates agree, to single precision if they are real numbers."""
    if dict(first.sizes) != dict(second.sizes):
        return False
    own, other = (
        np.asarray(labels_of(each.variable.transpose(*first.dims))) for each in (first, second)
    )
    kinds = {own.dtype.kind, other.dtype.kind}
    if "f" in kinds and kinds <= set("fiu"):
        size = np.abs(own[np.isfinite(own)]).max(initial=0)
        return bool(np.allclose(own, other, rtol=0, atol=3e-7 * size, equal_nan=True))
    own_index, other_index = (
        pd.Index(x.ravel(), object if x.dtype.kind in "TS" else None, tupleize_cols=False)
        for x in (own, other)
    )
    if own_index.equals(other_index):
        return True
    # Labels of a type that no file can hold are saved as their text.
    return "O" in kinds and list(map(str, own.flat)) == list(map(str, other.flat))
