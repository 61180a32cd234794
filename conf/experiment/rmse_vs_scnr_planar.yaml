# @package _global_
# The same for planar arrays, whose dictionary is too large for the on-grid methods to be quick.
defaults:
  - override /radar: planar
  - override /scene: airborne
trials: 100
experiment:
  name: rmse_vs_scnr
  scnr_db: [-35, -30, -25, -15, -5]
  rivals:
    block_mm: 0.5
    nomp: 1.0
    music: 0.5
