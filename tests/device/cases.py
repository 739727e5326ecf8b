"""Short runs on the second device. test_second_device.py runs these in processes of their own."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning import Trainer

import mmlearn
from baselines import Greedy, Swap
from mmlearn.cli import evaluate
from mmlearn.cli.launch import job_of
from mmlearn.core.fields import Deferred
from mmlearn.evaluation.entrant import Entrant
from mmlearn.phy import bussgang_rates, user_rates
from mmlearn.policy.networks import PointerNetwork
from mmlearn.training import fitting
from tests.device.second_device import DEVICE, NAME, switched_on, with_lightning
from tests.helpers import ROOT, SMALL, SMALL_OVERRIDES, gaussian, small_source
from tests.training.commands import train

# Each operation is slow on this device, whatever its size, and each pick takes many.
FEW_PICKS = "system.scheduled=2"
OVER_TIME = "slots=4 settling_slots=0 channel.speed_kmh=30"
HEARD = f"{OVER_TIME} beams=follow csi=pilots csi.period=4 csi.delay=1 link=robust"
AIR = f"{HEARD} transmit=open_loop air=[blockage] air.blockage.share=0.4"
PACKETS = "traffic=packets traffic.per_second=8000 traffic.budget_ms=0.25"
OF_QUEUES = {"max_weight", "mlwdf", "exp_rule", "earliest_deadline"}
OF_A_CELL = {
    "held",
    "index_tuned",
    "proportional_fair",
    "proportional_fair_tuned",
    "round_robin",
    "priority",
}


def options(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


def setting_for(scheduler):
    if scheduler in OF_QUEUES:
        return f"{OVER_TIME} {PACKETS}"
    if scheduler == "search":
        return "scheduler.restarts=2"
    return OVER_TIME if scheduler in OF_A_CELL else "system.subcarriers=2" * ("band" in scheduler)


# Only these search their grids. Between them they have lists, real numbers and a link's settings.
TUNED = [
    "scheduler=greedy_tuned",
    f"scheduler=index_tuned {HEARD} csi.tracker=last link.step_db=0.3",
]
COMPARISONS = [
    *TUNED,
    *(f"scheduler={name} {setting_for(name)}" for name in options("scheduler") if name != "all"),
    *(f"scheduler=greedy beams={name}" for name in options("beams")),
    *(f"scheduler=greedy scoring={name}" for name in options("scoring")),
    *(f"scheduler=pointer csi={name}" for name in ("aoa", "cqi", "noisy")),
    *(f"scheduler=greedy channel={name}" for name in ("aligned", "clustered", "rayleigh")),
    "scheduler=swap receiver=mmse combiner=two_stage",
    f"scheduler=greedy {OVER_TIME} csi=sounded csi.period=1 fairness=proportional link=mcs",
    f"scheduler=pointer {OVER_TIME} csi=sounded csi.period=4 beams=follow link=mcs",
    f"scheduler=pointer {HEARD} {PACKETS}",
    f"scheduler=mlwdf {OVER_TIME} {PACKETS} system.subcarriers=2 csi=pilots link=robust",
    f"scheduler=mlwdf {HEARD} traffic=mixed traffic.classes.video.per_second=8000 "
    "traffic.classes.video.budget_ms=0.25",
    f"scheduler=mlwdf {OVER_TIME} traffic=files traffic.megabytes=0.002",
    f"scheduler=index_tuned {AIR} {PACKETS} objective=user_energy link.harq_attempts=2",
    f"scheduler=greedy {AIR} system.subcarriers=2 scoring=bussgang",
    f"scheduler=held scheduler.slots=2 channel=sites channel.sites=1 {AIR} {PACKETS}",
    f"scheduler=greedy receiver=irc channel=sites channel.sites=1 {HEARD}",
]
WITH_KEYS = ("ppo", "episode_ppo", "evolution")
TRAININGS = [
    *(f"loss={name}" for name in options("loss") if name not in WITH_KEYS),
    "loss=ppo loss.updates=2",
    f"policy=pointer_over_time loss=evolution loss.population=4 {OVER_TIME} {PACKETS}",
    *(f"policy={name}" for name in ("attention_model", "lstm_pointer", "no_attention")),
    f"loss=ppo loss.updates=2 {OVER_TIME} {PACKETS}",
    f"policy=priority loss=episode_ppo loss.parts=2 loss.epochs=1 {AIR} {PACKETS}",
    f"policy=pointer_over_time policy.powers=true loss=episode_ppo loss.parts=2 loss.epochs=1 "
    f"{OVER_TIME} {PACKETS} objective=user_energy +constraints.late_share=0.9",
]


def one_unusual_setting(entrant, grid=Entrant.grid):
    """In place of a grid. A first value often turns its feature off, so this takes the next."""

    def unusual(values):
        if not values.spread:
            return values[:2][-1]
        moved = np.add(values[0], values.spread).tolist()
        return tuple(moved) if isinstance(moved, list) else moved

    return {key: mmlearn.Choices([unusual(values)]) for key, values in grid(entrant).items()}


def compared(keys, device, folder):
    """The row that the command gives. Going through Hydra's launcher would double the time."""
    brief = [*SMALL_OVERRIDES, "drops=2", "tuning_drops=2", "precision=double", FEW_PICKS]
    place = [f"device={device}", f"output_dir={folder / device}"]
    evaluate.prepare(job_of("evaluate", [*brief, *keys.split(), *place]))()
    (row,) = mmlearn.read_results(folder / device)["results"]
    return row


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(fitting, "Trainer", with_lightning(Trainer))
    with switched_on() as rules:
        yield rules


def test_the_device_refuses_what_cuda_refuses(device):
    there, here = torch.ones(2, device=DEVICE), torch.ones(2)
    assert (there * torch.tensor(3.0)).tolist() == [3, 3]
    for broken in (lambda: there + here, lambda: here[there.long()], there.numpy):
        with pytest.raises(RuntimeError, match="CUDA's rule"):
            broken()


@pytest.mark.parametrize("keys", COMPARISONS)
def test_a_comparison_gives_the_numbers_of_the_cpu(keys, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluate, "draw", lambda *figure: None)
    if keys not in TUNED:
        monkeypatch.setattr(Entrant, "grid", one_unusual_setting)
    expected = compared(keys, "cpu", tmp_path)
    with switched_on():
        found = compared(keys, NAME, tmp_path)
    means = [
        name for name in expected if name.startswith("mean_") and type(expected[name]) is float
    ]
    assert "mean_sum_rate" in means
    assert [found[name] for name in means] == pytest.approx([expected[name] for name in means])


@pytest.mark.parametrize("keys", TRAININGS)
def test_training_gives_the_weights_of_the_cpu(keys, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "Trainer", with_lightning(Trainer))
    brief = "trainer.max_steps=2 trainer.validation_drops=2 trainer.drops_per_step=2"
    keys = [*keys.split(), *brief.split(), "precision=double", FEW_PICKS]
    expected = train(tmp_path / "cpu", *keys)
    with switched_on():
        found = train(tmp_path / NAME, *keys, f"device={NAME}")
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_a_network_that_is_on_the_device_can_be_trained(device, tmp_path):
    scenario = mmlearn.Scenario(replace(small_source(), device=NAME))
    network = PointerNetwork().to(DEVICE)
    brief = {"max_steps": 1, "validation_drops": 2, "drops_per_step": 2, "progress": False}
    trained = mmlearn.train(network, scenario, output_dir=tmp_path, **brief)
    assert trained(scenario.source.draw(range(2)), SMALL).device == DEVICE
    assert next(network.parameters()).device == DEVICE


def test_a_field_that_is_not_yet_made_takes_users_from_the_device(device):
    values = torch.arange(6.0).view(2, 3)
    users = torch.tensor([[2], [0]], device=DEVICE)
    assert Deferred(lambda: values).to(DEVICE).take(users).tolist() == [[2], [3]]


@pytest.mark.parametrize("snr", [4.0, np.float32(4), torch.tensor(4.0)])
def test_the_rates_take_an_snr_from_the_cpu(device, snr):
    channel = torch.from_numpy(gaussian(0, 2, 3, 5))
    for rates, quantiser in ((user_rates, 0.1), (bussgang_rates, 2)):
        found = rates(channel.to(DEVICE), snr, quantiser)
        torch.testing.assert_close(found.cpu(), rates(channel, 4.0, quantiser))


def test_a_cell_moves_a_decision_from_the_cpu(device):
    decision = mmlearn.Decision(torch.arange(4)[None], torch.arange(8)[None], torch.ones(1, 14))
    delivered = []
    for name in ("cpu", NAME):
        source = replace(small_source(), device=name)
        cell = mmlearn.Cell(
            mmlearn.Scenario(source, link=mmlearn.MCSLink(step_db=0.1), slots=2, settling_slots=0)
        )
        cell.reset()
        delivered.append(cell.step(decision)[1].delivered.cpu())
    assert delivered[0].any()
    torch.testing.assert_close(*delivered)


def test_the_environments_run_on_the_device(device):
    source = replace(small_source(), device=NAME)
    scenario = mmlearn.Scenario(
        source, fairness=mmlearn.ProportionalFair(), slots=3, settling_slots=0
    )
    for environment in (mmlearn.CellEnv(scenario), mmlearn.VectorCellEnv(scenario, 2)):
        environment.reset(seed=0)
        environment.action_space.seed(0)
        assert np.isfinite(environment.step(environment.action_space.sample())[1]).all()


@pytest.mark.parametrize(("scheduler", "most"), [(Greedy(), 6), (Swap(), 16)])
def test_the_host_seldom_waits_in_a_decision(device, scheduler, most):
    source = mmlearn.DropSource(mmlearn.System(), device=NAME)
    drops, device.waits = source.draw(range(1)), 0
    scheduler(drops, source.system)
    assert 0 < device.waits <= most
