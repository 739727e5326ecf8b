import numpy as np
import pytest
import torch

from baselines import CSS, Chordal, Greedy, Joint
from mmlearn import (
    AngleCSI,
    DropSource,
    Formula,
    InputError,
    NoisyCSI,
    Pointer,
    ReportedCSI,
    Scenario,
    compare,
)
from mmlearn.phy.denoising import PRIOR_PROBABILITIES, PRIOR_VARIANCES
from tests.helpers import gaussian, small_source, sum_rates


def test_with_angles_only_the_gains_cannot_change_the_picks():
    source = small_source()
    drops = source.draw(range(20))
    faded = drops.replace(channel=source.draw(range(20), slot=1).channel)
    assert not torch.equal(Greedy()(drops, source.system), Greedy()(faded, source.system))
    for scheduler in (Chordal(0.8), Formula("aoa"), Pointer(csi="aoa")):
        picks = [scheduler(AngleCSI().observe(d), source.system) for d in (drops, faded)]
        assert torch.equal(*picks)


def test_unreported_beams_and_path_counts_cannot_change_the_picks():
    source, csi = small_source(), ReportedCSI(reported_beams=2)
    drops = source.draw(range(20))
    reported = csi.observe(drops).channel != 0
    altered = drops.replace(
        channel=torch.where(reported, drops.channel, -0.3j * drops.channel), paths=drops.paths + 1
    )
    assert "paths" not in csi.observe(drops)
    for scheduler in (Greedy(), CSS(0.5, 1, 2), Pointer(csi="cqi")):
        assert torch.equal(*[scheduler(csi.observe(d), source.system) for d in (drops, altered)])


def test_a_noisy_estimate_has_the_stated_error_whatever_the_channel():
    source, csi = small_source(), NoisyCSI(error_db=-7)
    drops = source.draw(range(200))
    error = csi.observe(drops).channel - drops.channel
    assert error.abs().square().mean() == pytest.approx(10**-0.7, rel=0.03)
    other = drops.replace(channel=torch.from_numpy(gaussian(0, 200, 14, 8)))
    torch.testing.assert_close(csi.observe(other).channel - other.channel, error)
    assert not any(name in csi.observe(drops) for name in ("beamspace", "angles", "paths"))


@pytest.mark.parametrize("error_db", [-10, 0, 5])
def test_denoising_lowers_the_error_of_geometric_channels(error_db):
    drops = DropSource().draw(range(10))
    raw, known = (NoisyCSI(error_db=error_db, denoise=on).observe(drops) for on in (False, True))
    before, after = ((d.channel - drops.channel).abs().square().mean() for d in (raw, known))
    assert after < 0.8 * before


def test_a_denoised_estimate_states_its_error_where_the_prior_holds():
    drops = DropSource(precision="double").draw(range(10))
    shape = drops.channel.shape
    variances = np.random.default_rng(1).choice(PRIOR_VARIANCES, shape, p=PRIOR_PROBABILITIES)
    drops = drops.replace(channel=torch.from_numpy(gaussian(0, *shape) * variances**0.5))
    known = NoisyCSI(error_db=0, denoise=True).observe(drops)
    error = (known.channel - drops.channel).abs().square().mean().item()
    assert known.error_variance.mean().item() == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("csi", [ReportedCSI(reported_beams=1), NoisyCSI(error_db=5)])
def test_picks_come_from_the_knowledge_and_rates_from_the_true_channel(csi):
    source = small_source()
    drops = source.draw(range(12))
    arrays = compare({"greedy": Greedy()}, Scenario(source, csi), drops=12).arrays
    users = torch.from_numpy(arrays["greedy.users"])
    assert torch.equal(users, Greedy()(csi.observe(drops), source.system))
    assert not torch.equal(users, Greedy()(drops, source.system))
    assert arrays["greedy.sum_rate"] == pytest.approx(
        sum_rates(drops, users, source.system).numpy()
    )


def test_what_cannot_run_is_left_out_or_refused_by_name():
    schedulers = {"greedy": Greedy(), "joint": Joint(), "chordal": Chordal(0.5)}
    result = compare(schedulers, Scenario(small_source(), AngleCSI()), drops=2)
    assert list(result.left_out) == ["greedy", "joint"] and "greedy is left out" in str(result)
    with pytest.raises(InputError, match=r"beams=strongest .* csi=cqi"):
        Scenario(small_source(beams="strongest"), ReportedCSI())
