# @package _global_
# Errors against snapshots. The target-to-clutter ratio changes the clutter, not the transmit energy.
trials: 100
experiment:
  name: rmse_vs_snapshots
  snapshots: [1, 2, 4, 6, 12, 22, 44, 88]
  tcr_db: [-20, -2, 10]
  rivals: {}
