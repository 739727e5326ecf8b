# The config files of folder format 4 that differ from format 3's. Never change them.
channel/paths: {'@package': _global_, channel: {_target_: mmlearn.PathListChannels, path: null, speed_kmh: null, normalize: user, portion: [
          0, 1], pair: null, axes: null, carrier_hz: null, bearing_deg: 0, tilt_deg: 0}, system: {users: null}}
csi/pilots: {_target_: mmlearn.PilotCSI, name: pilots, period: 80, delay: 4, pilot_length: 64, shared_by: 8, tracker: kalman, error_db: null}
evaluate: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage}, {receiver: zf},
        {csi: perfect}, {fairness: none}, {scoring: aqnm}, {link: shannon}, {traffic: full_buffer}, {power: default}, {scheduler: all},
        {experiment: null}, {override hydra/job_logging: none}, {override hydra/hydra_logging: none}], output_dir: 'outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}',
      drops: null, slots: null, settling_slots: 0, metrics: [], objective: null, tuning_drops: null, reference: greedy, also_score: [],
      backend: auto, timed_drops: 0, write_mat: false, trace: false, networks: {}, sweep: {key: null, values: []}, variants: {},
      plot: {name: sum_rate, title: null, kind: means, figures: [sum_rate, shortfall], x: null, theory: []}}
experiment/deadlines: {'@package': _global_, defaults: [{override /traffic: packets}], system: {antennas: 16, rf_chains: 16, users: 16, scheduled: 4,
        bandwidth_hz: 100000000.0}, channel: {speed_kmh: 3, snr_spread_db: 20}, drops: 96, tuning_drops: 32, slots: 800, settling_slots: 100,
      reference: mlwdf, scheduler: {names: [max_weight, mlwdf, exp_rule, earliest_deadline, index_tuned, pointer]}, sweep: {key: traffic.rate_mbps,
        values: [70, 80]}, plot: {name: deadlines, figures: [late_share, difference]}}
experiment/files: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, {override /csi: pilots}, {override /link: robust},
        {override /traffic: files}, _self_], system: {antennas: 64, rf_chains: 16, bandwidth_hz: 400000000.0}, slots: 1000, settling_slots: 400,
      reference: index_tuned, scheduler: {names: [proportional_fair, max_weight, mlwdf, index_tuned, pointer]}, sweep: {key: traffic.rate_mbps,
        values: [60, 110]}, plot: {name: files, figures: [perceived_mbps, delay_p95_ms]}}
experiment/frames: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, {override /csi: pilots}, {override /link: robust},
        {override /traffic: frames}, _self_], system: {antennas: 64, rf_chains: 16}, slots: 1600, settling_slots: 800, reference: index_tuned,
      scheduler: {names: [proportional_fair, max_weight, mlwdf, exp_rule, earliest_deadline, index_tuned, pointer]}, sweep: {
        key: traffic.rate_mbps, values: [34, 40]}, plot: {name: frames, figures: [late_share, satisfied_share]}}
experiment/hearing: {'@package': _global_, defaults: [mobility, _self_], slots: 650, settling_slots: 300, reference: proportional_fair, scheduler: {
        names: [proportional_fair], dominant_beams: null}, sweep: {values: [3, 10, 30]}, variants: {'ideal hearing, outer loop': [
          csi=sounded, link=mcs, link.step_db=0.3], real hearing: [csi.tracker=last, link=mcs, link.step_db=0.3], and the tracker: [
          link=mcs, link.step_db=0.3], and the robust link: [], and a tuned scheduler: ['scheduler.names=[index_tuned]']}, plot: {
        name: hearing, figures: [geometric_throughput, block_error_rate]}}
experiment/mobility: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, {override /csi: pilots}, {override /link: robust},
        _self_], system: {antennas: 64, rf_chains: 16}, channel: {speed_kmh: 3}, slots: 500, settling_slots: 150, reference: proportional_fair_tuned,
      scheduler: {names: [mbas, sus, css, proportional_fair, proportional_fair_tuned, index_tuned, pointer], dominant_beams: 2},
      sweep: {key: channel.speed_kmh, values: [0, 3, 10, 30]}, plot: {name: mobility, figures: [goodput, geometric_throughput,
          block_error_rate, difference]}}
experiment/sweep_period: {'@package': _global_, defaults: [mobility, {override /traffic: packets}, _self_], drops: 48, traffic: {rate_mbps: 12, per_second: 100,
        budget_ms: 0.75}, reference: mlwdf, scheduler: {names: [mlwdf], dominant_beams: null}, sweep: {key: csi.period, values: [
          8, 14, 20, 40, 80]}, plot: {name: sweep_period, figures: [late_share, block_error_rate]}}
link/robust: {_target_: mmlearn.RobustLink, table: 2, target: null, step_db: null}
loss/episode_ppo: {_target_: mmlearn.EpisodePPO, epochs: 3, parts: 8, clip: 0.2, discount: 0.95, gae_lambda: 0.6, noise_decay: 0.988, least_noise: 0.4}
policy/priority: {_target_: mmlearn.PriorityNetwork, width: 48, fields: null, from_index: false, overlaps: true, noise: 1.0}
recipe/deadlines: {'@package': _global_, defaults: [{override /traffic: packets}, {override /policy: priority}, {override /loss: episode_ppo},
        _self_], system: {antennas: 16, rf_chains: 16, users: 16, scheduled: 4, bandwidth_hz: 100000000.0}, channel: {speed_kmh: 3,
        snr_spread_db: 20}, slots: 800, settling_slots: 100, references: [mlwdf], trainer: {max_steps: 110, drops_per_step: 96,
        episode_slots: 96, validate_every: 22, validation_episodes: 64}}
recipe/pointer_priority: {'@package': _global_, defaults: [{override /beams: follow}, {override /csi: pilots}, {override /link: robust}, {override /fairness: proportional},
        {override /policy: priority}, {override /loss: episode_ppo}, _self_], system: {antennas: 32, rf_chains: 8, users: 32,
        scheduled: 4, bandwidth_hz: 100000000.0}, channel: {speed_kmh: 10}, slots: 400, settling_slots: 100, references: [], policy: {
        from_index: true, noise: 0.3}, loss: {noise_decay: 0.998, least_noise: 0.15}, trainer: {max_steps: 315, drops_per_step: 32,
        episode_slots: 150, learning_rate: 0.0007, validate_every: 315, validation_episodes: 18}, vary: {system: {bits: [2, 3,
            3, 3, 4], snr_db: [3, 6, 6, 6, 10]}, cases: [{channel: {speed_kmh: [10, 10, 6, [3, 10, 30]]}}, {channel: {speed_kmh: [
                0, 1, 3, 3, 30, [3, 3, 3, 3, 30]], kind: [geometric, geometric, clustered]}, system: {antennas: [32, 48], rf_chains: [
                12], scheduled: [4, 6]}}, &id001 {csi: {kind: [perfect]}, link: {kind: [shannon]}, beams: [random], channel: {
              speed_kmh: [1, 3, 3, 10]}, system: {antennas: [16], rf_chains: [16], users: [16, 20], bits: [3], snr_db: [6]}, traffic: {
              kind: [packets], rate_mbps: [60, 70, 80], budget_ms: [1, 2, 2, 3]}}, {channel: {speed_kmh: [3, 10, [3, 3, 3, 3,
                  30]]}, system: {bits: [3], snr_db: [6]}, traffic: {kind: [frames], rate_mbps: [32, 38, 44], budget_ms: [4, 5,
                10], per_second: [120, 180]}}, {channel: {speed_kmh: [10, 20, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]]}, system: {
              users: [24, 32], rf_chains: [8, 16], scheduled: [4, 6]}}, *id001, {channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]},
            system: {bits: [3], snr_db: [6]}, traffic: {kind: [packets], rate_mbps: [20, 26, 32], budget_ms: [2, 3, 5]}}, {channel: {
              speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}, csi: {kind: [pilots, pilots, perfect]}, traffic: {kind: [files], rate_mbps: [
                20, 30], megabytes: [0.02, 0.05]}}, {channel: {speed_kmh: [3, 10, 30]}, csi: {kind: [pilots, perfect]}, fairness: [
              proportional, proportional, none]}]}}
scheduler/index_tuned: {_target_: baselines.Index, fairness: null, slowness: null, urgency: null, brevity: null, patience: null, opportunism: null,
      pressure: null, crowding: null, hope: null, background: null, distrust: null, wariness: null, realism: null, shrink: null,
      backoff_db: null, margin_db: null, stale_margin_db: null, outer_loop: null, hearings: 8}
scheduler/proportional_fair_tuned: {_target_: baselines.TunedFairness, scheduler: baselines.Greedy, window: null, backoff_db: null}
traffic/mixed: {_target_: mmlearn.Mixed, classes: {video: {_target_: mmlearn.Frames, rate_mbps: 30, budget_ms: 10, per_second: 60}, bulk: {
          _target_: mmlearn.FullBuffer}}, shares: null}
traffic/packets: {_target_: mmlearn.Packets, rate_mbps: 70, per_second: 400, budget_ms: 2}
train: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage}, {receiver: zf},
        {csi: perfect}, {fairness: none}, {scoring: aqnm}, {link: shannon}, {traffic: full_buffer}, {policy: attention}, {loss: reinforce},
        {reward: sum_rate}, {optimizer: adam}, {trainer: single}, {recipe: null}, {override hydra/job_logging: none}, {override hydra/hydra_logging: none}],
      output_dir: 'outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}', start_from: null, slots: null, settling_slots: 0, metrics: [],
      objective: null, lr_schedule: {}, callbacks: {}, references: null, vary: {}, weighted_share: 0}
