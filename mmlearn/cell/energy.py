"""The power that the receiver's front end draws. docs/model.md has the defaults' sources."""

import math
from dataclasses import dataclass, fields

from mmlearn.cell.metrics.rates import EnergyEfficiency
from mmlearn.core.errors import require_number
from mmlearn.core.system import System


@dataclass(frozen=True, kw_only=True)
class PowerModel:
    """M LNAs, the analog combiner, and N RF chains with two ADCs each.

    bandwidth_hz: None takes the system's.
    rf_chain_mw: a chain's mixer, local oscillator, filter and baseband amplifier.
    splitter_mw, adder_mw: one for each input of a stage that feeds several chains, and one for
        each output that sums several inputs.
    adc_fj_per_step: an ADC draws this x `bandwidth_hz` x 2^bits.
    fixed_mw: whatever else is to be counted, such as the baseband.
    """

    bandwidth_hz: float | None = None
    lna_mw: float = 136
    phase_shifter_mw: float = 42
    splitter_mw: float = 19.5
    adder_mw: float = 19.5
    rf_chain_mw: float = 45
    adc_fj_per_step: float = 65
    fixed_mw: float = 0

    def __post_init__(self) -> None:
        for key in fields(PowerModel)[1:]:
            require_number(f"power.{key.name}", getattr(self, key.name), 0, 1e15)
        if self.bandwidth_hz is not None:
            require_number("power.bandwidth_hz", self.bandwidth_hz, 1, 1e15)
        require_number("power.adc_fj_per_step", self.adc_fj_per_step, 1e-6, 1e15)

    def watts(self, system: System, beams: str = "random") -> float:
        """The total for this choice of `beams`. It is infinite for infinite bits."""
        chains = system.rf_chains
        if beams.startswith("subarray"):
            combiner = chains * self._stage_mw(system.antennas // chains, 1)
        else:
            combiner = self._stage_mw(system.antennas, chains, system.polarisations)
        if system.combiner == "two_stage":
            combiner += self._stage_mw(chains, chains)
        analog = system.antennas * self.lna_mw + combiner + chains * self.rf_chain_mw
        steps = 2.0**system.bits if system.bits < 1000 else math.inf
        adc = 1e-15 * self.adc_fj_per_step * self._bandwidth_in(system) * steps
        return 1e-3 * (analog + self.fixed_mw) + 2 * chains * adc

    def efficiency_metrics(self, system: System, beams: str) -> list[EnergyEfficiency]:
        """The energy efficiency, unless there is no quantiser, and so no finite power."""
        watts = self.watts(system, beams)
        return [EnergyEfficiency(self._bandwidth_in(system), watts)] if 0 < watts < math.inf else []

    def _bandwidth_in(self, system: System) -> float:
        return system.bandwidth_hz if self.bandwidth_hz is None else self.bandwidth_hz

    def _stage_mw(self, inputs: int, outputs: int, polarisations: int = 1) -> float:
        """A network in which each output sums all the inputs of one polarisation."""
        summed = inputs // polarisations
        splitters = inputs * self.splitter_mw if outputs > 1 else 0
        each_output = summed * self.phase_shifter_mw + self.adder_mw if summed > 1 else 0
        return splitters + outputs * each_output
