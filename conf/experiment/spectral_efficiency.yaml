# @package _global_
# Hybrid beams built from the estimates, on the channel whose paths are the targets.
trials: 200
experiment:
  name: spectral_efficiency
  link_snr_db: [-30, -20, -10, 0, 10]
  rf_chains: 3
  streams: 2
  oversampling: [1, 2, 4]  # the grids of an on-grid estimator
  rivals:
    published: 0.1
    on_grid_sbl: 1.0
