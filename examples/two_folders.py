"""From a folder of images and a folder of scribbles to a picture of a segmentation.

To try it on generated data:

    softsl demo --write-data data
    python examples/two_folders.py data/images/train data/scribbles/train --classes a b c d
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import mmseg_softsl as softsl


def segment(images: Path, scribbles: Path, out: Path, **options: Any) -> Path:
    """Train on the folders, and return a picture of the first image under its predicted mask."""
    found = softsl.init(images, scribbles, out / 'config.py', **options)
    print('Classes:', ', '.join(found.classes))

    report = softsl.check(found.config)
    print(f'{report.labelled_share:.1%} of the pixels of {report.images} images are scribbled.')
    for note in report.notes:
        print('Note:', note)
    if not report.ok:
        raise SystemExit('\n'.join(report.errors))

    run = softsl.train(found.config, out / 'run')
    assert run.checkpoint  # a planned config always saves one
    softsl.predict(run.config, run.checkpoint, images, out=out, overlays=True)
    return min((out / 'overlays').rglob('*.png'))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('images', type=Path)
    parser.add_argument('scribbles', type=Path)
    parser.add_argument('--out', type=Path, default=Path('work_dirs/two_folders'))
    parser.add_argument('--classes', nargs='+', help='their names, if the files hold only numbers')
    parser.add_argument('--steps', type=int, help='training iterations (default: planned)')
    parser.add_argument('--base', help='a config whose model to train (default: planned)')
    print('Picture:', segment(**vars(parser.parse_args(arguments))))


if __name__ == '__main__':
    main()
