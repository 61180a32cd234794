_target_: torchsbl.simulation.paper_radar
tx: 6
rx: 6
shared_clock: true
