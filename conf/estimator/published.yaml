_target_: torchsbl.sbl.block_mm.BlockMMSBL.published
points: 150
