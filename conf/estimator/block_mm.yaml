_target_: torchsbl.BlockMMSBL
points: 150
