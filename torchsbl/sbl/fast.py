"""The `_target_` of stored configs."""

from torchsbl import FastSBL as FastSBL
