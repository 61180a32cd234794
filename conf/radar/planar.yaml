_target_: torchsbl.simulation.planar_radar
side: 3
shared_clock: true
