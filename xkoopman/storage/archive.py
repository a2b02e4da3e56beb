"""Named arrays and metadata in a plain dataset, under a checksum."""

import hashlib
import json
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from xkoopman.arrays import Array
from xkoopman.errors import DataError
from xkoopman.inputs.grid.layout import Attrs
from xkoopman.storage import tagged
from xkoopman.version import __version__

Entry = dict[str, Any]  # part of the metadata: whatever `tagged` can write

FORMAT_VERSION = 5
FORMAT_ATTRIBUTE = "xkoopman_format_version"
_READ_AS_TIMEDELTAS = ("days", "hours", "minutes", "seconds")  # by xarray, but not the singular
_DECODING = "units scale_factor add_offset missing_value valid_min valid_max valid_range _Unsigned"
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")


class Saved(TypedDict):
    """A model's layout in plain types, without the checksums and the text. Pickles hold this."""

    metadata: Entry
    arrays: dict[str, Array]


class Writer:
    """Collects the variables of a file."""

    def __init__(self, reserved: str) -> None:
        self._variables: dict[str, xr.Variable] = {}
        self._coords: list[str] = []
        self._empty: dict[str, Array] = {}
        self._reserved = re.compile(reserved, re.IGNORECASE)
        self._names: dict[tuple[str, Hashable], str] = {}

    def plain_name(self, scope: str, name: Hashable) -> str:
        """A user's name if every container takes it and it is free, and otherwise a stand-in."""
        if (scope, name) not in self._names:
            taken = {each.lower() for each in self._names.values()}
            plain = (
                isinstance(name, str) and _PLAIN_NAME.fullmatch(name) and name.lower() not in taken
            )
            free = plain and not self._reserved.fullmatch(str(name))
            self._names[scope, name] = str(name) if free else f"label_{len(self._names)}"
        return self._names[scope, name]

    def put(
        self,
        name: str,
        dims: Sequence[str],
        values: Array,
        attrs: Attrs,
        *,
        coordinate: bool = False,
    ) -> None:
        """Add an array."""
        if not values.size:
            self._empty[name] = values
        elif np.iscomplexobj(values):
            self.put(f"{name}_real", dims, values.real, attrs)
            self.put(f"{name}_imag", dims, values.imag, attrs)
        else:
            stored = values.astype(np.int8) if values.dtype == bool else values
            self._variables[name] = xr.Variable(tuple(dims), stored, _descriptive(attrs))
            self._coords += [name] * coordinate

    def saved(self, metadata: Entry) -> Saved:
        arrays = {name: variable.values for name, variable in self._variables.items()}
        return Saved(metadata=metadata | {"empty": self._empty}, arrays=arrays)

    def dataset(self, metadata: Entry, attrs: Entry) -> xr.Dataset:
        dataset = xr.Dataset(self._variables).set_coords(self._coords)
        digests = {name: _digest(variable) for name, variable in self._variables.items()}
        shapes = {name: list(variable.shape) for name, variable in self._variables.items()}
        contents = {"empty": self._empty, "variables": list(self._variables), "shapes": shapes}
        metadata = metadata | contents | {"settings": attrs, "digests": digests}
        encoded = {key: tagged.encode(value) for key, value in metadata.items()}
        text = json.dumps(encoded, allow_nan=False)
        about = {"title": "xkoopman model", FORMAT_ATTRIBUTE: FORMAT_VERSION}
        checked = {"xkoopman_metadata": text, "xkoopman_checksum": _checksum(text, [])}
        return dataset.assign_attrs(about, xkoopman_version=__version__, **attrs, **checked)


def loaded(dataset: xr.Dataset, listed_shapes: Callable[[], Entry] = dict) -> xr.Dataset:
    """Read the model's own variables, once their shapes are checked: any size can be declared.

    `listed_shapes` gives the container's own list, for a model whose metadata has none.
    """
    metadata = metadata_of(dataset)
    shapes = metadata.get("shapes") or listed_shapes()
    variables = {name: dataset.variables[name] for name in metadata["variables"]}
    for name, variable in variables.items():
        if list(variable.shape) != list(saved := shapes.get(name, variable.shape)):
            raise ValueError(f"{name} has the shape {variable.shape}, and not {tuple(saved)}")
    return xr.Dataset({name: each.load() for name, each in variables.items()}, attrs=dataset.attrs)


def verified(dataset: xr.Dataset) -> Saved:
    """The contents of a dataset that a `Writer` made, if they match their checksums."""
    metadata, attrs = metadata_of(dataset), dataset.attrs
    checked = (dataset[name].values for name in metadata.get("checked", []))  # format 1
    if _checksum(attrs["xkoopman_metadata"], checked) != attrs["xkoopman_checksum"]:
        raise ValueError("its contents do not match its checksum")
    for name, digest in metadata.get("digests", {}).items():
        if _digest(dataset.variables[name]) != digest:
            raise ValueError(f"{name} does not match its checksum")
    refuse_other_settings(attrs, metadata.get("settings", {}))
    return Saved(metadata=metadata, arrays={str(k): v.values for k, v in dataset.variables.items()})


class Reader:
    """The arrays that a `Writer` was given."""

    def __init__(self, saved: Saved) -> None:
        self._arrays = saved["arrays"] | saved["metadata"]["empty"]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays or f"{name}_real" in self._arrays

    def __getitem__(self, name: str) -> Array:
        if name in self._arrays:
            stored = np.asarray(self._arrays[name])
            return stored.astype(stored.dtype.name)  # in this machine's byte order
        values: Array = self._arrays[f"{name}_real"].astype(complex)
        values.imag = self._arrays[f"{name}_imag"]
        return values


def metadata_of(dataset: xr.Dataset) -> Entry:
    encoded = json.loads(dataset.attrs["xkoopman_metadata"])
    return {key: tagged.decode(value) for key, value in encoded.items()}


def refuse_other_formats(attrs: Attrs, name: str) -> None:
    """Refuse a file that holds no model, or one that this version cannot know."""
    if FORMAT_ATTRIBUTE not in attrs:
        raise DataError(
            f"{name} is not an xkoopman model. Open data with xarray, and models that "
            "Model.to_netcdf or Model.to_zarr wrote with open_model."
        )
    if int(attrs[FORMAT_ATTRIBUTE]) > FORMAT_VERSION:
        raise DataError(
            f"{name} has the newer format version {attrs[FORMAT_ATTRIBUTE]}, and xkoopman "
            f"{__version__} reads up to {FORMAT_VERSION}. Upgrade xkoopman to open it."
        )


def _descriptive(attrs: Attrs) -> dict[str, str]:
    """The attributes that describe a variable, and that no reader would try to decode."""
    texts = {key: attrs.get(key) for key in ("long_name", "standard_name", "units", "axis")}
    if str(texts["units"]) in _READ_AS_TIMEDELTAS:
        texts["units"] = str(texts["units"]).removesuffix("s")
    printable = {key: str(x) for key, x in texts.items() if isinstance(x, str) and x.isprintable()}
    return {key: text for key, text in printable.items() if "since" not in text}


def refuse_other_settings(found: Attrs, settings: Entry) -> None:
    for name, value in settings.items():
        if found.get(name) != value:
            raise ValueError(f"the attribute {name} does not match the model")


def meaning(variable: xr.Variable) -> str:
    """All besides the values that decides which numbers another program reads."""
    fill = variable.attrs.get("_FillValue", np.nan)
    attrs = {key: str(variable.attrs[key]) for key in _DECODING.split() if key in variable.attrs}
    return json.dumps([variable.dims, variable.shape, attrs, None if fill != fill else str(fill)])


def _digest(variable: xr.Variable) -> str:
    if variable.dtype.kind in "fiu":
        return _checksum(meaning(variable), [variable.values])
    return _checksum(meaning(variable) + json.dumps(variable.values.astype(object).tolist()), [])


def _checksum(text: str, arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        values = array.astype("<f8").ravel() + 0.0  # containers may lose the sign of 0 and of NaN
        digest.update(np.where(np.isnan(values), np.inf, values).astype("<f8", copy=False).data)
    return digest.hexdigest()
