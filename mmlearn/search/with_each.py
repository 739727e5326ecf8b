"""The rates of a set of users with each candidate added, for all the candidates at once."""

import torch
from torch import Tensor

from mmlearn.phy.rates import is_separable, ridge, zero_forcing
from mmlearn.phy.tensors import power, take_users


def zero_forcing_nats(
    unit: Tensor, signal: Tensor, users: Tensor, q: Tensor
) -> tuple[Tensor, Tensor]:
    """Each candidate's rate in nats [drops, K], and those of the users beside it [drops, K, picks].

    unit: h / |h| [drops, K, N]. signal: alpha rho |h|^2 [drops, K]. q: d_n - 1 [drops, K, N], with
    that candidate sending.

    For a unit channel h take c = W^H h and e = h - H c. Its combiner is u = e / |e|^2, and that
    of user j becomes v = w_j - conj(c_j) u. Its thermal and quantisation noise are
      |v|^2 = |w_j|^2 + |c_j|^2 |u|^2,
      v^H Q v = w_j^H Q w_j - 2 Re(conj(c_j) w_j^H Q u) + |c_j|^2 u^H Q u, with Q = diag(q).
    """
    scheduled = take_users(unit, users)
    rows, penalty, _ = zero_forcing(scheduled)
    c = unit @ rows.mT
    e = unit - c @ scheduled
    e_power, c_power, w_power = power(e), power(c), power(rows)
    # The second term is the part of e in the private dimensions of `zero_forcing`.
    u_norm = 1 / (e_power.sum(-1) + ridge(signal.dtype) ** 2 * (1 + c_power.sum(-1)))
    u_load = (q * e_power).sum(-1) * u_norm * u_norm
    own = torch.log1p(signal * is_separable(u_norm) / (u_norm + u_load))

    v_norm = (w_power.sum(-1) + penalty)[:, None] + c_power * u_norm[..., None]
    cross = (c.conj() * ((q * e) @ rows.mT)).real * u_norm[..., None]
    v_load = (q @ w_power.mT - 2 * cross + c_power * u_load[..., None]).clamp_min(0)
    others = take_users(signal, users)[:, None] * is_separable(v_norm) / (v_norm + v_load)
    return own, others.log1p()


def mmse_nats(unit: Tensor, signal: Tensor, users: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """`zero_forcing_nats` under MMSE: -ln [A^-1]_jj, with A = I + alpha rho H^H diag(1 + q)^-1 H.

    A candidate changes q, and so all of A. Solving so many small systems one by one would be slow.
    So they are eliminated side by side, in double precision and with the candidates as last axis.
    """
    drops, picks = users.shape
    size, whitening = picks + 1, (1 + q).reciprocal_().double()
    received = (unit * signal.sqrt()[..., None]).to(torch.complex128)
    rows, whitened = take_users(received, users), received * whitening
    matrix = rows.new_empty(drops, size, size, unit.shape[1])

    # Among the scheduled users, A is a sum of the same products under each candidate's whitening.
    products = torch.view_as_real(rows[:, :, None] * rows[:, None].conj()).transpose(-1, -2)
    among_them = (products.flatten(1, 3) @ whitening.mT).unflatten(1, (picks, picks, 2))
    torch.complex(*among_them.unbind(3), out=matrix[:, :picks, :picks])
    # Real matrix products are the quicker ones: x conj(y) = x . y + j x . jy, for pairs of parts.
    of_candidates, turned = _parts(whitened), _parts(torch.cat([rows, 1j * rows], 1))
    beside = torch.complex(*(turned @ of_candidates.mT).unflatten(1, (2, picks)).unbind(1))
    matrix[:, picks, :picks], matrix[:, :picks, picks] = beside, beside.conj()
    matrix[:, picks, picks] = (of_candidates * _parts(received)).sum(-1)

    # With A = L D L^H, row j of the matrix becomes that of L^-1, up to its diagonal.
    errors = whitening.new_zeros(drops, size, unit.shape[1])
    for j in range(size):
        row, later = matrix[:, j], matrix[:, j + 1 :]
        inverse_pivot = (1 + row[:, j, None].real).clamp_min_(1).reciprocal_()
        row[:, j] = 1
        errors[:, : j + 1].addcmul_(power(row[:, : j + 1]), inverse_pivot)
        factors = later[:, :, j] * -inverse_pivot
        later[:, :, j] = 0
        later.addcmul_(factors[:, :, None], row[:, None])
    nats = errors.log_().neg_().clamp_min_(0).to(signal)
    return nats[:, picks], nats[:, :picks].mT


def _parts(values: Tensor) -> Tensor:
    """Complex [drops, users, N] as real [drops, users, 2 N]."""
    return torch.view_as_real(values).flatten(2)
