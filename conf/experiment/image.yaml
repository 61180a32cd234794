# @package _global_
# The true and the reconstructed angle-Doppler image of one trial.
experiment:
  name: image
  trial: 0
  rivals: {}
