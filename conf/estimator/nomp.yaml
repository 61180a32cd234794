_target_: torchsbl.baselines.NewtonisedOMP
