# @package _global_
# The error of the RCS matrix, with the Bayesian bound.
trials: 200
experiment:
  name: rcs_nmse
  scnr_db: [-25, -20, -15, -10, -3, 5]
  rivals:
    published: 0.03
    nomp: 1.0
    somp: 1.0
    mfocuss: 0.4
