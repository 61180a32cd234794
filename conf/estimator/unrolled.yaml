_target_: torchsbl.sbl.unrolled.UnrolledSBL
