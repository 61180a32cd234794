# Scattered targets, and their images from unbalanced I and Q branches.
defaults: [scattered, _self_]
faults:
  image_db: -25.0
