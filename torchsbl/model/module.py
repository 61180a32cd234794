"""The base class of `Radar` and `Array`, which protects their tensors from casts."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class Hardware(nn.Module):
    """A module whose tensors move between devices, but are never rounded or made real by a cast.

    Calling `.float()` on an estimator must not move the antennas or drop the phase of their gains.
    """

    def hold(self, name: str, value: object, saved: bool = False) -> None:
        """Set an attribute as a parameter, a buffer or a plain value, according to its type.

        Args:
            name: the attribute, which may already exist as any of the three.
            value: its new value.
            saved: whether a buffer is included in `state_dict`.
        """
        for store in (vars(self), self._parameters, self._buffers):
            store.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value, persistent=saved)
        else:
            setattr(self, name, value)

    def holding(self, **changes: object) -> Self:
        """Return a shallow copy with the attributes in `changes` replaced, without checking them."""
        duplicate = copy.copy(self)
        for store in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
            vars(duplicate)[store] = copy.copy(vars(self)[store])
        for name, value in changes.items():
            duplicate.hold(name, value)
        return duplicate

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def without_rounding(tensor: Tensor) -> Tensor:
            try:
                # An empty tensor reveals the device and the type to which `fn` converts.
                probe = fn(tensor.new_empty(0, dtype=tensor.dtype.to_real()))
            except TypeError:  # The device has no double precision, as with Apple's MPS.
                return fn(tensor.to(torch.complex64 if tensor.is_complex() else torch.float32))
            if probe.dtype == tensor.dtype.to_real():
                return tensor.to(probe.device) if tensor.is_complex() else fn(tensor)
            wider = torch.promote_types(tensor.dtype, probe.dtype.to_real())
            return tensor.to(probe.device, wider)

        for child in self.children() if recurse else ():
            child._apply(fn if isinstance(child, Hardware) else without_rounding)
        return super()._apply(without_rounding, recurse=False)


def fingerprint(hardware: Hardware) -> str:
    """Return a text that changes whenever a setting, tensor or device of `hardware` or its parts does."""
    tensors = (*hardware.named_parameters(), *hardware.named_buffers())
    values = [(name, tensor.device, tensor.dtype, tensor.tolist()) for name, tensor in tensors]
    settings = [item for part in hardware.modules() for item in vars(part).items() if item[0][0] != "_"]
    return repr((values, settings))
