_target_: torchsbl.BlockMMSBL.published
points: 150
