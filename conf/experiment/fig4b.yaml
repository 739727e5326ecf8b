# @package _global_
# Figure 4b: aligned against arbitrary angles, over bits.
drops: 400
system:
  rf_chains: 128
channel:
  mean_paths: 0
scheduler:
  names: [chordal]
sweep:
  key: system.bits
  values: [1, 2, 3, 4, 5, 6, 7, 8]
variants:
  SNR -10 dB / aligned: [system.snr_db=-10, channel.aligned=true]
  SNR -10 dB / arbitrary: [system.snr_db=-10]
  SNR 0 dB / aligned: [system.snr_db=0, channel.aligned=true]
  SNR 0 dB / arbitrary: [system.snr_db=0]
  SNR 10 dB / aligned: [system.snr_db=10, channel.aligned=true]
  SNR 10 dB / arbitrary: [system.snr_db=10]
plot:
  name: fig4b
  figures: [sum_rate]
  theory: [unquantised]
