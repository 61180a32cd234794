# The paper's three close targets.
defaults: [paper, _self_]
targets:
  positions_m: [[12.5, 16.95], [12.5, 17.3], [12.5, 16.375]]
  velocity_mps: [2.0, 3.0, 5.0]
