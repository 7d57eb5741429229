"""Making a config the same experiment on any number of processes.

In mmseg each process draws `batch_size` images, so more processes mean a larger batch and more
epochs. `PooledLossHook` does for the loss what this sampler does for the batch.
"""

from __future__ import annotations

from mmengine import dist
from mmengine.logging import print_log
from mmseg.registry import DATA_SAMPLERS
from torch.utils.data import BatchSampler, Sampler


@DATA_SAMPLERS.register_module()
class SharedBatchSampler(BatchSampler):
    """A `batch_sampler` under which `batch_size` counts the images of all processes together.

    Args:
        sampler, batch_size: mmengine passes those of the dataloader.
        drop_last: Whether to leave out a last batch that is not full.
    """

    def __init__(self, sampler: Sampler, batch_size: int, drop_last: bool = False) -> None:
        processes = dist.get_world_size()
        if batch_size % processes:
            fitting = ', '.join(str(n) for n in range(1, batch_size + 1) if batch_size % n == 0)
            raise ValueError(
                f'train_dataloader.batch_size={batch_size} is the whole batch, and {processes} '
                f'processes cannot share it evenly. Start one of these numbers: {fitting}. For '
                f'another experiment, with {batch_size} images on each, pass --cfg-options '
                'train_dataloader.batch_sampler=None.'
            )
        super().__init__(sampler, batch_size // processes, drop_last)
        print_log(
            f'The batch of {batch_size} is {processes} x {self.batch_size} images.', 'current'
        )
