"""Measures the peak memory of `init`, `check` and `predict` on one large 16-bit image.

Each command runs in a process of its own, on the CPU. It reads Linux's account of that process.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import tifffile

from . import results

_TARGET_GB = 1.5
_TILE = 512  # the side of the image that the model is trained on


def _write_set(folder: Path, side: int) -> None:
    """Bright blobs under noise, with a grid of strokes on the blobs and between them."""
    random = np.random.default_rng(0)
    coarse = random.integers(0, 256, (side // 64, side // 64), np.uint8)
    field = cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC)
    blobs = field > 150
    image = random.integers(1000, 2000, (side, side), np.uint16)
    image[blobs] += 2000
    strokes = np.zeros((side, side), np.uint8)
    strokes[::100] = np.select([field[::100] < 100, field[::100] > 190], [1, 2])
    for name in 'images', 'scribbles':
        (folder / name).mkdir(parents=True)
    tifffile.imwrite(folder / 'images/a.tif', image)
    cv2.imwrite(str(folder / 'scribbles/a.png'), strokes)


def _gigabytes(name: str) -> float:
    lines = Path('/proc/self/status').read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name)) * 1024 / 1e9


def _measure_here(arguments: list[str]) -> None:
    from mmseg_softsl.cli import main  # with torch and mmseg, which belong to the start

    start, clock = _gigabytes('VmRSS'), time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        status = main(arguments)
    if status:
        raise SystemExit(status)
    above = _gigabytes('VmHWM') - start
    print(json.dumps([round(start, 2), round(above, 2), round(time.process_time() - clock)]))


def _softsl(*arguments: object) -> dict:
    command = [sys.executable, '-m', __spec__.name, '--run', *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    start, above, seconds = json.loads(output.splitlines()[-1])
    return dict(command=arguments[0], start_gb=start, above_start_gb=above, cpu_seconds=seconds)


def _init(folder: Path, *more: object) -> dict:
    folders = '--images', folder / 'images', '--scribbles', folder / 'scribbles'
    values = '--values', '1=background', '2=blob'
    return _softsl('init', *folders, *values, '-o', folder / 'config.py', *more)


def measure(folder: Path, side: int) -> list[dict]:
    large, small = folder / 'large', folder / 'small'
    _write_set(large, side)
    _write_set(small, _TILE)
    rows = [_init(large), _softsl('check', large / 'config.py', '--pictures', large / 'check')]
    # Memory does not depend on the weights, so two steps do. The network sees every pixel.
    _init(small, '--scale', 1, '--steps', 2)
    _softsl('train', small / 'config.py', '--work-dir', small)
    model = small / 'config.py', small / 'iter_2.pth'
    options = '--out', folder / 'out', '--overlays', '--device', 'cpu'
    rows.append(_softsl('predict', *model, large / 'images', *options))
    return [dict(row, megapixels=side**2 / 1e6) for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--side', type=int, default=10_000, help='another size is only printed')
    parser.add_argument('--run', nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.run:
        return _measure_here(args.run)
    with tempfile.TemporaryDirectory() as folder:
        rows = measure(Path(folder), args.side)
    header = 'command', 'GB at the start', 'peak GB above that', f'within {_TARGET_GB} GB'
    lines = [
        (f'`{command}`', f'{start:.2f}', f'{above:.2f}', 'yes' if above <= _TARGET_GB else '**no**')
        for command, start, above, *_ in map(dict.values, rows)
    ]
    print(results.table(header, lines))
    if args.side == parser.get_default('side'):
        results.write_csv(results.RESULTS / 'memory.csv', rows)
        results.fill(results.DOCS / 'predict.md', 'memory', results.table(header, lines))


if __name__ == '__main__':
    main()
