_target_: torchsbl.baselines.OnGridSBL
count: null  # told the true number of scatterers in each trial
oversampling: 4.0
