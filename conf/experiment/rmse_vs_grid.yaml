# @package _global_
# Errors against the grid interval. It sets an estimator's `oversampling` or `points`, if it has either.
trials: 20
cutoff: 2.0  # so that the errors of coarse grids are measured, not counted as misses
experiment:
  name: rmse_vs_grid
  interval_cells: [3, 1.5, 1, 0.5, 0.25, 0.125, 0.0625]
  most_moving_points: 200  # the cost of an estimator with `points` grows as their cube
  rivals:
    block_mm: 1.0
    published: 0.5
    on_grid_sbl: 1.0
