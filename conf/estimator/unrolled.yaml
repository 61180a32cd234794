_target_: torchsbl.UnrolledSBL
