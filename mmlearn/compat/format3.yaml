# The config files of folder format 3 that differ from format 2's. Never change them.
beams/follow: {'@package': _global_, beams: follow}
channel/array: {'@package': _global_, channel: {_target_: mmlearn.ArrayChannels, array: {_target_: null}, axes: null, variable: null,
      select: {}, normalize: user, portion: [0, 1], element_order: [polarisation, row, column], layouts: [], user_beam: first,
      carrier_hz: null, skip_subcarriers: []}, system: {antennas: null, rows: null, polarisations: null, rf_chains: null,
      users: null, subcarriers: null}}
channel/clustered: {_target_: mmlearn.ClusteredChannels, clusters: 4, cluster_spread_deg: 3, sector_deg: 120, elevation_spread_deg: 30,
    mean_paths: 2, k_factor_db: 10, snr_spread_db: 20, max_delay: 4, speed_kmh: null}
channel/deepmimo: {'@package': _global_, defaults: [file, _self_], channel: {axes: [user, ue_ant, antenna, subcarrier], layouts: [
        [user, ue_ant, antenna, subcarrier, time], [user, ue_ant, antenna, path, time]], select: {ue_ant: 0, subcarrier: 0},
      element_order: [row, column]}}
channel/file: {'@package': _global_, channel: {_target_: mmlearn.FileChannels, path: null, axes: null, variable: null, select: {},
      normalize: user, portion: [0, 1], element_order: [polarisation, row, column], layouts: [], user_beam: first,
      carrier_hz: null, skip_subcarriers: []}, system: {antennas: null, rows: null, polarisations: null, rf_chains: null,
      users: null, subcarriers: null}}
channel/geometric: {_target_: mmlearn.GeometricChannels, mean_paths: 3, aligned: false, snr_spread_db: '${oc.select:_snr_spread_db,0}',
    max_delay: 4, elevation_spread_deg: 60, speed_kmh: null}
channel/paths: {'@package': _global_, channel: {_target_: mmlearn.PathListChannels, path: null, speed_kmh: null, normalize: user,
      portion: [0, 1], pair: null}, system: {users: null}}
channel/rayleigh: {_target_: mmlearn.RayleighChannels, snr_spread_db: '${oc.select:_snr_spread_db,0}', max_delay: 4, speed_kmh: null}
channel/sionna_rt: {'@package': _global_, defaults: [file, _self_], channel: {axes: [user, ue_ant, tx, antenna, time, subcarrier],
      layouts: [[complex, user, ue_ant, tx, antenna, time, subcarrier]], select: {ue_ant: 0, tx: 0, time: 0, subcarrier: 0},
      element_order: [polarisation, column, row]}}
common: {seed: 0, threads: 1, device: cpu, precision: single, hydra: {output_subdir: null, run: {dir: .}, sweep: {dir: '${output_dir}',
        subdir: '${hydra.job.num}'}, job: {chdir: false}}}
csi/sounded: {_target_: mmlearn.SoundedCSI, name: sounded, period: 80, delay: 4, error_db: null}
evaluate: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage}, {receiver: zf},
      {csi: perfect}, {fairness: none}, {scoring: aqnm}, {link: shannon}, {traffic: full_buffer}, {power: default},
      {scheduler: all}, {experiment: null}, {override hydra/job_logging: none}, {override hydra/hydra_logging: none}],
    output_dir: 'outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}', drops: null, slots: null, settling_slots: 0, tuning_drops: null,
    reference: greedy, also_score: [], backend: auto, timed_drops: 0, write_mat: false, networks: {}, sweep: {key: null,
      values: []}, variants: {}, plot: {name: sum_rate, title: null, kind: means, figures: [sum_rate, shortfall],
      x: null, theory: []}}
experiment/files: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, {override /traffic: files}, _self_], system: {
      antennas: 64, rf_chains: 16, bandwidth_hz: 400000000.0}, slots: 800, settling_slots: 200, reference: index_tuned,
    scheduler: {names: [proportional_fair, max_weight, mlwdf, index_tuned, pointer]}, sweep: {key: traffic.rate_mbps,
      values: [60, 110]}, plot: {name: files, figures: [perceived_mbps, delay_p95_ms]}}
experiment/frames: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, {override /traffic: frames}, _self_], system: {
      antennas: 64, rf_chains: 16}, slots: 500, tuning_drops: 6, settling_slots: 150, reference: index_tuned, scheduler: {
      names: [proportional_fair, max_weight, mlwdf, exp_rule, earliest_deadline, index_tuned, pointer]}, sweep: {
      key: traffic.rate_mbps, values: [34, 40, 46]}, plot: {name: frames, figures: [late_share, satisfied_share]}}
experiment/mobility: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, _self_], system: {antennas: 64, rf_chains: 16},
    channel: {speed_kmh: 3}, slots: 500, settling_slots: 150, reference: index_tuned, scheduler: {names: [mbas, sus,
        css, proportional_fair, index_tuned, pointer], dominant_beams: 2}, sweep: {key: channel.speed_kmh, values: [
        0, 3, 30]}, plot: {name: mobility, figures: [goodput, geometric_throughput, block_error_rate, difference]}}
experiment/small_cell: {'@package': _global_, defaults: [{override /csi: sounded}, {override /link: mcs}, {override /fairness: proportional}],
    system: {antennas: 32, rf_chains: 32, users: 64, scheduled: 8, bandwidth_hz: 100000000.0}, channel: {speed_kmh: [
        3, 3, 3, 3, 30]}, drops: 16, slots: 1200, settling_slots: 200, reference: index_tuned, scheduler: {names: [
        proportional_fair, index_tuned, pointer]}, plot: {name: small_cell}}
experiment/speed: {'@package': _global_, defaults: [{override /scoring: bussgang}], drops: 1000, timed_drops: 300, also_score: [aqnm],
    reference: greedy_tuned, scheduler: {names: [css, css_tuned, greedy, greedy_tuned, greedy_shortlist, swap_tuned,
        swap_shortlist, formula_tuned, pointer_fast, pointer, pointer_search]}, variants: {'6 dB, 3 bits': [], '20 dB, 3 bits': [
        system.snr_db=20], '6 dB, 1 bit': [system.bits=1]}, plot: {name: speed, kind: speed}}
link/mcs: {_target_: mmlearn.MCSLink, table: 2, target: 0.1, step_db: null}
link/shannon: {_target_: mmlearn.ShannonLink}
loss/actor_critic: {_target_: mmlearn.ActorCritic, entropy_bonus: 0.03, value_weight: 0.5}
loss/hindsight: {_target_: mmlearn.training.hindsight.Hindsight, updates: 12}
loss/ppo: {_target_: mmlearn.PPO, entropy_bonus: 0.03, value_weight: 0.5, updates: 4, clip: 0.2}
optimizer/adam: {_target_: torch.optim.Adam, _partial_: true, betas: [0.9, 0.99]}
optimizer/adamw: {_target_: torch.optim.AdamW, _partial_: true, betas: [0.9, 0.99], weight_decay: 0.01}
optimizer/sgd: {_target_: torch.optim.SGD, _partial_: true, momentum: 0.9}
policy/cell: {_target_: mmlearn.policy.networks.cell.CellNetwork, width: 64}
power/default: {_target_: mmlearn.PowerModel, bandwidth_hz: '${oc.select:system.bandwidth_hz,1.0e+9}', lna_mw: 136, phase_shifter_mw: 42,
    splitter_mw: 19.5, adder_mw: 19.5, rf_chain_mw: 45, adc_fj_per_step: 65, fixed_mw: 0}
recipe/pointer: {'@package': _global_, trainer: {max_steps: 10000, validate_every: 1000, validation_points: 48, learning_rate: 0.004},
    loss: {entropy_bonus: 0.1}, weighted_share: 0.15, vary: {system: {antennas: [32, 64, 64, 128, 128, 128, 128],
        rows: [1, 1, 1, 1, 4, 8], rf_chains: [12, 20, 28, 40, 40, 40, 40, 64], users: [14, 30, 60, 120, 200, 200,
          200, 200, 400], scheduled: [2, 4, 6, 8, 10, 12, 12, 12, 12, 16], bits: [1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 6,
          .inf], snr_db: [-10, -3, 0, 3, 6, 6, 6, 10, 15, 20, 20, 30]}, channel: {kind: [geometric, geometric, geometric,
          geometric, clustered, clustered, rayleigh], snr_spread_db: [0, 0, 0, 0, 20, 40], geometric: {mean_paths: '${oc.select:vary.channel.mean_paths,[0,
            1, 2, 3, 3, 3, 3, 5, 8]}'}, clustered: {clusters: [1, 1, 2, 4, 8, 20], cluster_spread_deg: [1, 2, 3, 8],
          sector_deg: [30, 120, 120], k_factor_db: [0, 10, 20]}}, beams: [random, random, random, random, random,
        contiguous, strongest, subarray], combiner: [one_stage, one_stage, one_stage, one_stage, two_stage], optional: {
        system: {rows: [4, 8]}, channel: {kind: [rayleigh]}, beams: [strongest, subarray]}}}
recipe/pointer_aoa: {'@package': _global_, defaults: [pointer, {override /csi: aoa}, _self_], start_from: 'perfect?', trainer: {max_steps: 2000,
      validate_every: 500, learning_rate: 0.005}, loss: {entropy_bonus: 0.02}, vary: {beams: [random, random, random,
        random, contiguous], channel: {kind: [geometric, geometric, geometric, clustered]}}, references: [chordal,
      formula]}
recipe/pointer_cell: {'@package': _global_, defaults: [{override /beams: follow}, {override /csi: sounded}, {override /link: mcs}, {
        override /fairness: proportional}, {override /policy: cell}, {override /loss: hindsight}, _self_], system: {
      antennas: 64, rf_chains: 16, users: 64, scheduled: 8, bandwidth_hz: 100000000.0}, channel: {speed_kmh: [3, 3,
        3, 3, 30]}, link: {step_db: 0.3}, slots: 400, settling_slots: 100, trainer: {max_steps: 700, drops_per_step: 8,
      episode_slots: 200, validate_every: 175, validation_episodes: 8}, vary: {system: {antennas: [32, 64, 64, 64,
          96], rf_chains: [12, 16, 16, 16, 32], users: [24, 48, 64, 64, 96], scheduled: [4, 6, 8, 8, 8, 10], bits: [
          2, 3, 3, 3, 4], snr_db: [-3, 6, 6, 6, 15]}, channel: {kind: [geometric, geometric, geometric, geometric,
          clustered], snr_spread_db: [10, 20, 20, 30], speed_kmh: [0, 0, 1, 3, 30, [3, 3, 3, 3, 30], [3, 3, 3, 3,
            30], [0, 1, 3, 10, 60], [1, 2, 5, 10]], geometric: {mean_paths: [1, 3, 3, 3, 6]}}, csi: {period: [20,
          80, 80, 80, 160], delay: [1, 4, 4, 4, 8], error_db: [null, null, null, null, null, -10, -3]}, beams: [follow,
        follow, follow, random], fairness: [proportional, proportional, proportional, none], traffic: {kind: [full_buffer,
          full_buffer, frames, files], frames: {rate_mbps: [30, 40, 50], budget_ms: [5, 10, 10]}, files: {rate_mbps: [
            15, 25, 35], megabytes: [0.03, 0.1]}}}}
scheduler/all: {names: [random, rbf, mbas, sus, chordal, css, greedy, greedy_tuned, swap, formula, pointer, pointer_search, bound],
    extra: [], epsilon: null, max_overlap: null, threshold: null, dominant_beams: null, backoff_db: null, shortlist: null,
    checkpoint: null, samples: null, scoring: null}
scheduler/earliest_deadline: {_target_: mmlearn.Prioritised, priority: earliest_deadline, scheduler: baselines.Greedy, sharpness: null}
scheduler/exp_rule: {_target_: mmlearn.Prioritised, priority: exp_rule, scheduler: baselines.Greedy, sharpness: null}
scheduler/formula: {_target_: mmlearn.Formula, csi: '${oc.select:csi.name,own}'}
scheduler/formula_tuned: {_target_: mmlearn.Tuned, scheduler: mmlearn.Formula, backoff_db: null, limit: null, stop: null, csi: '${oc.select:csi.name,own}',
    varied: true}
scheduler/greedy: {_target_: baselines.Greedy, shortlist: null, scoring: null}
scheduler/greedy_shortlist: {_target_: mmlearn.Tuned, scheduler: baselines.Greedy, backoff_db: null, limit: null, stop: null, shortlist: pointer,
    scoring: null}
scheduler/greedy_tuned: {_target_: mmlearn.Tuned, scheduler: baselines.Greedy, backoff_db: null, limit: null, stop: null, shortlist: null,
    scoring: null}
scheduler/index_tuned: {_target_: baselines.Index, fairness: null, slowness: null, urgency: null, brevity: null, patience: null, distrust: null,
    shrink: null, backoff_db: null, margin_db: null, stale_margin_db: null, outer_loop: null, hearings: 8}
scheduler/max_weight: {_target_: mmlearn.Prioritised, priority: max_weight, scheduler: baselines.Greedy}
scheduler/mlwdf: {_target_: mmlearn.Prioritised, priority: mlwdf, scheduler: baselines.Greedy}
scheduler/pointer: {_target_: mmlearn.Pointer, checkpoint: null, csi: '${oc.select:csi.name,own}', denoise: null, shortlist: null}
scheduler/pointer_fast: {_target_: mmlearn.Pointer, checkpoint: null, csi: '${oc.select:csi.name,own}', denoise: null, shortlist: 48}
scheduler/pointer_search: {_target_: mmlearn.PointerSearch, checkpoint: null, csi: '${oc.select:csi.name,own}', denoise: null, samples: null,
    temperature: null, polish: null, shortlist: null}
scheduler/proportional_fair: {_target_: mmlearn.Prioritised, priority: proportional_fair, scheduler: baselines.Greedy}
scheduler/swap: {_target_: baselines.Swap, shortlist: null, allow_fewer: false, scoring: null}
scheduler/swap_shortlist: {_target_: mmlearn.Tuned, scheduler: baselines.Swap, backoff_db: null, limit: null, stop: null, shortlist: pointer,
    allow_fewer: true, scoring: null}
scheduler/swap_tuned: {_target_: mmlearn.Tuned, scheduler: baselines.Swap, backoff_db: null, limit: null, stop: null, shortlist: null,
    allow_fewer: true, scoring: null}
system/paper: {antennas: 128, rows: 1, polarisations: 1, rf_chains: 40, users: 200, scheduled: 12, bits: 3, quantiser: lloyd_max,
    snr_db: 6, subcarriers: 1, carrier_hz: 28000000000.0, slot_us: 125, bandwidth_hz: 1000000000.0}
traffic/files: {_target_: mmlearn.Files, rate_mbps: 20, megabytes: 0.5, budget_ms: null}
traffic/frames: {_target_: mmlearn.Frames, rate_mbps: 30, budget_ms: 10, per_second: 60}
traffic/full_buffer: {_target_: mmlearn.FullBuffer}
train: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage}, {receiver: zf},
      {csi: perfect}, {fairness: none}, {scoring: aqnm}, {link: shannon}, {traffic: full_buffer}, {policy: attention},
      {loss: reinforce}, {reward: sum_rate}, {optimizer: adam}, {trainer: single}, {recipe: null}, {override hydra/job_logging: none},
      {override hydra/hydra_logging: none}], output_dir: 'outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}', start_from: null,
    slots: null, settling_slots: 0, lr_schedule: {}, callbacks: {}, references: null, vary: {}, weighted_share: 0}
trainer/single: {max_steps: 3000, drops_per_step: 16, samples: 8, learning_rate: null, validate_every: 100, validation_drops: 256,
    validation_points: 32, validation_share: 0.2, clip_norm: 1.0, episode_slots: 256, learned_slots: 8, discount: 0.95,
    validation_episodes: 16, strategy: auto, devices: 1, num_nodes: 1}
