"""The base of modules that describe hardware."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class Hardware(nn.Module):
    """Its tensors follow a module to a device, but no cast rounds them or drops their imaginary part."""

    def hold(self, name: str, value: object, saved: bool = False) -> None:
        """Keep `value` as a parameter, a buffer or a plain attribute. A `saved` buffer is in `state_dict`."""
        for kept in (vars(self), self._parameters, self._buffers):
            kept.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value, persistent=saved)
        else:
            setattr(self, name, value)

    def holding(self, **changes: object) -> Self:
        """A shallow copy with some values changed and nothing checked."""
        twin = copy.copy(self)
        for store in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
            vars(twin)[store] = copy.copy(vars(self)[store])
        for name, value in changes.items():
            twin.hold(name, value)
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def exactly(tensor: Tensor) -> Tensor:
            try:
                probe = fn(tensor.new_empty(0, dtype=tensor.dtype.to_real()))
            except TypeError:  # the device has no double precision, as Apple's have not
                return fn(tensor.to(torch.complex64 if tensor.is_complex() else torch.float32))
            if probe.dtype == tensor.dtype.to_real():
                return tensor.to(probe.device) if tensor.is_complex() else fn(tensor)
            wider = torch.promote_types(tensor.dtype, probe.dtype.to_real())
            return tensor.to(probe.device, wider)

        for child in self.children() if recurse else ():
            child._apply(fn if isinstance(child, Hardware) else exactly)
        return super()._apply(exactly, recurse=False)
