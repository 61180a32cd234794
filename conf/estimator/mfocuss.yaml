_target_: torchsbl.baselines.MFOCUSS
count: null  # told the true number of scatterers in each trial
oversampling: 4.0
p: 0.8
regularisation: 0.5
