# Three targets above the paper's clutter, for planar arrays.
defaults: [paper, _self_]
targets:
  positions_m: [[25.0, 15.0, 10.0], [45.0, -20.0, 25.0], [65.0, 10.0, 5.0]]
  velocity_mps: [5.0, 12.0, -10.0]
pulses: 24
