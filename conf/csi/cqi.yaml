_target_: mmlearn.ReportedCSI
name: cqi
reported_beams: 3
coefficient_bits: 8  # phase and power together; inf is exact
