# The config files of folder format 2 that differ from format 1's. Never change them.
channel/clustered: {_target_: mmlearn.ClusteredChannels, clusters: 4, cluster_spread_deg: 3, sector_deg: 120, elevation_spread_deg: 30,
  mean_paths: 2, k_factor_db: 10, snr_spread_db: 20, max_delay: 4}
channel/deepmimo: {'@package': _global_, defaults: [file, _self_], channel: {axes: [user, ue_ant, antenna, subcarrier],
    select: {ue_ant: 0, subcarrier: 0}, element_order: [row, column]}}
channel/file: {'@package': _global_, channel: {_target_: mmlearn.FileChannels, path: null, axes: null, variable: null,
    select: {}, normalize: user, portion: [0, 1], element_order: [polarisation, row, column]},
  system: {antennas: null, rows: null, polarisations: null, rf_chains: null, users: null, subcarriers: null}}
channel/geometric: {_target_: mmlearn.GeometricChannels, mean_paths: 3, aligned: false, snr_spread_db: '${oc.select:_snr_spread_db,0}',
  max_delay: 4, elevation_spread_deg: 60}
channel/rayleigh: {_target_: mmlearn.RayleighChannels, snr_spread_db: '${oc.select:_snr_spread_db,0}', max_delay: 4}
channel/sionna: {'@package': _global_, defaults: [file, _self_], channel: {axes: [drop, rx, antenna, user, tx_ant,
      time, subcarrier], select: {rx: 0, tx_ant: 0, time: 0, subcarrier: 0}, element_order: [
      polarisation, column, row]}}
combiner/one_stage: {'@package': _global_, combiner: one_stage}
combiner/two_stage: {'@package': _global_, combiner: two_stage}
evaluate: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage},
    {receiver: zf}, {csi: perfect}, {fairness: none}, {scoring: aqnm}, {power: default}, {scheduler: all},
    {experiment: null}, {override hydra/job_logging: none}, {override hydra/hydra_logging: none}],
  output_dir: 'outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}', drops: null, tuning_drops: null,
  reference: greedy, also_score: [], backend: auto, timed_drops: 0, write_mat: false, sweep: {
    key: null, values: []}, variants: {}, plot: {name: sum_rate, title: null, kind: means, figures: [
      sum_rate, shortfall], x: null, theory: []}}
experiment/aoa: {'@package': _global_, defaults: [{override /csi: aoa}], reference: formula_tuned, scheduler: {
    names: [random, chordal, formula, formula_tuned, pointer]}, sweep: {key: system.snr_db,
    values: [-10, 0, 6, 20]}, plot: {name: aoa, figures: [sum_rate, difference]}}
experiment/bit_errors: {'@package': _global_, defaults: [{override /scoring: symbols}], drops: 100, reference: greedy_tuned,
  scoring: {modulation: 16qam}, scheduler: {names: [random, mbas, sus, chordal, css, greedy,
      greedy_tuned, pointer]}, sweep: {key: system.bits, values: [1, 2, 3]}, plot: {name: bit_errors,
    figures: [sinr_db, bit_error_rate]}}
experiment/energy: {'@package': _global_, defaults: [{override /scoring: bussgang}], drops: 64, tuning_drops: 32,
  reference: greedy_tuned, scheduler: {names: [sus, greedy_tuned, pointer]}, sweep: {key: system.bits,
    values: [2, 4, 6, 8, 10, 12]}, variants: {one stage / N=S=8: [system.rf_chains=8, system.scheduled=8],
    one stage / N=12: [system.rf_chains=12], one stage / N=16: [system.rf_chains=16], one stage / N=40: [],
    two stages / N=S=8: [combiner=two_stage, system.rf_chains=8, system.scheduled=8], two stages / N=12: [
      combiner=two_stage, system.rf_chains=12], two stages / N=16: [combiner=two_stage, system.rf_chains=16],
    two stages / N=40: [combiner=two_stage]}, plot: {name: energy, kind: grid, figures: [energy_efficiency]}}
experiment/fairness: {'@package': _global_, defaults: [{override /fairness: proportional}], reference: greedy_tuned,
  scheduler: {names: [round_robin, random, mbas, sus, css, greedy, greedy_tuned, formula, pointer]},
  plot: {name: fairness, figures: [sum_rate, jain_index, rate_p5, difference]}}
experiment/feedback: {'@package': _global_, defaults: [{override /csi: cqi}], drops: 1000, reference: swap_tuned,
  scheduler: {names: [mbas, sus, css, greedy, greedy_tuned, swap_tuned, formula_tuned, pointer]},
  sweep: {key: csi.reported_beams, values: [1, 2, 3, 4, 6, 8]}, plot: {name: feedback, figures: [
      sum_rate, difference], x: feedback_bits}}
experiment/fig2a: {'@package': _global_, drops: 400, scheduler: {names: [random, mbas, sus, chordal, chordal_printed,
      css, css_tuned, greedy, greedy_tuned, pointer]}, sweep: {key: system.snr_db, values: [
      -10, -5, 0, 5, 10, 15, 20]}, variants: {'random beams / ': [], 'contiguous beams / ': [
      beams=contiguous]}, plot: {name: fig2a, figures: [sum_rate]}}
experiment/fig2b: {'@package': _global_, defaults: [fig2a, _self_], channel: {mean_paths: 8}, scheduler: {names: [
      random, mbas, sus, chordal, chordal_printed, css, greedy, greedy_tuned, pointer]}, plot: {
    name: fig2b}}
experiment/fig3a: {'@package': _global_, defaults: [fig2a, _self_], scheduler: {names: [random, mbas, sus, chordal,
      chordal_printed, css, greedy, greedy_tuned, pointer]}, sweep: {key: system.rf_chains,
    values: [16, 24, 32, 48, 64, 96, 128]}, plot: {name: fig3a}}
experiment/fig3b: {'@package': _global_, drops: 400, system: {rf_chains: 128}, scheduler: {names: [random, mbas,
      sus, chordal, css, greedy, greedy_tuned, pointer]}, sweep: {key: system.bits, values: [
      1, 2, 3, 4, 5, 6, 7, 8]}, plot: {name: fig3b, figures: [sum_rate]}}
experiment/fig5: {'@package': _global_, drops: 400, scheduler: {names: [chordal, chordal_printed, css, pointer]},
  sweep: {key: system.snr_db, values: [-10, -5, 0, 5, 10, 15, 20]}, variants: {random beams / aligned: [
      channel.aligned=true], random beams / arbitrary: [], contiguous beams / aligned: [beams=contiguous,
      channel.aligned=true], contiguous beams / arbitrary: [beams=contiguous]}, plot: {name: fig5,
    figures: [sum_rate]}}
experiment/joint: {'@package': _global_, drops: 500, reference: swap_tuned, scheduler: {names: [greedy, swap_tuned]},
  variants: {random beams: [], strongest beams: [beams=strongest, 'scheduler.names=[greedy,swap_tuned,joint]']},
  plot: {name: joint, figures: [sum_rate]}}
experiment/mmse: {'@package': _global_, drops: 200, reference: swap_tuned, scheduler: {names: [sus, css, greedy,
      greedy_tuned, swap_tuned, pointer]}, sweep: {key: system.snr_db, values: [-10, 0, 10,
      20]}, variants: {ZF: [receiver=zf], MMSE: [receiver=mmse]}, plot: {name: mmse, figures: [
      sum_rate, difference]}}
experiment/noisy: {'@package': _global_, defaults: [{override /csi: noisy}], drops: 500, reference: swap_tuned,
  scheduler: {names: [mbas, sus, css, css_tuned, greedy, greedy_tuned, swap_tuned, formula_tuned,
      pointer]}, sweep: {key: csi.error_db, values: [-20, -10, -5, 0, 5]}, variants: {'raw estimate / ': [],
    'denoised / ': [csi.denoise=true]}, plot: {name: noisy, figures: [sum_rate, difference]}}
experiment/quantiser: {'@package': _global_, defaults: [{override /scoring: bussgang}], drops: 400, also_score: [
    aqnm], reference: greedy_tuned, scheduler: {names: [random, sus, css, greedy, greedy_tuned,
      pointer]}, sweep: {key: system.bits, values: [1, 2, 3, 4, 5]}, plot: {name: quantiser,
    figures: [excess_aqnm, difference_aqnm, difference]}}
experiment/speed: {'@package': _global_, defaults: [{override /scoring: bussgang}], drops: 1000, timed_drops: 300,
  also_score: [aqnm], reference: greedy_tuned, scheduler: {names: [css, css_tuned, greedy, greedy_tuned,
      greedy_shortlist, swap_tuned, swap_shortlist, formula_tuned, pointer, pointer_search]},
  variants: {'6 dB, 3 bits': [], '20 dB, 3 bits': [system.snr_db=20], '6 dB, 1 bit': [system.bits=1]},
  plot: {name: speed, kind: speed}}
experiment/subarray: {'@package': _global_, drops: 400, reference: swap_tuned, system: {rf_chains: 32}, scheduler: {
    names: [random, rbf, sus, css, greedy, greedy_tuned, swap_tuned, pointer]}, sweep: {key: system.snr_db,
    values: [-10, 0, 10, 20]}, variants: {'fully connected / ': [beams=random], 'sub-arrays / ': [
      beams=subarray]}, plot: {name: subarray, figures: [sum_rate, difference]}}
experiment/two_stage: {'@package': _global_, defaults: [{override /scoring: bussgang}], drops: 200, tuning_drops: 64,
  reference: greedy_tuned, scheduler: {names: [random, sus, css, greedy, greedy_tuned, pointer]},
  sweep: {key: system.bits, values: [1, 2, 3, 4, 6]}, variants: {one stage: [], two stages: [
      combiner=two_stage]}, plot: {name: two_stage, figures: [sum_rate, difference]}}
experiment/wideband: {'@package': _global_, drops: 50, reference: band_swap, scheduler: {names: [random, mbas, sus,
      css, greedy, greedy_tuned, band_swap, pointer]}, sweep: {key: system.subcarriers, values: [
      1, 2, 4, 8, 16, 32]}, plot: {name: wideband, figures: [sum_rate, difference]}}
loss/imitation: {_target_: mmlearn.Imitation, entropy_bonus: 0}
loss/reinforce: {_target_: mmlearn.Reinforce, entropy_bonus: 0.15}
loss/relaxed: {_target_: mmlearn.Relaxed, entropy_bonus: 0.03, temperature: 1}
policy/attention: {_target_: mmlearn.policy.networks.pointer.network.PointerNetwork, width: 32, attention: true}
policy/attention_model: {_target_: mmlearn.policy.networks.attention_model.AttentionModel, width: 64, layers: 2, heads: 4,
  chains: 40, candidates: 96}
policy/lstm_pointer: {_target_: mmlearn.policy.networks.lstm_pointer.LSTMPointer, width: 64, chains: 40, candidates: 96}
policy/no_attention: {_target_: mmlearn.policy.networks.pointer.network.PointerNetwork, width: 32, attention: false}
power/default: {_target_: mmlearn.PowerModel, bandwidth_hz: 1000000000.0, lna_mw: 136, phase_shifter_mw: 42,
  splitter_mw: 19.5, adder_mw: 19.5, rf_chain_mw: 45, adc_fj_per_step: 65, fixed_mw: 0}
recipe/attention_model: {'@package': _global_, defaults: [{override /policy: attention_model}, _self_], trainer: {max_steps: 8500,
    validate_every: 500}, loss: {entropy_bonus: 0.05}}
recipe/lstm_pointer: {'@package': _global_, defaults: [{override /policy: lstm_pointer}, _self_], trainer: {max_steps: 7000,
    validate_every: 500}, loss: {entropy_bonus: 0.05}}
recipe/pointer: {'@package': _global_, trainer: {max_steps: 10000, validate_every: 1000, validation_points: 48,
    learning_rate: 0.004}, loss: {entropy_bonus: 0.1}, weighted_share: 0.15, vary: {system: {
      antennas: [32, 64, 64, 128, 128, 128, 128], rows: [1, 1, 1, 1, 4, 8], rf_chains: [12,
        20, 28, 40, 40, 40, 40, 64], users: [14, 30, 60, 120, 200, 200, 200, 200, 400], scheduled: [
        2, 4, 6, 8, 10, 12, 12, 12, 12, 16], bits: [1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 6, .inf],
      snr_db: [-10, -3, 0, 3, 6, 6, 6, 10, 15, 20, 20, 30]}, channel: {kind: [geometric, geometric,
        geometric, geometric, clustered, clustered, rayleigh], snr_spread_db: [0, 0, 0, 0, 20,
        40], geometric: {mean_paths: [0, 1, 2, 3, 3, 3, 3, 5, 8]}, clustered: {clusters: [1,
          1, 2, 4, 8, 20], cluster_spread_deg: [1, 2, 3, 8], sector_deg: [30, 120, 120], k_factor_db: [
          0, 10, 20]}}, beams: [random, random, random, random, random, contiguous, strongest,
      subarray], combiner: [one_stage, one_stage, one_stage, one_stage, two_stage]}}
recipe/pointer_aoa: {'@package': _global_, defaults: [pointer, {override /csi: aoa}, _self_], start_from: perfect,
  trainer: {max_steps: 2000, validate_every: 500, learning_rate: 0.005}, loss: {entropy_bonus: 0.02},
  vary: {beams: [random, random, random, random, contiguous], channel: {kind: [geometric, geometric,
        geometric, clustered]}}, references: [chordal, formula]}
recipe/pointer_bussgang: {'@package': _global_, defaults: [pointer, {override /scoring: bussgang}, _self_], start_from: perfect,
  trainer: {max_steps: 2500, validate_every: 500, learning_rate: 0.003}, loss: {entropy_bonus: 0.05},
  vary: {system: {bits: [1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 6]}}}
recipe/pointer_cqi: {'@package': _global_, defaults: [pointer, {override /csi: cqi}, _self_], start_from: perfect,
  trainer: {max_steps: 1500, validate_every: 500, learning_rate: 0.003}, loss: {entropy_bonus: 0.03},
  vary: {beams: [random, random, random, random, contiguous], csi: {reported_beams: [1, 2, 2,
        3, 3, 4, 4, 6, 8], coefficient_bits: [4, 6, 8, 8, 8, 12]}}}
recipe/pointer_mmse: {'@package': _global_, defaults: [pointer, {override /receiver: mmse}, _self_], start_from: perfect,
  trainer: {max_steps: 1000, validate_every: 500, learning_rate: 0.003}, loss: {entropy_bonus: 0.05}}
recipe/pointer_mmse_bussgang: {'@package': _global_, defaults: [pointer, {override /receiver: mmse}, {override /scoring: bussgang},
    _self_], start_from: mmse, trainer: {max_steps: 1000, validate_every: 500, learning_rate: 0.003},
  loss: {entropy_bonus: 0.05}}
recipe/pointer_noisy: {'@package': _global_, defaults: [pointer, {override /csi: noisy}, _self_], start_from: perfect,
  trainer: {max_steps: 2000, validate_every: 500, learning_rate: 0.003}, loss: {entropy_bonus: 0.03},
  vary: {beams: [random, random, random, random, contiguous], csi: {error_db: [-30, -20, -15,
        -10, -10, -5, -5, 0, 0, 5], denoise: [false, false, true]}}}
reward/sum_rate: {_target_: mmlearn.training.rewards.weighted_sum_rate}
scheduler/all: {names: [random, rbf, mbas, sus, chordal, css, greedy, greedy_tuned, swap, formula, pointer,
    pointer_search, bound], extra: [], epsilon: null, max_overlap: null, threshold: null, dominant_beams: null,
  backoff_db: null, shortlist: null, checkpoint: null, samples: null}
scheduler/band_swap: {_target_: baselines.BandSwap, rounds: 4}
scheduler/bound: {_target_: baselines.SingleUserBound, strict: true}
scheduler/chordal_printed: {_target_: baselines.Chordal, threshold: null, count_paths: all}
scheduler/css_tuned: {_target_: mmlearn.Tuned, scheduler: baselines.CSS, backoff_db: null, limit: null, stop: null,
  epsilon: null, max_overlap: null, dominant_beams: null}
scheduler/formula_tuned: {_target_: mmlearn.Tuned, scheduler: mmlearn.Formula, backoff_db: null, limit: null, stop: null,
  csi: '${csi.name}', varied: true}
scheduler/greedy: {_target_: baselines.Greedy, shortlist: null}
scheduler/greedy_shortlist: {_target_: mmlearn.Tuned, scheduler: baselines.Greedy, backoff_db: null, limit: null, stop: null,
  shortlist: pointer}
scheduler/greedy_tuned: {_target_: mmlearn.Tuned, scheduler: baselines.Greedy, backoff_db: null, limit: null, stop: null,
  shortlist: null}
scheduler/pointer: {_target_: mmlearn.Pointer, checkpoint: null, csi: '${csi.name}', denoise: null}
scheduler/pointer_search: {_target_: mmlearn.PointerSearch, checkpoint: null, csi: '${csi.name}', denoise: null, samples: null,
  temperature: null, polish: null}
scheduler/search: {_target_: baselines.Search, restarts: 40, scoring: null}
scheduler/swap: {_target_: baselines.Swap, shortlist: null, allow_fewer: false}
scheduler/swap_shortlist: {_target_: mmlearn.Tuned, scheduler: baselines.Swap, backoff_db: null, limit: null, stop: null,
  shortlist: pointer, allow_fewer: true}
scheduler/swap_tuned: {_target_: mmlearn.Tuned, scheduler: baselines.Swap, backoff_db: null, limit: null, stop: null,
  shortlist: null, allow_fewer: true}
scoring/aqnm: {_target_: mmlearn.AQNMScoring, name: aqnm}
scoring/bussgang: {_target_: mmlearn.BussgangScoring, name: bussgang}
scoring/symbols: {_target_: mmlearn.SymbolScoring, name: symbols, modulation: gaussian, symbols: 2000}
system/paper: {antennas: 128, rows: 1, polarisations: 1, rf_chains: 40, users: 200, scheduled: 12, bits: 3,
  quantiser: lloyd_max, snr_db: 6, subcarriers: 1}
train: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage},
    {receiver: zf}, {csi: perfect}, {scoring: aqnm}, {policy: attention}, {loss: reinforce},
    {reward: sum_rate}, {trainer: single}, {recipe: null}, {override hydra/job_logging: none},
    {override hydra/hydra_logging: none}], output_dir: 'outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}',
  start_from: null, references: [css, greedy], vary: {}, weighted_share: 0}
trainer/single: {max_steps: 3000, drops_per_step: 16, samples: 8, learning_rate: null, validate_every: 100,
  validation_drops: 256, validation_points: 32, validation_share: 0.2, strategy: auto, devices: 1,
  num_nodes: 1}
