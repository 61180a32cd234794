# Scattered targets, and channels whose noise differs by up to 12 dB.
defaults: [scattered, _self_]
faults:
  noise_spread_db: 6.0
