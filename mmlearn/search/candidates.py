"""Which users are worth an exact rate, and the exact sum rate of a set plus each of them."""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.backend import choose_backend, kernels
from mmlearn.core.decisions import require_finite
from mmlearn.core.errors import InputError, require_choice, require_integer, require_number
from mmlearn.core.system import System
from mmlearn.phy.correlation import RealQuantiser
from mmlearn.phy.rates import RECEIVERS, AQNMNoise, receiver_rates
from mmlearn.phy.tensors import power, take_users, unit_rows, user_mask
from mmlearn.search.with_each import mmse_nats, zero_forcing_nats

USUAL_SHORTLIST = 96


class Band(NamedTuple):
    """values: [drops, 2, N], the background and the price of `CandidateRates.in_a_band`."""

    values: Tensor
    subcarriers: int


class CandidateRates:
    """Weighted AQNM sum rates of sets of users, for one batch of channels [drops, K, N].

    `snr` is rho as a ratio, `distortion` is beta, and `weights` are [drops, K]. A set is int64 user
    indices, with -1 anywhere for nobody. `backend` is as for a scheduler. Gradients and
    `torch.export` need torch, and "auto" gives it to them. If a subclass writes its own `of`, the
    other methods follow that.

    The sum rate of a set U is sum_{k in U} w_k log2(1 + SINR_k), while all of U send. `in_a_band`
    gives the rates on one of several subcarriers.

    For example:

        rates = mmlearn.CandidateRates(drops.channel, system.snr, system.distortion)
        first = torch.zeros(len(drops), 1, dtype=torch.int64)
        best_partner = rates.start(first).with_each().argmax(1)  # of user 0, [drops]
    """

    # Set where a subclass's rates are those of this quantiser, for which revisions have a kernel.
    real_quantiser: RealQuantiser | None = None

    def __init__(
        self,
        channel: Tensor,
        snr: float,
        distortion: float,
        receiver: str = "zf",
        weights: Tensor | None = None,
        backend: str = "auto",
    ) -> None:
        if not _is_tensor(channel, 3) or channel.dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"channel must be complex [drops, K, N], not {_described(channel)}")
        if weights is not None and not (
            _is_tensor(weights, 2)
            and not weights.is_complex()
            and weights.shape == channel.shape[:2]
        ):
            raise InputError(
                f"weights must be real {list(channel.shape[:2])}, not {_described(weights)}"
            )
        if not torch.compiler.is_compiling():
            require_finite("channel", channel)
            require_finite("weights", weights)
        require_number("snr (a ratio, not dB)", snr, 0)
        require_number("distortion", distortion, 0, 1)
        require_choice("receiver", receiver, RECEIVERS)
        self.channel, self.snr, self.distortion, self.receiver = channel, snr, distortion, receiver
        self.weights = (
            torch.ones_like(channel.real[..., 0]) if weights is None else weights.to(channel.real)
        )
        self.band: Band | None = None
        self._terms_alone: tuple[Tensor, Tensor, Tensor] | None = None
        self.backend = choose_backend(backend, channel)
        traced = torch.compiler.is_compiling()
        if traced or (
            torch.is_grad_enabled() and (channel.requires_grad or self.weights.requires_grad)
        ):
            if backend == "compiled":
                raise InputError("backend=compiled has no gradients and does not export")
            self.backend = "torch"

    def in_a_band(self, background: Tensor, price: Tensor, subcarriers: int) -> Self:
        """The same on one of F subcarriers, which all load the same ADCs.

        A set then loads chain n with l_n = rho beta sum_k |h_nk|^2 / F. Its users meet the noise
        d_n = 1 + background_n + l_n, and sum_n price_n l_n is taken off their sum rate.

        background: [drops, N], the summed l of the other subcarriers.
        price: [drops, N], the rate that a unit of load on each chain costs those.
        """
        require_integer("subcarriers", subcarriers)
        shape = (self.channel.shape[0], self.channel.shape[2])
        for name, values in (("background", background), ("price", price)):
            if not _is_tensor(values, 2) or values.is_complex() or values.shape != shape:
                raise InputError(f"{name} must be real {list(shape)}, not {_described(values)}")
        if not self._rates_by_aqnm():
            raise InputError(f"{type(self).__name__} has rates of its own, which know of no band")
        part: Self = copy.copy(self)
        part.band = Band(torch.stack([background, price], 1).to(self.weights), subcarriers)
        part._terms_alone = None
        return part

    @property
    def subcarriers(self) -> int:
        return self.band.subcarriers if self.band else 1

    def load_and_variance(self, received: Tensor) -> tuple[Tensor, Tensor]:
        """l_n and d_n / alpha, each [drops, ..., 1, N], of sqrt(rho) h [drops, ..., picks, N]."""
        load = power(received).sum(-2, keepdim=True) * (self.distortion / self.subcarriers)
        return load, (1 + load + self._of_the_band(0, load)) / (1 - self.distortion)

    def cost_of(self, load: Tensor) -> Tensor:
        """[drops, ...]: the price of loads [drops, ..., N], which is 0 outside a band."""
        return (load * self._of_the_band(1, load)).sum(-1)

    def _of_the_band(self, row: int, like: Tensor) -> Tensor | int:
        """The background or the price, shaped to go with [drops, ..., N]."""
        if self.band is None:
            return 0
        return self.band.values[:, row].view(len(like), *[1] * (like.ndim - 2), -1)

    def subset(self, rows: Tensor | slice) -> Self:
        """The same for some of the drops."""
        # A copy skips the checks, each of which would make the host wait for an accelerator.
        part: Self = copy.copy(self)
        part.channel, part.weights = self.channel[rows], self.weights[rows]
        part.band = self.band and self.band._replace(values=self.band.values[rows])
        part._terms_alone = None
        return part

    def of(self, users: Tensor) -> Tensor:
        """The sum rate [drops, ...] of the sets users [drops, ..., picks]."""
        self.check_users(users)
        if self.backend == "compiled":
            return self._by_kernel(users, 1, each=False)[..., 0]
        return self._by_torch(users)

    def prefixes(self, users: Tensor) -> Tensor:
        """The sum rate [drops, ..., picks] of the first one, two, ... of users of that shape."""
        self.check_users(users)
        picks = users.shape[-1]
        if self.backend == "compiled" and self._rates_by_aqnm():
            return self._by_kernel(users, picks, each=False)
        within = torch.ones(picks, picks, dtype=torch.bool, device=users.device).tril()
        return self.of(users[..., None, :].where(within, -1))

    def start(self, users: Tensor) -> "GrowingSet":
        """The set users [drops, picks], ready to be extended. `picks` may be 0."""
        return GrowingSet(self, users)

    def kernel_arguments(self) -> tuple:
        """The model, as the compiled searches take it."""
        model = self.snr, self.distortion, self.receiver != "zf"
        return self.channel, self.weights, *model, *(self.band or no_band(len(self.channel)))

    def _rates_by_aqnm(self) -> bool:
        """The shortcuts hold only for this class's own rates."""
        return type(self).of is CandidateRates.of

    def _each_set_whole(self, users: Tensor) -> Tensor:
        """`with_each_added` by `of`, which is slow."""
        count = self.channel.shape[1]
        within = user_mask(users, count)
        # `of` need not cope with one user twice, so an outsider stands in for each member.
        outsider = within.to(torch.uint8).argmin(1, keepdim=True)
        added = torch.arange(count, device=users.device).where(~within, outsider)
        sets = torch.cat([users[:, None].expand(-1, count, -1), added[..., None]], 2)
        return self.of(sets).masked_fill(within, -math.inf)

    def _by_kernel(self, users: Tensor, results: int, each: bool) -> Tensor:
        sets = users.reshape(len(users), math.prod(users.shape[1:-1]), users.shape[-1])
        rates = self.weights.new_empty(*sets.shape[:2], results)
        kernels("candidates").candidate_rates(*self.kernel_arguments(), sets, rates, each)
        return rates.view(*users.shape[:-1], results)

    def _by_torch(self, users: Tensor) -> Tensor:
        rates, load = self._user_rates(users)
        total = (rates * take_users(self.weights, users)).sum(-1)
        return total if self.band is None else total - self.cost_of(load)[..., 0]

    def _user_rates(self, users: Tensor) -> tuple[Tensor, Tensor]:
        """Those [drops, ..., picks] of sets of that shape, and their loads [drops, ..., 1, N]."""
        received = take_users(self.channel, users) * self.snr**0.5
        noise = AQNMNoise(received, self.distortion)
        load = noise.load
        if self.band is not None:
            load, noise.variance = self.load_and_variance(received)
        return receiver_rates(received, noise, self.receiver), load

    def _loads_with_each(self, users: Tensor) -> tuple[Tensor, Tensor]:
        """l_n and d_n - 1, each [drops, K, N], of the set users [drops, picks] plus each user."""
        alone = self._alone()[2]
        load = alone + take_users(alone, users).sum(1, keepdim=True)
        return load, load if self.band is None else load + self._of_the_band(0, load)

    def _alone(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of each g = sqrt(rho) h: g / |g|, alpha |g|^2, and the load beta |g_n|^2 / F."""
        if self._terms_alone is None:
            received = self.channel * self.snr**0.5
            unit, energy = unit_rows(received)
            signal = (1 - self.distortion) * energy
            load = self.distortion / self.subcarriers * power(received)
            self._terms_alone = unit, signal, load
        return self._terms_alone

    def with_each_added(self, users: Tensor) -> Tensor:
        """The sum rate [drops, K] of the set users [drops, picks] plus k; -inf if k is in it."""
        if not self._rates_by_aqnm():
            return self._each_set_whole(users)
        count = self.channel.shape[1]
        if self.backend == "compiled":
            return self._by_kernel(users, count, each=True)
        own, others, load = self._nats_with_each(users)
        weighted = (others * take_users(self.weights, users)[:, None]).sum(-1)
        totals = (self.weights * own + weighted) / math.log(2)
        totals = totals if self.band is None else totals - self.cost_of(load)
        return totals.masked_fill(user_mask(users, count), -math.inf)

    def user_rates_with_each_added(self, users: Tensor) -> Tensor:
        """[drops, K, picks + 1]: the AQNM rates of users [drops, picks] with k added, and k's own.

        They have no weights, and mean nothing for a k that is in the set already.
        """
        self.check_users(users, 2)
        own, others, _ = self._nats_with_each(users)
        return torch.cat([others, own[..., None]], -1) / math.log(2)

    def _nats_with_each(self, users: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each candidate's rate in nats, those of the users beside it, and the load of them all."""
        (unit, signal, _), (load, in_all) = self._alone(), self._loads_with_each(users)
        if self.receiver == "zf":
            return *zero_forcing_nats(unit, signal, users, in_all), load
        # The shortcut works in place, and has only the digits that single precision needs.
        is_traced = in_all.requires_grad or torch.compiler.is_compiling()
        if unit.dtype == torch.complex64 and not is_traced:
            return *mmse_nats(unit, signal, users, in_all), load
        nats = self._user_rates(self._with_each(users))[0] * math.log(2)
        return nats[..., -1], nats[..., :-1], load

    def _with_each(self, users: Tensor) -> Tensor:
        """[drops, K, picks + 1]: the set users [drops, picks], and each user after it."""
        drops, count = self.channel.shape[:2]
        added = torch.arange(count, device=users.device).expand(drops, -1)[..., None]
        return torch.cat([users[:, None].expand(-1, count, -1), added], 2)

    def check_users(self, users: Tensor, axes: int | None = None) -> None:
        """Refuse anything but user numbers [drops, ..., picks], with this many axes if given."""
        drops, count = self.channel.shape[:2]
        if not (
            isinstance(users, Tensor)
            and users.dtype == torch.int64
            and (users.ndim == axes if axes else users.ndim >= 2)
            and users.shape[0] == drops
        ):
            raise InputError(f"users must be int64 [{drops}, picks], not {_described(users)}")
        # Reading the values would stall an accelerator, and a trace has none.
        if users.is_cpu and not torch.compiler.is_compiling() and users.numel():
            for user in map(int, users.aminmax()):
                if not -1 <= user < count:
                    raise InputError(f"user {user} is outside the range -1 to {count - 1}")


class GrowingSet:
    """A set of users [drops, picks] in each drop, from `CandidateRates.start`."""

    def __init__(self, rates: CandidateRates, users: Tensor) -> None:
        rates.check_users(users, 2)
        self.users = users
        self._rates = rates

    def with_each(self) -> Tensor:
        """The sum rate [drops, K] of the set plus k; -inf if k is in it."""
        return self._rates.with_each_added(self.users)

    def add(self, user: Tensor) -> None:
        """user: [drops, 1], with -1 where a drop adds nobody."""
        self._rates.check_users(user, 2)
        self.users = torch.cat([self.users, user], 1)


def no_band(rows: int) -> tuple[np.ndarray, int]:
    """What a kernel takes in place of a `Band`, where a subcarrier is taken to be alone."""
    return np.empty((rows, 2, 0), np.float32), 1


def candidate_batch_size(users: int, rf_chains: int, scheduled: int, receiver: str) -> int:
    """How many drops keep the arrays of `CandidateRates` on torch to a few megabytes each."""
    elements = users * (rf_chains if receiver == "zf" else max(rf_chains, 2 * scheduled**2))
    return max(1, 2**18 // elements)


def _is_tensor(value: Any, axes: int) -> bool:
    return isinstance(value, Tensor) and value.ndim == axes


def _described(value: Any) -> str:
    return (
        f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    )


def shortlist_size(system: System, shortlist: int = USUAL_SHORTLIST) -> int:
    """`shortlist` users for up to 12 places, and more in proportion beyond that."""
    return min(system.users, max(shortlist, shortlist * system.scheduled // 12))


def varied_shortlist(
    received: Tensor, distortion: float, scheduled: int, size: int, weights: Tensor | None = None
) -> Tensor:
    """int64 [drops, min(size, K)] of the users of received = sqrt(rho) h, complex [drops, K, N].

    A user's worth is w ln(1 + SINR r^1.5). The SINR counts its own ADC load, and the greater of the
    thermal noise and the load of S users of the geometric-mean energy. r is the share of its energy
    outside the span of the pivots; the extra half power stands for what it would cost them. In each
    of S rounds the worthiest user becomes a pivot, and the worthiest `size` / S not yet listed are
    listed. Once a crowd has a pivot its members lose their worth, whatever the array or combiner.
    """
    count = received.shape[1]
    if size >= count:
        return torch.arange(count, device=received.device).expand(received.shape[0], -1)
    unit, energy = unit_rows(received)
    concentration = power(unit).square().sum(-1)
    typical = (energy.log1p().sum(1, True) / (energy > 0).sum(1, True).clamp_min(1)).expm1()
    floor = (distortion * typical * scheduled / received.shape[2]).clamp_min(1)
    noise = floor + distortion * energy * concentration
    sinr = (1 - distortion) * energy / noise
    outside = torch.ones_like(sinr)
    listed = torch.zeros_like(sinr, dtype=torch.bool)
    basis, parts, filled = unit[:, :0], [], 0
    for done in range(scheduled):
        worth = torch.log1p(sinr * outside.clamp_min(0) ** 1.5)
        worth = worth if weights is None else worth * weights
        due = size * (done + 1) // scheduled
        parts.append(worth.masked_fill(listed, -1).topk(due - filled).indices)
        listed, filled = listed.scatter(1, parts[-1], True), due
        if done + 1 < scheduled:
            pivot = take_users(unit, worth.argmax(1, keepdim=True))
            direction = unit_rows(pivot - pivot @ basis.mH @ basis)[0]
            basis = torch.cat([basis, direction], 1)
            outside = outside - power(direction.conj() @ unit.mT)[:, 0]
    return torch.cat(parts, 1)
