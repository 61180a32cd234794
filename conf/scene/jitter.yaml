# Scattered targets, and a phase that trembles from pulse to pulse.
defaults: [scattered, _self_]
faults:
  jitter_deg: 3.0
