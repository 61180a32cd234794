_target_: torchsbl.simulation.direction_finder
elements: 16
