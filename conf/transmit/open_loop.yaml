# A user sends at min(0, alpha x (target_db - its long-term SNR)) dB of its maximum.
_target_: mmlearn.OpenLoop
target_db: 3  # an SNR at an antenna, not a power in dBm
alpha: 0.7
filter_ms: 100  # the long-term SNR is a moving average over this time
circuit_power: 0.1  # what a sender's circuits draw, as a share of its maximum power
