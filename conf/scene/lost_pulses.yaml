# Scattered targets, and two pulses that the recorder filled with zeros.
defaults: [scattered, _self_]
faults:
  lost_pulses: [5, 6]
