"""The `_target_` of stored configs."""

from torchsbl import BlockMMSBL as BlockMMSBL
