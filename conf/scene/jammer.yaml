# Scattered targets under a noise jammer, from anywhere.
defaults: [scattered, _self_]
faults:
  jammer_db: 30.0
