"""A long recording of channel estimates, cut into scenes."""

from dataclasses import dataclass, replace

import numpy as np

from torchsbl.io import Capture
from torchsbl.model.waveforms import ChannelEstimates


@dataclass(frozen=True)
class Windows:
    """Runs of `length` packets of a `capture` with one scene, each `step` packets after the last."""

    capture: Capture
    length: int
    step: int

    def __post_init__(self) -> None:
        if self.capture.csi is None or self.capture._scenes > 1:
            raise ValueError(
                f"--window needs one scene of csi, got {self.capture._scenes} of {self.capture._kind}"
            )
        if not 2 <= self.length <= self._packets:
            raise ValueError(f"--window must be 2 to the {self._packets} packets of csi, got {self.length}")

    def __len__(self) -> int:
        return (self._packets - self.length) // self.step + 1

    @property
    def alike(self) -> bool:
        """Whether all windows have one timing, and so can share a batch."""
        return self._waveform.times is None

    def part(self, first: int, stop: int) -> Capture:
        """The windows from `first` up to `stop`, as scenes; one alone unless they are `alike`."""
        whole, start = self.capture._batched(), first * self.step
        assert whole.csi is not None and (self.alike or stop == first + 1)
        csi = whole.csi[0].unfold(-2, self.length, self.step)[..., first:stop, :, :].movedim(-3, 0).mT
        radar = whole.radar
        if (times := self._waveform.times) is not None:
            own = tuple(time - times[start] for time in times[start : start + self.length])
            radar = radar.replace(waveform=replace(self._waveform, times=own))
        if radar.rx_combiner is not None and radar.rx_combiner.ndim == 3:
            raise ValueError("--window needs one rx_combiner for all packets, got one for each")
        return Capture(radar, csi=csi)

    def middles(self) -> np.ndarray:
        """The time of each window in seconds, on the clock of the packets."""
        times = np.array(self._waveform.times or self._waveform.typical_interval * np.arange(self._packets))
        starts = self.step * np.arange(len(self))
        return (times[starts] + times[starts + self.length - 1]) / 2

    @property
    def _packets(self) -> int:
        return self.capture._samples.shape[-2]

    @property
    def _waveform(self) -> ChannelEstimates:
        assert isinstance(self.capture.radar.waveform, ChannelEstimates)
        return self.capture.radar.waveform
