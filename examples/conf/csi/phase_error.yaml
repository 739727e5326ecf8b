_target_: parts.PhaseError
degrees: 30
