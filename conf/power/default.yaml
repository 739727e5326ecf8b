# docs/model.md gives the formula and the sources.
_target_: mmlearn.PowerModel
bandwidth_hz: ${oc.select:system.bandwidth_hz,1.0e+9}  # also the ADCs' sampling rate
lna_mw: 136
phase_shifter_mw: 42  # 0 for a passive network
splitter_mw: 19.5
adder_mw: 19.5
rf_chain_mw: 45  # mixer, local oscillator, filter and baseband amplifier
adc_fj_per_step: 65  # an ADC draws this x bandwidth_hz x 2^bits
fixed_mw: 0  # anything else, such as the baseband
