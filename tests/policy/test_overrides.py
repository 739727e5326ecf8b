"""What a subclass of a scheduler or a network writes takes effect, or is named as having none."""

import inspect

import pytest
import torch

import baselines
import mmlearn
from baselines import CSS, Greedy, Index, Search, SingleUserBound, TunedFairness
from mmlearn import InputError, InputWarning, Pointer, Prioritised, Scenario, Scheduler, Tuned
from mmlearn.policy.networks import PointerNetwork
from tests.helpers import small_source

SOURCE = small_source(precision="single", users=6, scheduled=2)
SYSTEM, SCENARIO = SOURCE.system, Scenario(SOURCE)
# Each class, with arguments that leave nothing to tune.
ARGUMENTS = {getattr(baselines, name): {} for name in baselines.__all__} | {
    CSS: {"epsilon": 0.5, "max_overlap": 1},
    baselines.SUS: {"epsilon": 0.5},
    baselines.MBAS: {"max_overlap": 1},
    baselines.Chordal: {"threshold": 0.5},
    baselines.RandomBeamforming: {"active_beams": 4},
    Search: {"restarts": 0},
    Index: {"backoff_db": 0},
    TunedFairness: {"window": 10, "backoff_db": 0},
    Tuned: {"scheduler": Greedy, "backoff_db": 0, "limit": 2, "stop": False},
    Prioritised: {"scheduler": Greedy},
    Pointer: {},
    mmlearn.PointerSearch: {},
    mmlearn.Formula: {},
}
METHODS = {
    name
    for name, method in vars(Scheduler).items()
    if inspect.isfunction(method) and not name.startswith("_")
}


def compared(scheduler, scenario=SCENARIO):
    return mmlearn.compare({"x": scheduler}, scenario, drops=3, tuning_drops=2)


def picks(scheduler):
    return compared(scheduler).arrays["x.users"].reshape(3, -1).tolist()


def spied(kind, called):
    """A subclass that notes each call of a documented method, and has one attribute to tune."""

    def noting(name):
        def method(self, *arguments):
            called.add(name)
            return getattr(kind, name)(self, *arguments)

        return method

    class Spied(type("Noting", (kind,), {name: noting(name) for name in METHODS})):
        first = None

        def tuning_grid(self, drops, system):
            return {**super().tuning_grid(drops, system), "first": [3]}

        def batch_size(self, system):
            return min(2, super().batch_size(system))

        def schedule(self, drops, system):
            super().schedule(drops, system)
            assert len(drops) <= 2
            return torch.tensor([self.first, 5]).expand(len(drops), -1)

    return Spied(**ARGUMENTS[kind])


FOR_WRAPPERS = {"under_given_weights", "counting_the_band"}


@pytest.mark.parametrize("kind", ARGUMENTS, ids=lambda kind: kind.__name__)
def test_every_documented_method_of_every_scheduler_counts(kind):
    called = set()
    assert picks(spied(kind, called)) == [[3, 5]] * 3
    assert METHODS - called == FOR_WRAPPERS


@pytest.mark.parametrize("kind", [Tuned, Prioritised, Index, TunedFairness])
def test_every_documented_method_counts_within_a_wrapper(kind):
    called = set()
    assert picks(kind(**ARGUMENTS[kind] | {"scheduler": spied(Greedy, called)})) == [[3, 5]] * 3
    assert METHODS - called == {Tuned: {"under_given_weights"}, TunedFairness: set()}.get(
        kind, {"counting_the_band"}
    )


@pytest.mark.parametrize("kind", [Greedy, Pointer, mmlearn.Formula, Tuned, Index])
def test_a_subclass_keeps_its_needs(kind):
    mine = type("Mine", (kind,), {"needs": ("channel", "backlog")})(**ARGUMENTS[kind])
    result = mmlearn.compare({"x": mine, "random": baselines.Random()}, SCENARIO, drops=2)
    assert result.left_out["x"].startswith("it needs")


def test_a_wrappers_subclass_is_checked_and_chooses_the_back_end():
    class Twice(Tuned):
        def schedule(self, drops, system):
            return torch.zeros(len(drops), 2, dtype=torch.int64)

    class Inner(Greedy):
        def batch_size(self, system):
            assert self.backend == "torch"
            return 1

    class OnTorch(Tuned):
        def backend_for(self, drops, system):
            return "torch"

    with pytest.raises(InputError, match="Twice returned a duplicate"):
        compared(Twice(**ARGUMENTS[Tuned]))
    drops = SOURCE.draw(range(2))
    assert OnTorch(Inner(), 0, stop=False)(drops, SYSTEM).equal(Greedy()(drops, SYSTEM))


def test_tuned_keeps_the_settings_of_a_tuned_that_adapting_brings():
    class Single(Greedy):
        def adapted_to(self, scenario):
            return Tuned(Greedy(), 0, limit=1, stop=False)

    assert all(row[1] == -1 for row in picks(Tuned(Single(), 0, limit=2, stop=False)))


def test_the_index_keeps_a_constant_of_its_class():
    mine = type("Mine", (Index,), {"backoff_db": 7})().adapted_to(SCENARIO)
    assert mine.backoff_db == 7 and not mine.tuning_grid(SOURCE.draw([0]), SYSTEM)


def test_a_search_may_have_a_constructor_of_its_own():
    class Mine(Search):
        def __init__(self):
            self.restarts = 0

    assert picks(Mine()) == picks(Search(0))


def test_within_a_wrapper_too_a_subclass_hears_of_what_would_be_ignored():
    def run(kind, **written):
        compared(Tuned(**ARGUMENTS[Tuned] | {"scheduler": type("Mine", (kind,), written)}))

    with pytest.warns(InputWarning, match=r"Mine\.__call__"):
        run(Greedy, __call__=lambda self, drops, system: None)
    with pytest.raises(InputError, match="Mine sets allow_fewer = True"):
        run(baselines.Swap, allow_fewer=True)


@pytest.mark.parametrize(
    "kind, written",
    [
        (SingleUserBound, {"rates": lambda self, drops, users, system: None}),
        (Pointer, {"network": property(lambda self: PointerNetwork())}),
    ],
)
def test_what_could_never_count_is_refused(kind, written):
    with pytest.raises(InputError, match=f"Mine.{next(iter(written))}"):
        compared(type("Mine", (kind,), written)())


def in_order(encoded, step):
    return -torch.arange(6.0).expand(step.available.shape)


class InOrder(PointerNetwork):
    score = staticmethod(in_order)


def test_no_kernel_passes_over_a_changed_network():
    class Swapped(Pointer):
        def shortlisting_network(self, receiver):
            return InOrder()

    subclassed, assigned = Pointer(), Pointer()
    subclassed.network, assigned.network = InOrder(), PointerNetwork()
    assigned.network.score = in_order
    shipped = Pointer()
    shipped.network.score = in_order
    for pointer in (subclassed, assigned, shipped, Swapped()):
        assert picks(pointer) == [[0, 1]] * 3


def test_a_direct_policy_is_labelled_compiled_only_while_its_decide_is_ours():
    class Own(mmlearn.PriorityNetwork):
        def decide(self, inputs):
            return mmlearn.Decision(inputs.users[:, :2])

    pointer, drops = Pointer(), SOURCE.draw([0])
    for network, backend in ((mmlearn.PriorityNetwork(), "compiled"), (Own(), "torch")):
        pointer.network = network
        assert pointer.backend_for(drops, SYSTEM) == backend


def test_a_search_gives_its_own_picks_the_networks_margins():
    class Marking(InOrder):
        def shortlist(self, inputs):
            return inputs.users.flip(1)

        def link_margins_db(self, encoded, picks):
            return (picks[..., None] == torch.arange(6)).sum(2).float()

    search = mmlearn.PointerSearch()
    search.network = Marking()
    decision = search.decide(SOURCE.draw(range(8)), SYSTEM)
    assert (decision.users < 4).any()
    assert decision.margins_db.equal((decision.users[..., None] == torch.arange(6)).sum(1).float())


@pytest.mark.parametrize("name", ["encode", "score", "shortlist", "link_margins_db"])
def test_the_priority_network_refuses_steps_that_it_does_not_take(name):
    with pytest.raises(InputError, match=f"never calls Mine.{name}"):
        Pointer().network = type("Mine", (mmlearn.PriorityNetwork,), {name: lambda *_: None})()


@pytest.mark.filterwarnings("error")
def test_a_direct_policy_is_warned_of_margins_that_it_does_not_ask_for():
    class Forgets(mmlearn.DirectPolicy):
        def link_margins_db(self, encoded, picks):
            return torch.ones(1, 6)

        def decide(self, inputs):
            return mmlearn.Decision(inputs.users[:, :2])

    class Asks(Forgets):
        def decide(self, inputs):
            return super().decide(inputs).replace(margins_db=self.link_margins_db(None, None))

    Pointer().network = Asks()
    with pytest.raises(InputWarning, match=r"never calls Forgets\.link_margins_db"):
        Pointer().network = Forgets()


def test_the_priority_network_keeps_a_subclasss_needs():
    assert "beams" in type("Mine", (mmlearn.PriorityNetwork,), {"needs": ("beams",)})().needs


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_all_candidate_rates_follow_a_subclasss_of(backend, receiver):
    class Numbers(mmlearn.CandidateRates):
        def of(self, users):
            return users.clamp_min(0).sum(-1).float()

    channel = SOURCE.draw([0]).channel
    rates, users = Numbers(channel, 1.0, 0.1, receiver, backend=backend), torch.tensor([[4, 1]])
    assert rates.prefixes(users).tolist() == [[4, 5]]
    assert rates.start(users).with_each().tolist() == [[5, -torch.inf, 7, 8, -torch.inf, 10]]
