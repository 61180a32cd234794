# Goes with scene=all_round.
_target_: torchsbl.simulation.ring_finder
elements: 8
