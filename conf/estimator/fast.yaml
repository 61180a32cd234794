_target_: torchsbl.FastSBL
