"""What must change in a config that trains from scribbles, for it to train from boxes."""

from __future__ import annotations

from typing import Any


def box_dataset(dataset: dict, path: str, scribbled: bool, **options: Any) -> None:
    """Make a `ScribbleDataset`'s config that of a `BoxDataset`, in place."""
    dataset.update(type='BoxDataset', **options)
    dataset['data_prefix'] = {**dataset['data_prefix'], 'box_path': path}
    if not scribbled:
        del dataset['data_prefix']['seg_map_path']
        dataset.pop('seg_map_suffix', None)
