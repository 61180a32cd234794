# Scattered targets, and a converter whose range is too small.
defaults: [scattered, _self_]
faults:
  clip_level: 1.5
