"""The `_target_` of stored configs."""

from torchsbl import UnrolledSBL as UnrolledSBL
