# For a SignalModel: one to three echoes anywhere within its limits. For fixed ones, give targets.points.
defaults: [paper, _self_]
targets:
  count: [1, 3]
clutter: null
scnr_db: null
target_power_db: 0.0
