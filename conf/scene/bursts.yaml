# Scattered targets, and two pulses hit by another radar.
defaults: [scattered, _self_]
faults:
  bursts: 2
  burst_db: 40.0
