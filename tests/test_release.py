"""A program written against a release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from release import program, program_3ecbe37, program_7b20539
from signals import labelled, months, noisy, red

import xkoopman as xk
from xkoopman.cli.main import main

PROGRAMS = {"43ffe5e": program, "7b20539": program_7b20539, "3ecbe37": program_3ecbe37}
OPENING = "--var --output -o --scheduler --group --engine --drop-duplicates"
FLAGS = {
    "demo": "--plot",
    "fit": f"""{OPENING} --plot --delays --rank --eofs --method --standardize --missing --seasonal
        --gap --dual-delays --powers --dim --weights --realizations --whiten --no-whiten --center
        --no-center --deseasonalize --no-deseasonalize --detrend --no-detrend --progress
        --no-progress --detrend-degree --forcing""",
    "forecast": f"{OPENING} --steps --members --seed --forcing",
}

# Pinned numbers that were wrong, and why. The tests of forecasts check what took their place.
CORRECTED = {
    "through a gap": "it dropped the values after the last complete window",
    "spread through a gap": "it was that of a forecast without those values",
}
# These were NaN wherever a window was incomplete, and now start from Kalman's filter there.
FILLED = ("hindcast", "hindcast members")
# These were symmetric in the frequency, which is wrong near zero. They keep their standard error.
BY_SQUARES = ("frequency", "period")


def pinned(release, part):
    whole = json.loads((Path(__file__).parent / "release" / f"{release}.json").read_text())
    return {key.split("/")[1]: each for key, each in whole.items() if key.startswith(f"{part}/")}


@pytest.mark.parametrize("release", PROGRAMS)
def test_every_released_name_takes_its_released_arguments(release):
    now = program.interface()
    for name, parameters in pinned(release, "interface").items():
        # An argument that was required may gain a default.
        required = {each[0]: each[2] for each in parameters if "empty" in each[2]}
        own = [[key, kind, required.get(key, usual)] for key, kind, usual in now[name]]
        in_order = [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert own[: len(in_order)] == in_order, name
        assert all(each in own for each in parameters), name
        assert not any("empty" in each[2] for each in own if each not in parameters), name
    assert issubclass(xk.DataError, ValueError)
    assert issubclass(xk.KoopmanWarning, UserWarning)


@pytest.mark.parametrize("command", FLAGS)
def test_every_released_flag_is_there(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize(
    ("release", "fit"), [(release, fit) for release, each in PROGRAMS.items() for fit in each.FITS]
)
def test_explicit_arguments_keep_their_numbers(release, fit):
    now = PROGRAMS[release].results(fit)
    for call, variables in pinned(release, fit).items():
        for name, (dims, values) in variables.items():
            assert now[call][name][0] == dims
            found, expected = (np.array(each, float) for each in (now[call][name][1], values))
            if call in CORRECTED:
                assert (np.isnan(found) == np.isnan(expected)).all(), CORRECTED[call]
                continue
            if name == "period_bounds":  # Only some ends were pinned, so no width is known.
                np.testing.assert_allclose(1 / found, 1 / expected, atol=0.05)
                continue
            if call == "intervals" and name in BY_SQUARES:
                power = 2 if name == "frequency" else -2
                found, expected = (np.diff(x.reshape(-1, 2) ** power) for x in (found, expected))
            expected = np.where(np.isnan(expected) & (call in FILLED), found, expected)
            np.testing.assert_allclose(found, expected, 1e-7, 1e-9, err_msg=f"{call} {name}")


def test_simulated_bounds_keep_the_draws_of_3ecbe37():
    model = xk.fit(labelled(noisy(red(200, 0.9, seed=1), 0.5), months(200)), delays=3, rank=1)
    assert model.intervals().method == "simulation"
    np.testing.assert_allclose(model.intervals().decay_time[0], [4.38935999, np.inf])
    np.testing.assert_allclose(model.memory().e_folding_time_bounds, [3.09605021, 40.99361685])
