"""The physics, as pure tensor functions. Nothing here imports the rest of mmlearn."""

from mmlearn.phy.array import beamspace_channel, to_antennas, to_beamspace
from mmlearn.phy.mcs import failure_probability, mcs_efficiencies
from mmlearn.phy.quantiser import distortion_factor
from mmlearn.phy.rates import bussgang_rates, single_user_rates, sinr_of, user_rates
from mmlearn.phy.tensors import take_users

__all__ = [
    "beamspace_channel",
    "bussgang_rates",
    "distortion_factor",
    "failure_probability",
    "mcs_efficiencies",
    "single_user_rates",
    "sinr_of",
    "take_users",
    "to_antennas",
    "to_beamspace",
    "user_rates",
]
