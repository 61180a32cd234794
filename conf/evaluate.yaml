defaults:
  - _self_
  - radar: paper
  - scene: paper
  - estimator: fast  # the one under test
  # Those that experiment.rivals may name.
  - estimator@estimators.fast: fast
  - estimator@estimators.block_mm: block_mm
  - estimator@estimators.published: published
  - estimator@estimators.unrolled: unrolled
  - estimator@estimators.nomp: nomp
  - estimator@estimators.music: music
  - estimator@estimators.somp: somp
  - estimator@estimators.mfocuss: mfocuss
  - estimator@estimators.on_grid_sbl: on_grid_sbl
  - experiment: rmse_vs_scnr

trials: 200  # each experiment sets its own default
seed: 0
cutoff: 0.5  # resolution cells; an estimate further from a target is a miss and a false target
# Where the scene is fixed inside the paper's search region, estimators lay their grids over that alone.
paper_region: true

# These change no result, so a run may resume under other values.
output_dir: null  # outputs/<experiment>/<a digest of the config and the code>
batch_size: 128
fabric:
  accelerator: cpu
  devices: 1  # processes on each machine
  num_nodes: 1

hydra:
  run:
    dir: .
  sweep:
    dir: outputs
    subdir: .
  output_subdir: null
  job_logging:
    root:
      handlers: [console]
      level: WARNING
    handlers:
      file:
        delay: true
