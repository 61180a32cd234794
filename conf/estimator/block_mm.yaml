_target_: torchsbl.sbl.block_mm.BlockMMSBL
points: 150
