"""The public calls as editors, type checkers, doctest and pickle see them."""

import doctest
import inspect
import pickle
import pickletools
import re
import typing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from signals import field

import xkoopman as xk
from xkoopman.accessor import KoopmanAccessor
from xkoopman.plots import Plots

PUBLIC = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner in (xk, xk.datasets, KoopmanAccessor, xk.Gram, xk.Model, xk.Skill, Plots)
    for name in getattr(owner, "__all__", vars(owner))
    if not name.startswith("_") and not inspect.ismodule(getattr(owner, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_type_hints_resolve(name):
    member = getattr(PUBLIC[name], "fget", PUBLIC[name])
    assert "return" in typing.get_type_hints(member) or inspect.isclass(member)


def test_fit_is_the_accessors_fit():
    assert typing.get_type_hints(xk.fit)["return"] is xk.Model
    data = field()
    function, method = (inspect.signature(each).parameters for each in (xk.fit, data.koopman.fit))
    assert list(function.values())[1:] == list(method.values())
    fits = xk.fit(data, delays=2, rank=4), data.koopman.fit(delays=2, rank=4)
    xr.testing.assert_identical(*(each.spectrum for each in fits))


@pytest.mark.parametrize(
    "name", [k for k, v in PUBLIC.items() if inspect.isfunction(v) or ">>>" in v.__doc__]
)
def test_a_docstrings_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"xk": xk, "xr": xr, "np": np}
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), names, name, None, 0
    )
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("part", ["model", "gram"])
def test_a_pickle_names_no_module_of_the_package(part):
    data = field()
    model = data.koopman.fit(delays=2, rank=4, eofs=5, detrend=True, seasonal=1)
    pickled = pickle.dumps(model if part == "model" else model.gram)
    words = {text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)}
    assert {word for word in words if "xkoopman" in word} == {"xkoopman"}
    back = pickle.loads(pickled) if part == "model" else pickle.loads(pickled).solve(4)
    xr.testing.assert_allclose(back.forecast(data, 3), model.forecast(data, 3), rtol=1e-12)


def test_an_error_keeps_its_advice_through_a_pickle():
    with pytest.raises(xk.DataError, match="rank=999 is more") as caught:
        field().koopman.fit(rank=999)
    assert pickle.loads(pickle.dumps(caught.value)).for_shell().startswith("--rank 999 is more")


@pytest.mark.parametrize("seasonal", [0, 1])
def test_the_modes_are_the_single_source_of_forecasts(seasonal):
    data = field(1200)
    model = data.koopman.fit(delays=2, rank=4, eofs=5, seasonal=seasonal)
    modes = model._fit.modes
    damped = xk.Model(replace(model._fit, modes=modes._replace(eigenvalues=modes.eigenvalues / 2)))
    own, other = (abs(each.forecast(data, 8)[-1] - 15).mean() for each in (model, damped))
    assert other < 0.2 * own


def test_the_names_in_the_reference_exist():
    table = (Path(__file__).parents[1] / "docs" / "reference.md").read_text().split("| --- |")[1]
    names = set(re.findall(r"`((?:\w+\.)*\w+)`", table.split("\n\n")[0]))
    assert len(names) > 50
    assert not {name.split(".")[-1] for name in names} - {
        "datasets",
        *(x.split(".")[-1] for x in PUBLIC),
    }
