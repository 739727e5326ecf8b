# The config files of folder format 5 that differ from format 4's. Never change them.
air/blockage: {_target_: mmlearn.Blockage, loss_db: 13, share: 0.07, duration_ms: 400}
channel/sites: {'@package': _global_, channel: {_target_: mmlearn.Sites, sites: 7, distance_m: 200, max_power_dbm: 23, noise_figure_db: 7, neighbours: true,
        exact_interferers: 32, speed_kmh: null}, system: {snr_db: null}}
evaluate: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage}, {receiver: zf}, {csi: perfect},
        {fairness: none}, {scoring: aqnm}, {link: shannon}, {traffic: full_buffer}, {transmit: full}, {power: default}, {scheduler: all},
        {experiment: null}, {override hydra/job_logging: none}, {override hydra/hydra_logging: none}], output_dir: 'outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}',
    drops: null, slots: null, settling_slots: 0, air: {}, metrics: [], objective: null, constraints: {}, tuning_drops: null, reference: greedy,
    also_score: [], backend: auto, timed_drops: 0, workers: auto, write_mat: false, trace: false, networks: {}, sweep: {key: null,
        values: []}, variants: {}, plot: {name: sum_rate, title: null, kind: means, figures: [sum_rate, shortfall], x: null, theory: []}}
experiment/battery: {'@package': _global_, defaults: [deadlines, _self_], objective: user_energy, constraints: {late_share: 0.025}, drops: 288, reference: index_tuned,
    scheduler: {names: [index_tuned], power_price: 0, checkpoint: battery}, sweep: {key: scheduler.power_price, values: [0, 0.3,
            1]}, variants: {with a price: [scheduler.checkpoint=null], open loop: [scheduler.checkpoint=null, transmit=open_loop,
            transmit.alpha=0.5, sweep.key=transmit.target_db, 'sweep.values=[9,3,-1]'], trained for this limit: ['scheduler.names=[pointer]',
            scheduler.power_price=null, sweep.key=null, 'sweep.values=[]']}, plot: {name: battery, kind: tradeoff, figures: [late_share,
            user_energy]}}
experiment/frames: {'@package': _global_, defaults: [small_cell, {override /beams: follow}, {override /csi: pilots}, {override /link: robust}, {override /traffic: frames},
        _self_], system: {antennas: 64, rf_chains: 16}, slots: 1600, settling_slots: 800, reference: index_tuned, scheduler: {
        names: [proportional_fair, max_weight, mlwdf, exp_rule, earliest_deadline, index_tuned, pointer]}, sweep: {key: traffic.rate_mbps,
        values: [34, 40]}, plot: {name: frames, figures: [late_share, delay_p95_ms]}}
experiment/sites: {'@package': _global_, defaults: [{override /channel: sites}, {override /beams: follow}, {override /csi: pilots}, {override /link: robust},
        {override /fairness: proportional}, {override /transmit: open_loop}], system: {antennas: 64, rf_chains: 16, users: 32,
        scheduled: 8, bandwidth_hz: 100000000.0}, channel: {speed_kmh: 3}, drops: 6, slots: 512, settling_slots: 192, reference: proportional_fair,
    scheduler: {names: [proportional_fair]}, variants: {alone: [transmit=full, channel.neighbours=false], among neighbours: [transmit=full],
        with power control: ['scheduler.names=[proportional_fair,held]'], with power control and HARQ: [link.harq_attempts=4, 'scheduler.names=[proportional_fair,held,index_tuned]']},
    plot: {name: sites, figures: [goodput, geometric_throughput]}}
link/mcs: {_target_: mmlearn.MCSLink, table: 2, target: 0.1, step_db: null, harq_attempts: 1}
link/robust: {_target_: mmlearn.RobustLink, table: 2, target: null, step_db: null, harq_attempts: 1}
policy/pointer_over_time: {_target_: mmlearn.PointerOverTime, width: 48, fields: null, powers: false}
recipe/battery: {'@package': _global_, defaults: [pointer_deadlines, _self_], objective: user_energy, constraints: {late_share: 0.025}, policy: {
        powers: true}, references: [], trainer: {max_steps: 128, validate_every: 16, validation_episodes: 128}}
recipe/pointer_deadlines: {'@package': _global_, defaults: [deadlines, {override /policy: pointer_over_time}, _self_], loss: {epochs: 2, discount: 0.99,
        gae_lambda: 0.6}, trainer: {max_steps: 80, validate_every: 20}}
recipe/pointer_over_time: {'@package': _global_, defaults: [{override /beams: follow}, {override /csi: pilots}, {override /link: robust}, {override /fairness: proportional},
        {override /policy: pointer_over_time}, {override /loss: episode_ppo}, _self_], system: {antennas: 32, rf_chains: 8, users: 32,
        scheduled: 4, bandwidth_hz: 100000000.0}, channel: {speed_kmh: 10}, slots: 400, settling_slots: 100, references: [], policy: {
        width: 64}, loss: {epochs: 2, discount: 0.985, gae_lambda: 0.6}, trainer: {max_steps: 270, drops_per_step: 40, episode_slots: 96,
        warm_up_slots: 72, long_run_reward: true, learning_rate: 0.003, validate_every: 45, validation_episodes: 18}, vary: {system: {
            bits: [2, 3, 3, 3, 4], snr_db: [3, 6, 6, 6, 10]}, cases: [{channel: {speed_kmh: [10, [3, 10, 30], [3, 3, 3, 3, 30]]}},
            {csi: {kind: [perfect]}, link: {kind: [shannon]}, beams: [random], channel: {speed_kmh: [1, 3, 3, 10]}, system: {antennas: [
                        16], rf_chains: [16], users: [16, 20], bits: [3], snr_db: [6]}, traffic: {kind: [packets], rate_mbps: [
                        60, 70, 80], budget_ms: [1, 2, 2, 3]}}, {channel: {speed_kmh: [0, 3, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]],
                    kind: [geometric, geometric, clustered]}, system: {antennas: [32, 48], rf_chains: [12], scheduled: [6]}}, {
                channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}, system: {bits: [3], snr_db: [6]}, traffic: {kind: [frames], rate_mbps: [
                        34, 38, 44], budget_ms: [4, 5, 10], per_second: [120, 180]}}, {channel: {speed_kmh: [3, 10, 30]}, csi: {
                    kind: [perfect]}, link: {kind: [shannon, robust]}, system: {rf_chains: [8, 12], scheduled: [4, 6]}}, &id001 {
                csi: {kind: [perfect]}, link: {kind: [shannon]}, channel: {speed_kmh: [3, [3, 3, 3, 3, 30]]}, system: {antennas: [
                        32, 48], rf_chains: [12], scheduled: [6], bits: [3], snr_db: [6]}, traffic: {kind: [packets], rate_mbps: [
                        68, 76, 84], budget_ms: [1, 2, 2, 3]}}, {channel: {speed_kmh: [6, 20, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]]},
                system: {users: [24, 32], rf_chains: [8, 16], scheduled: [4, 6]}, csi: {error_db: [null, null, -5]}}, {channel: {
                    speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}, system: {bits: [3], snr_db: [6]}, traffic: {kind: [packets], rate_mbps: [
                        22, 26, 32], budget_ms: [2, 3, 5]}}, *id001]}}
scheduler/held: {_target_: mmlearn.Held, slots: null, scheduler: {_target_: mmlearn.Prioritised, priority: proportional_fair, scheduler: baselines.Greedy}}
scheduler/index_tuned: {_target_: baselines.Index, fairness: null, slowness: null, urgency: null, brevity: null, patience: null, opportunism: null, pressure: null,
    crowding: null, hope: null, background: null, background_fairness: null, distrust: null, wariness: null, realism: null, shrink: null,
    backoff_db: null, margin_db: null, stale_margin_db: null, outer_loop: null, power_price: null, power_ease: null, power_focus: null,
    hold_slots: null, sender_bonus: null, recent_fairness: null, hearings: 8}
scheduler/priority: {_target_: mmlearn.Pointer, checkpoint: priority, csi: '${oc.select:csi.name,own}'}
train: {defaults: [common, _self_, {system: paper}, {channel: geometric}, {beams: random}, {combiner: one_stage}, {receiver: zf}, {csi: perfect},
        {fairness: none}, {scoring: aqnm}, {link: shannon}, {traffic: full_buffer}, {transmit: full}, {policy: attention}, {loss: reinforce},
        {reward: sum_rate}, {optimizer: adam}, {trainer: single}, {recipe: null}, {override hydra/job_logging: none}, {override hydra/hydra_logging: none}],
    output_dir: 'outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}', start_from: null, slots: null, settling_slots: 0, air: {}, metrics: [],
    objective: null, constraints: {}, lr_schedule: {}, callbacks: {}, loggers: {}, references: null, vary: {}, weighted_share: 0}
trainer/single: {max_steps: 3000, drops_per_step: 16, samples: 8, learning_rate: null, validate_every: 100, validation_drops: 256, validation_points: 32,
    validation_share: 0.2, clip_norm: 1.0, episode_slots: 256, warm_up_slots: 0, long_run_reward: false, learned_slots: 8, discount: 0.95,
    validation_episodes: 16, strategy: auto, devices: 1, num_nodes: 1}
transmit/full: {_target_: mmlearn.FullPower, circuit_power: 0.1}
transmit/open_loop: {_target_: mmlearn.OpenLoop, target_db: 3, alpha: 0.7, circuit_power: 0.1}
