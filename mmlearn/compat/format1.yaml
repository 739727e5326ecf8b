# The config files of folder format 1, one an entry. Never change them: see configs.py.
beams/contiguous: {'@package': _global_, beams: contiguous}
beams/random: {'@package': _global_, beams: random}
beams/strongest: {'@package': _global_, beams: strongest}
beams/subarray: {'@package': _global_, beams: subarray}
beams/subarray_strongest: {'@package': _global_, beams: subarray_strongest}
channel/aligned: {defaults: [geometric, _self_], aligned: true}
channel/deepmimo: {'@package': _global_, defaults: [file, _self_], channel: {axes: [user, ue_ant, antenna, subcarrier],
    select: {ue_ant: 0, subcarrier: 0}}}
channel/file: {'@package': _global_, channel: {_target_: mmlearn.FileChannels, path: null, axes: null, variable: null,
    select: {}, normalize: user, portion: [0, 1]}, system: {antennas: null, rf_chains: null,
    users: null, subcarriers: null}}
channel/geometric: {_target_: mmlearn.GeometricChannels, mean_paths: 3, aligned: false, snr_spread_db: '${oc.select:_snr_spread_db,0}',
  max_delay: 4}
channel/sionna: {'@package': _global_, defaults: [file, _self_], channel: {axes: [drop, rx, antenna, user,
      tx_ant, time, subcarrier], select: {rx: 0, tx_ant: 0, time: 0, subcarrier: 0}}}
common: {seed: 0, threads: 1, device: cpu, precision: single}
csi/aoa: {_target_: mmlearn.AngleCSI, name: aoa}
csi/cqi: {_target_: mmlearn.ReportedCSI, name: cqi, reported_beams: 3, coefficient_bits: 8}
csi/noisy: {_target_: mmlearn.NoisyCSI, name: noisy, error_db: -10, denoise: false}
csi/perfect: {_target_: mmlearn.PerfectCSI, name: perfect}
evaluate: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {receiver: zf},
    {csi: perfect}, {fairness: none}, {scoring: aqnm}, {scheduler: all}, {experiment: null},
    {override hydra/job_logging: none}, {override hydra/hydra_logging: none}], output_dir: 'outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}',
  drops: null, tuning_drops: null, reference: greedy, write_mat: false, sweep: {key: null,
    values: []}, variants: {}, plot: {name: sum_rate, title: null, kind: means, figures: [
      sum_rate, difference], x: null, theory: []}}
experiment/aoa: {'@package': _global_, defaults: [{override /csi: aoa}], reference: chordal, scheduler: {
    names: [random, chordal, formula, pointer]}, sweep: {key: system.snr_db, values: [-10,
      0, 6, 20]}, plot: {name: aoa}}
experiment/bit_errors: {'@package': _global_, defaults: [{override /scoring: symbols}], drops: 100, scoring: {modulation: 16qam},
  scheduler: {names: [random, mbas, sus, chordal, css, greedy, pointer]}, sweep: {key: system.bits,
    values: [1, 2, 3]}, plot: {name: bit_errors, figures: [sinr_db, bit_error_rate]}}
experiment/candidates: {'@package': _global_, drops: 400, scheduler: {names: [mbas, sus, chordal, css, greedy]},
  plot: {name: candidates, kind: candidates}}
experiment/fairness: {'@package': _global_, defaults: [{override /fairness: proportional}], scheduler: {names: [
      round_robin, random, mbas, sus, css, greedy, formula, pointer]}, plot: {name: fairness,
    figures: [sum_rate, jain_index, rate_p5, sum_log_throughput]}}
experiment/feedback: {'@package': _global_, defaults: [{override /csi: cqi}], drops: 3000, scheduler: {names: [
      mbas, sus, css, greedy, formula, pointer]}, sweep: {key: csi.reported_beams, values: [
      1, 2, 3, 4, 6, 8]}, plot: {name: feedback, x: feedback_bits}}
experiment/fig2a: {'@package': _global_, drops: 400, scheduler: {names: [random, mbas, sus, chordal, css, greedy,
      pointer]}, sweep: {key: system.snr_db, values: [-10, -5, 0, 5, 10, 15, 20]}, plot: {
    name: fig2a, figures: [sum_rate]}}
experiment/fig2b: {'@package': _global_, defaults: [fig2a, _self_], channel: {mean_paths: 8}, plot: {name: fig2b}}
experiment/fig3a: {'@package': _global_, defaults: [fig2a, _self_], sweep: {key: system.rf_chains, values: [
      16, 24, 32, 48, 64, 96, 128]}, plot: {name: fig3a}}
experiment/fig3b: {'@package': _global_, defaults: [fig2a, _self_], system: {rf_chains: 128}, sweep: {key: system.bits,
    values: [1, 2, 3, 4, 5, 6, 7, 8]}, plot: {name: fig3b}}
experiment/fig4a: {'@package': _global_, drops: 3000, system: {rf_chains: 128}, channel: {mean_paths: 0}, scheduler: {
    names: [chordal]}, sweep: {key: system.snr_db, values: [-10, -5, 0, 5, 10, 15, 20]}, variants: {
    aligned: [channel.aligned=true], arbitrary: [channel.aligned=false]}, plot: {name: fig4a,
    figures: [sum_rate], theory: [proposition1, proposition2]}}
experiment/fig4b: {'@package': _global_, drops: 400, system: {rf_chains: 128}, channel: {mean_paths: 0}, scheduler: {
    names: [chordal]}, sweep: {key: system.bits, values: [1, 2, 3, 4, 5, 6, 7, 8]}, variants: {
    SNR -10 dB / aligned: [system.snr_db=-10, channel.aligned=true], SNR -10 dB / arbitrary: [
      system.snr_db=-10], SNR 0 dB / aligned: [system.snr_db=0, channel.aligned=true], SNR 0 dB / arbitrary: [
      system.snr_db=0], SNR 10 dB / aligned: [system.snr_db=10, channel.aligned=true], SNR 10 dB / arbitrary: [
      system.snr_db=10]}, plot: {name: fig4b, figures: [sum_rate], theory: [unquantised]}}
experiment/fig5: {'@package': _global_, defaults: [fig2a, _self_], scheduler: {names: [chordal, css, pointer]},
  variants: {aligned: [channel.aligned=true], arbitrary: [channel.aligned=false]}, plot: {
    name: fig5}}
experiment/joint: {'@package': _global_, drops: 500, scheduler: {names: [greedy]}, variants: {random beams: [],
    strongest beams: [beams=strongest], all beams seen: ['scheduler.names=[joint]']}, plot: {
    name: joint, figures: [sum_rate]}}
experiment/mmse: {'@package': _global_, drops: 200, scheduler: {names: [sus, css, greedy, pointer]}, sweep: {
    key: system.snr_db, values: [-10, 0, 10, 20]}, variants: {ZF: [receiver=zf], MMSE: [receiver=mmse]},
  plot: {name: mmse}}
experiment/noisy: {'@package': _global_, defaults: [{override /csi: noisy}], drops: 500, scheduler: {names: [
      mbas, sus, css, greedy, formula, pointer]}, sweep: {key: csi.error_db, values: [-20,
      -10, -5, 0, 5]}, variants: {raw estimate: [], denoised: [csi.denoise=true]}, plot: {
    name: noisy}}
experiment/quantiser: {'@package': _global_, drops: 100, scheduler: {names: [random, rbf, mbas, sus, chordal, css,
      greedy, swap, formula, pointer, pointer_search]}, variants: {1 bit / AQNM: [system.bits=1],
    1 bit / Lloyd-Max: [system.bits=1, scoring=symbols], 2 bits / AQNM: [system.bits=2], 2 bits / Lloyd-Max: [
      system.bits=2, scoring=symbols], 3 bits / AQNM: [system.bits=3], 3 bits / Lloyd-Max: [
      system.bits=3, scoring=symbols], 4 bits / AQNM: [system.bits=4], 4 bits / Lloyd-Max: [
      system.bits=4, scoring=symbols]}, plot: {name: quantiser, figures: [sum_rate]}}
experiment/rate_cdf: {'@package': _global_, drops: 400, scheduler: {names: [random, mbas, sus, chordal, css, greedy,
      pointer]}, plot: {name: rate_cdf, kind: rate_cdf}}
experiment/speed: {'@package': _global_, drops: 2000, scheduler: {names: [mbas, sus, chordal, css, greedy, swap,
      formula, pointer, pointer_search]}, variants: {'6 dB, 3 bits': [], '20 dB, 3 bits': [
      system.snr_db=20], '6 dB, 1 bit': [system.bits=1]}, plot: {name: speed, kind: speed}}
experiment/subarray: {'@package': _global_, drops: 400, system: {rf_chains: 32}, scheduler: {names: [random, rbf,
      sus, css, greedy, pointer]}, sweep: {key: system.snr_db, values: [-10, 0, 10, 20]},
  variants: {fully connected: [beams=random], sub-arrays: [beams=subarray]}, plot: {name: subarray}}
experiment/wideband: {'@package': _global_, drops: 100, scheduler: {names: [random, mbas, sus, css, greedy, pointer]},
  sweep: {key: system.subcarriers, values: [1, 2, 4, 8, 16, 32]}, plot: {name: wideband}}
fairness/none: {_target_: mmlearn.SumRate}
fairness/proportional: {'@package': _global_, fairness: {_target_: mmlearn.ProportionalFair, slots: 200, window: 100},
  drops: 32, _snr_spread_db: 20}
loss/imitation: {_target_: mmlearn.training.losses.Imitation, entropy_bonus: 0}
loss/reinforce: {_target_: mmlearn.training.losses.Reinforce, entropy_bonus: 0.15}
loss/relaxed: {_target_: mmlearn.training.losses.Relaxed, entropy_bonus: 0.03, temperature: 1}
policy/attention: {width: 32, attention: true}
policy/no_attention: {width: 32, attention: false}
receiver/mmse: {'@package': _global_, receiver: mmse}
receiver/zf: {'@package': _global_, receiver: zf}
recipe/pointer: {'@package': _global_, trainer: {max_steps: 16000, validate_every: 500}, weighted_share: 0.2,
  vary: {system: {antennas: [32, 64, 128, 128, 128, 128], rf_chains: [12, 20, 28, 40, 40,
        40, 56, 96], users: [14, 30, 60, 120, 200, 200, 200, 400], scheduled: [2, 4, 6, 8,
        10, 12, 12, 12, 16], bits: [1, 1, 2, 2, 3, 3, 3, 4, 6, .inf], snr_db: [-10, -3, 0,
        3, 6, 6, 10, 15, 20, 20, 30]}, channel: {mean_paths: [0, 1, 2, 3, 3, 3, 5, 8]}, beams: [
      random, random, random, random, contiguous]}}
recipe/pointer_aoa: {'@package': _global_, defaults: [pointer, {override /csi: aoa}, _self_], trainer: {max_steps: 3500},
  loss: {entropy_bonus: 0.02}, references: [chordal, formula]}
recipe/pointer_cqi: {'@package': _global_, defaults: [pointer, {override /csi: cqi}, _self_], start_from: perfect,
  trainer: {max_steps: 3000, learning_rate: 0.002}, loss: {entropy_bonus: 0.05}, vary: {csi: {
      reported_beams: [1, 2, 2, 3, 3, 4, 4, 6, 8], coefficient_bits: [4, 6, 8, 8, 8, 12]}}}
recipe/pointer_noisy: {'@package': _global_, defaults: [pointer, {override /csi: noisy}, _self_], start_from: perfect,
  trainer: {max_steps: 3000, learning_rate: 0.002}, loss: {entropy_bonus: 0.05}, vary: {csi: {
      error_db: [-30, -20, -15, -10, -10, -5, 0, 5]}}}
scheduler/all: {names: [random, rbf, mbas, sus, chordal, css, greedy, swap, formula, pointer, pointer_search,
    bound], extra: [], epsilon: null, max_overlap: null, threshold: null, dominant_beams: null,
  checkpoint: null, samples: null}
scheduler/bound: {_target_: baselines.SingleUserBound}
scheduler/chordal: {_target_: baselines.Chordal, threshold: null, count_paths: visible}
scheduler/css: {_target_: baselines.CSS, epsilon: null, max_overlap: null, dominant_beams: null}
scheduler/exhaustive: {_target_: baselines.Exhaustive, max_sets: 1000000}
scheduler/formula: {_target_: mmlearn.Formula, csi: '${csi.name}'}
scheduler/greedy: {_target_: baselines.Greedy}
scheduler/joint: {_target_: baselines.Joint, rounds: 2}
scheduler/mbas: {_target_: baselines.MBAS, max_overlap: null, dominant_beams: null}
scheduler/pointer: {_target_: mmlearn.Pointer, checkpoint: null, csi: '${csi.name}'}
scheduler/pointer_search: {_target_: mmlearn.PointerSearch, checkpoint: null, csi: '${csi.name}', samples: 4, temperature: 2,
  polish: 2}
scheduler/random: {_target_: baselines.Random}
scheduler/rbf: {_target_: baselines.RandomBeamforming, active_beams: null}
scheduler/round_robin: {_target_: baselines.RoundRobin}
scheduler/search: {_target_: baselines.Search, restarts: 40}
scheduler/sus: {_target_: baselines.SUS, epsilon: null}
scheduler/swap: {_target_: baselines.Swap}
scoring/aqnm: {_target_: mmlearn.AQNMScoring}
scoring/symbols: {_target_: mmlearn.SymbolScoring, modulation: gaussian, symbols: 2000}
system/paper: {antennas: 128, rf_chains: 40, users: 200, scheduled: 12, bits: 3, snr_db: 6, subcarriers: 1}
train: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {receiver: zf},
    {csi: perfect}, {policy: attention}, {loss: reinforce}, {trainer: single}, {recipe: null},
    {override hydra/job_logging: none}, {override hydra/hydra_logging: none}], output_dir: 'outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}',
  start_from: null, references: [css, greedy], vary: {}, weighted_share: 0}
trainer/ddp: {defaults: [single, _self_], strategy: ddp, devices: 2}
trainer/single: {max_steps: 3000, drops_per_step: 16, samples: 8, learning_rate: 0.007, validate_every: 100,
  validation_drops: 256, validation_points: 32, validation_share: 0.2, strategy: auto, devices: 1,
  num_nodes: 1}
