import math
from dataclasses import replace
from inspect import signature

import pytest

from mmlearn import InputError, PowerModel, System

SYSTEM = System(antennas=16, rf_chains=4, scheduled=2)
PARTS = ("lna_mw", "phase_shifter_mw", "splitter_mw", "adder_mw", "rf_chain_mw", "fixed_mw")


@pytest.mark.parametrize(
    "changes, beams, counts",
    [
        ({}, "random", (16, 64, 16, 4, 4, 1)),
        ({"polarisations": 2}, "strongest", (16, 32, 16, 4, 4, 1)),
        ({"combiner": "two_stage"}, "random", (16, 80, 20, 8, 4, 1)),
        ({}, "subarray", (16, 16, 0, 4, 4, 1)),
        ({"rf_chains": 16}, "subarray", (16, 0, 0, 0, 16, 1)),
    ],
)
def test_each_part_is_counted(changes, beams, counts):
    system, model = replace(SYSTEM, **changes), PowerModel()
    for part, count in zip(PARTS, counts, strict=True):
        dearer = replace(model, **{part: getattr(model, part) + 1000})
        assert dearer.watts(system, beams) - model.watts(system, beams) == pytest.approx(count)


@pytest.mark.parametrize("bits, watts", [(1, 0.16), (3, 0.64), (math.inf, math.inf)])
def test_the_adcs_double_with_each_bit(bits, watts):
    model = PowerModel(bandwidth_hz=1e10, adc_fj_per_step=1000, **dict.fromkeys(PARTS, 0))
    assert model.watts(replace(SYSTEM, bits=bits)) == pytest.approx(watts)


@pytest.mark.parametrize("key", signature(PowerModel).parameters)
def test_a_negative_constant_is_refused(key):
    with pytest.raises(InputError, match=f"power.{key}"):
        PowerModel(**{key: -1})
