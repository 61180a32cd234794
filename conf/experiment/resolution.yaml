# @package _global_
# Three close targets, and the probability of resolving them.
defaults:
  - override /scene: close
trials: 100
experiment:
  name: resolution
  scnr_db: [-15, -9, -3, 3, 10, 20, 30]
  rivals:
    published: 0.04
    nomp: 1.0
    music: 1.0
