# Three sources, in front and behind. Goes with radar=ring.
defaults: [direction_finding, _self_]
targets:
  aoa_deg: [-100.0, 20.0, 130.0]
