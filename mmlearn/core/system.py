"""The frozen description of a base station and its cell."""

import math
from dataclasses import dataclass

from mmlearn.core.errors import InputError, require_choice, require_integer, require_number
from mmlearn.phy.array import Panel
from mmlearn.phy.combiner import COMBINERS
from mmlearn.phy.quantiser import QUANTISERS, distortion_factor
from mmlearn.phy.rates import RECEIVERS

# A drop is held whole: 2^27 complex doubles are 2 GiB.
MAX_DROP_ELEMENTS = 2**27


@dataclass(frozen=True, kw_only=True)
class System:
    """M antennas feed N RF chains, which serve S of K users. The defaults are the paper's point.

    `bits` counts per real dimension, and `math.inf` is no quantiser. With several `subcarriers`,
    S users are chosen on each. The M antennas are `rows` x columns x `polarisations`.
    The `receiver` is zf, mmse or irc. IRC estimates the interferers' covariance from `irc_samples`
    samples, or knows it exactly with None. Schedulers rank users as for MMSE under it.
    """

    antennas: int = 128
    rf_chains: int = 40
    users: int = 200
    scheduled: int = 12
    bits: float = 3
    snr_db: float = 6
    receiver: str = "zf"
    subcarriers: int = 1
    rows: int = 1
    polarisations: int = 1
    quantiser: str = "lloyd_max"
    combiner: str = "one_stage"
    carrier_hz: float = 28e9
    slot_us: float = 125
    bandwidth_hz: float = 1e9
    irc_samples: int | None = 64

    def __post_init__(self) -> None:
        for name in ("antennas", "rf_chains", "users", "scheduled", "subcarriers", "rows"):
            require_integer(f"system.{name}", getattr(self, name))
        if self.bits != math.inf:
            require_integer("system.bits (inf for no quantiser)", self.bits)
        require_number("system.snr_db", self.snr_db, -300, 300)
        require_number("system.carrier_hz", self.carrier_hz, 1e6, 1e15)
        require_number("system.slot_us", self.slot_us, 1e-3, 1e9)
        require_number("system.bandwidth_hz", self.bandwidth_hz, 1e3, 1e15)
        require_choice("receiver", self.receiver, RECEIVERS)
        if self.irc_samples is not None:
            name = "system.irc_samples (null for the exact covariance)"
            require_integer(name, self.irc_samples)
            require_number(name, self.irc_samples, 1, 10_000)
        require_choice("system.quantiser", self.quantiser, QUANTISERS)
        require_choice("combiner", self.combiner, COMBINERS)
        require_integer("system.polarisations", self.polarisations)
        require_number("system.polarisations", self.polarisations, 1, 2)
        if self.antennas % (self.rows * self.polarisations):
            raise InputError(
                f"system.rows ({self.rows}) x system.polarisations ({self.polarisations}) must "
                f"divide system.antennas ({self.antennas}), which counts every element"
            )
        for lower, upper in (
            ("rf_chains", "antennas"),
            ("scheduled", "rf_chains"),
            ("scheduled", "users"),
        ):
            if getattr(self, lower) > getattr(self, upper):
                raise InputError(
                    f"system.{lower} ({getattr(self, lower)}) cannot exceed "
                    f"system.{upper} ({getattr(self, upper)})"
                )
        elements = self.users * self.antennas * self.subcarriers
        if elements > MAX_DROP_ELEMENTS:
            raise InputError(
                f"system.users x system.antennas x system.subcarriers is {elements:,}, "
                f"past the limit of {MAX_DROP_ELEMENTS:,} for one drop"
            )

    @property
    def snr(self) -> float:
        """rho, the SNR per antenna as a ratio."""
        return 10 ** (self.snr_db / 10)

    @property
    def distortion(self) -> float:
        """beta = 1 - alpha, the quantiser's normalised mean squared error."""
        return distortion_factor(self.bits, self.quantiser)

    @property
    def symbols_a_slot(self) -> float:
        """How many bits a slot carries at 1 bit/s/Hz."""
        return self.bandwidth_hz * self.slot_us / 1e6

    @property
    def columns(self) -> int:
        """The antennas in one row of one polarisation."""
        return self.antennas // (self.rows * self.polarisations)

    @property
    def panel(self) -> Panel:
        """(polarisations, rows, columns): the shape of the flat antenna and beam axes."""
        return Panel(self.polarisations, self.rows, self.columns)

    @property
    def is_line(self) -> bool:
        """Whether the array is one row of one polarisation, as in the paper."""
        return self.rows == self.polarisations == 1
