"""A model that holds its loss. Run as a script, it trains as one of two processes."""

import sys
from pathlib import Path

if __name__ == '__main__':
    sys.modules['mmseg'] = None

import torch
from torch import distributed, nn

from mmseg_softsl.torch import SoftSelfLabelingLoss


class Model(nn.Module):
    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Conv2d(3, 3, 1)
        self.loss = SoftSelfLabelingLoss(dict(backend='torch', steps=1), **options)

    def forward(self, images, labels):
        return self.loss(self.net(images / 10 - 1), labels, images=images)


def batch(seed):
    torch.manual_seed(seed)
    labels = torch.randint(20, (2, 9, 11))
    return 20 * torch.rand(2, 3, 9, 11), labels.masked_fill(labels > 2, 255)


def gradient(model, seed):
    model.zero_grad()
    model(*batch(seed)).backward()
    return next(model.parameters()).grad.clone()


if __name__ == '__main__':
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    distributed.init_process_group('gloo', (folder / 'store').as_uri(), world_size=2, rank=rank)
    model = nn.parallel.DistributedDataParallel(Model(warmup=1))
    gradients = [gradient(model, 2 * step + rank) for step in range(6)]
    if rank == 0:  # validating in one process alone must not wait for the other
        with torch.no_grad():
            for _ in range(5):
                model.module(*batch(0))
    torch.save((gradients, model.module.loss.state_dict()), folder / f'{rank}.pt')
