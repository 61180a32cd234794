# Scattered targets, and the constant of a zero-IF receiver.
defaults: [scattered, _self_]
faults:
  offset_db: 20.0
