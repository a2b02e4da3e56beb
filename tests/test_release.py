"""A program written against a release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from release import program

import xkoopman as xk
from xkoopman.cli.main import main

PINNED = json.loads((Path(__file__).parent / "release" / "43ffe5e.json").read_text())
FLAGS = """--var --output -o --plot --scheduler --delays --rank --eofs --method --standardize
--missing --gap --dual-delays --powers --dim --weights --realizations --whiten --no-whiten --center
--no-center --deseasonalize --no-deseasonalize --detrend --no-detrend --progress --no-progress"""


def pinned(part):
    return {key.split("/")[1]: each for key, each in PINNED.items() if key.startswith(f"{part}/")}


def test_every_released_name_takes_its_released_arguments():
    now = program.interface()
    for name, parameters in pinned("interface").items():
        in_order = [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(in_order)] == in_order, name
        assert all(each in now[name] for each in parameters), name
        assert not any("empty" in each[2] for each in now[name] if each not in parameters), name
    assert issubclass(xk.DataError, ValueError)
    assert issubclass(xk.KoopmanWarning, UserWarning)


def test_every_released_flag_is_there(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert set(FLAGS.split()) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize("fit", program.FITS)
def test_explicit_arguments_keep_their_numbers(fit):
    now = program.results(fit)
    for call, variables in pinned(fit).items():
        for name, (dims, values) in variables.items():
            assert now[call][name][0] == dims
            found, expected = (np.array(each, float) for each in (now[call][name][1], values))
            np.testing.assert_allclose(found, expected, 1e-7, 1e-9, err_msg=f"{call} {name}")
