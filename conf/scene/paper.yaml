# The paper's three targets and two clutter points. The other scenes build on this file.
_target_: torchsbl.experiments.scene_from_keys
scnr_db: -3.0
target_power_db: 10.0
clutter_power_db: 12.0
noise_variance: 1.0
snapshots: 6
pulses: 16
symbols: 8  # an OFDM radar sends symbols × subcarriers in place of pulses
subcarriers: 32
coherent: false
dense_clutter_db: null  # in all, above a target
dense_count: 300
doppler_spread_hz: 0.0
direct_path_db: null  # above a target
gain_error_db: 0.0
phase_error_deg: 0.0
