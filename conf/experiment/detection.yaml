# @package _global_
# Detection against false alarms. Every estimator here must take `false_alarm`.
defaults:
  - override /scene: scattered
trials: 1000
scene:
  scnr_db: -35.0
experiment:
  name: detection
  false_alarm: [0.001, 0.01, 0.1, 0.5]
  rivals:
    nomp: 1.0
