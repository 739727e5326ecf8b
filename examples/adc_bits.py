"""A scheduler that also gives each RF chain its ADC bits, within a budget of energy."""

import torch

import mmlearn
from baselines import Greedy


def chosen_bits(outputs: mmlearn.Outputs, system: mmlearn.System) -> torch.Tensor:
    """[drops, N]. A scheduler that does not choose them has the system's."""
    return outputs.get("bits", torch.full([system.rf_chains], system.bits))[:, 0]


class ChosenBits(mmlearn.Air):
    def sent(self, sending: mmlearn.Sending, memory: mmlearn.AirMemory) -> mmlearn.Sending:
        return sending.with_bits(chosen_bits(sending.outputs, sending.system))

    expected = sent  # The base station knows its own ADCs.


class ADCPower(mmlearn.Metric):
    name, heading, unit, lower_is_better = "adc_mw", "ADC power", "mW", True

    def in_slot(self, outcome: mmlearn.SlotRecord, memory: dict) -> torch.Tensor:
        steps = (2.0 ** chosen_bits(outcome.outputs, outcome.system)).sum(1)
        return 2 * steps * mmlearn.PowerModel().adc_fj_per_step * outcome.system.bandwidth_hz / 1e12


class BitsByLoad(mmlearn.Scheduler):
    """Greedy's users. Each further bit goes where it removes the most noise for its cost."""

    def schedule(self, drops: mmlearn.Drops, system: mmlearn.System) -> mmlearn.Decision:
        users = Greedy()(drops, system)
        load = drops.of_users("channel", users).abs().square().sum(1)
        # Going from b bits to b + 1 removes a noise of about load / 4^b, and costs 2^b steps.
        steps = 2.0 ** torch.arange(1, 8, device=load.device).expand(*load.shape, -1)
        order = (load[..., None] / steps**3).flatten(1).argsort(descending=True)
        budget = system.rf_chains * (2**system.bits - 2)
        affordable = steps.flatten(1).gather(1, order).cumsum(1) <= budget
        granted = affordable.scatter(1, order, affordable).view_as(steps)
        return mmlearn.Decision(users, bits=1 + granted.sum(-1))


if __name__ == "__main__":
    scenario = mmlearn.Scenario(air=[ChosenBits()], metrics=[ADCPower()])
    print(mmlearn.compare({"greedy": Greedy(), "bits by load": BitsByLoad()}, scenario, drops=200))
