# @package _global_
# The same for the OFDM radar, whose dictionary is too large for the on-grid methods to be quick.
defaults:
  - override /radar: ofdm
  - override /scene: vehicles
trials: 100
experiment:
  name: rmse_vs_scnr
  scnr_db: [-40, -35, -30, -20, -10]
  rivals:
    block_mm: 0.3
    nomp: 1.0
    music: 0.3
