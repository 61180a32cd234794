trials: 4
seed: 0
cutoff: 0.5
paper_region: true
output_dir: evaluation
batch_size: 128
fabric:
  accelerator: cpu
  devices: 1
  num_nodes: 1
radar:
  _target_: torchsbl.simulation.paper_radar
  tx: 6
  rx: 6
scene:
  _target_: torchsbl.experiments.scene_from_keys
  scnr_db: -3.0
  target_power_db: 10.0
  clutter_power_db: 12.0
  noise_variance: 1.0
  snapshots: 6
  pulses: 16
  symbols: 8
  subcarriers: 32
  coherent: false
  dense_clutter_db: null
  dense_count: 300
  doppler_spread_hz: 0.0
  direct_path_db: null
  gain_error_db: 0.0
  phase_error_deg: 0.0
estimator:
  _target_: torchsbl.sbl.fast.FastSBL
estimators:
  fast:
    _target_: torchsbl.sbl.fast.FastSBL
  block_mm:
    _target_: torchsbl.sbl.block_mm.BlockMMSBL
    points: 150
  published:
    _target_: torchsbl.sbl.block_mm.BlockMMSBL.published
    points: 150
  unrolled:
    _target_: torchsbl.sbl.unrolled.UnrolledSBL
  nomp:
    _target_: torchsbl.baselines.NewtonisedOMP
  music:
    _target_: torchsbl.baselines.MUSIC
    count: null
  somp:
    _target_: torchsbl.baselines.SOMP
    count: null
    oversampling: 4.0
  mfocuss:
    _target_: torchsbl.baselines.MFOCUSS
    count: null
    oversampling: 4.0
    p: 0.8
    regularisation: 0.5
  on_grid_sbl:
    _target_: torchsbl.baselines.OnGridSBL
    count: null
    oversampling: 4.0
experiment:
  name: rmse_vs_scnr
  scnr_db:
  - -3
  rivals:
    block_mm: 0
    published: 0
    nomp: 1.0
    music: 1.0
    somp: 1.0
