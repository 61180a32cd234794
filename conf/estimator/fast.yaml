_target_: torchsbl.sbl.fast.FastSBL
