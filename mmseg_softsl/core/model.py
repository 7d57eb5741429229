"""The weights and terms of a relaxed Potts model, checked once and applied to any batch."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from .graphs import DenseGraph, Graph
from .neighbourhoods import Dense, Grid4, Neighbourhood, estimate_bandwidth
from .options import require_choice, require_number
from .problem import PADDING
from .terms import POTTS

CELL_BANDWIDTH = 5 / 3  # times the pixels': cells of one surface differ more in colour than pixels


@dataclass(frozen=True)
class PottsModel:
    eta: float
    lam: float
    potts: str
    bandwidth: float | str
    neighbourhood: Neighbourhood

    def __post_init__(self) -> None:
        require_number('eta', self.eta)
        require_number('lam', self.lam)
        require_choice('potts', self.potts, POTTS)
        if self.bandwidth != 'auto':
            require_number("bandwidth, unless it is 'auto',", self.bandwidth, positive=True)
        if isinstance(self.neighbourhood, Dense) and self.potts not in DenseGraph.potts_terms:
            raise ValueError(
                f'The dense neighbourhood cannot take potts={self.potts!r}: bilateral filtering '
                f'sums only second-order terms. Choose from {list(DenseGraph.potts_terms)}.'
            )

    def on_cells(self, stride: int) -> PottsModel:
        """The model for cells of this many pixels a side."""
        if stride == 1:
            return self
        bandwidth, around = self.bandwidth, self.neighbourhood
        if not isinstance(bandwidth, str):
            bandwidth = bandwidth * CELL_BANDWIDTH
        if not isinstance(around, Grid4):
            around = replace(around, spatial_bandwidth=around.spatial_bandwidth / stride)
        return replace(self, bandwidth=bandwidth, neighbourhood=around)

    def connect(self, images: Tensor, seeds: Tensor) -> Graph:
        valid = seeds != PADDING
        auto = isinstance(self.bandwidth, str)
        bandwidth = estimate_bandwidth(images, valid) if auto else float(self.bandwidth)
        return self.neighbourhood.connect(images, valid, bandwidth)
