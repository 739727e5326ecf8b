"""Uplink user scheduling for mmWave hybrid beamforming with low-resolution ADCs."""

from mmlearn.data.csi import AngleCSI, NoisyCSI, PerfectCSI, ReportedCSI
from mmlearn.data.geometric import GeometricChannels
from mmlearn.data.source import DropSource
from mmlearn.drops import Drops
from mmlearn.errors import InputError
from mmlearn.scheduler import Decision, Scheduler
from mmlearn.system import System
