# A user sends at min(0, alpha x (target_db - its long-term SNR)) dB of its maximum.
_target_: mmlearn.OpenLoop
target_db: 3
alpha: 0.7
circuit_power: 0.1  # what a sender's circuits draw, as a share of its maximum power
