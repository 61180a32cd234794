# Scattered targets and the direct path, between two oscillators. Goes with radar.shared_clock=false.
defaults: [scattered, _self_]
direct_path_db: 20.0
faults:
  carrier_offset_hz: 300.0
  phase_noise_deg: 10.0
