# Three targets among the paper's clutter, fast enough to clear the wide clutter band of a short OFDM burst.
defaults: [paper, _self_]
targets:
  positions_m: [[25.0, 15.0], [45.0, -70.0], [65.0, 110.0]]
  velocity_mps: [15.0, 25.0, -20.0]
