# Scattered targets, and a receiver that holds noise alone.
defaults: [scattered, _self_]
faults:
  dead_channels: [3]
