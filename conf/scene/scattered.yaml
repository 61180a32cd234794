# Targets and clutter points drawn anew in every trial. Each pair is (low, high).
defaults: [paper, _self_]
targets:
  count: [1, 5]
  speed_mps: [2.0, 29.0]
  aod_deg: [5.0, 60.0]
  aoa_deg: [-60.0, -5.0]
  gain_db: [0.0, 0.0]
clutter:
  count: [0, 3]
  speed_mps: [0.0, 0.0]
  aod_deg: [5.0, 60.0]
  aoa_deg: [-60.0, -5.0]
  gain_db: [0.0, 0.0]
