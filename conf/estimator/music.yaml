_target_: torchsbl.baselines.MUSIC
count: null  # told the true number of scatterers in each trial
