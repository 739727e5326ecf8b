_target_: parts.Rician
k_factor: 4
