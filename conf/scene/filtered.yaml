# Scattered targets in snapshots that are sampled four times as fast as they change.
defaults: [scattered, _self_]
snapshots: 24
faults:
  bandwidth: 0.25
