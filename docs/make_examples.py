"""Runs the tutorial to fill in what its commands print, and the demo for its pictures and scores.

Each trains small models on the CPU, and needs the extras `[export,bench]`.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import re
import shlex
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.results import DOCS, fill, table
from mmseg_softsl import cli

TUTORIAL = DOCS / 'tutorial.md'


def softsl(command: str) -> str:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        status = cli.main(shlex.split(command))
    if status:
        raise RuntimeError(f'softsl {command} failed after printing:\n{printed.getvalue()}')
    return printed.getvalue()


def tutorial() -> None:
    page = TUTORIAL.read_text(encoding='utf-8').partition('## The same for volumes')[0]
    commands = re.findall(r'^    softsl (.*)', page.replace('\\\n', ''), re.MULTILINE)
    for command in commands:
        name, printed = command.split()[0], softsl(command)
        if name == 'label':
            ranking = Path('labels/uncertainty.csv').read_text(encoding='utf-8').splitlines()
            fill(TUTORIAL, 'ranking', '\n'.join(['```text', *ranking[:4], '```']))
        if f'<!-- {name} -->' in page:
            fill(TUTORIAL, name, f'```text\n{printed.strip()}\n```')


def demo() -> None:
    scores = dict(re.findall(r'(.*): validation mIoU (.*)', softsl('demo --out .')))
    (run,) = Path().glob('run_*')
    if 'dinov2' not in (run / 'shapes/config.py').read_text(encoding='utf-8'):
        raise RuntimeError("The demo found no weights, and the docs' pictures must show DINOv2.")
    fill(TUTORIAL, 'demo', table(['', *scores], [['mIoU on new images', *scores.values()]]))
    for name, target in ('demo.png', 'demo.png'), ('photo.png', 'coffee.jpg'):
        with Image.open(run / name) as picture:
            picture.thumbnail((1400, 1400))
            small = picture.quantize() if target.endswith('.png') else picture
            small.save(DOCS / 'images' / target, quality=88)


def main() -> None:
    examples = dict(tutorial=tutorial, demo=demo)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('example', nargs='?', choices=examples, help='by default, both')
    chosen, here = parser.parse_args().example, Path.cwd()
    for name in [chosen] if chosen else examples:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                examples[name]()
            finally:
                os.chdir(here)


if __name__ == '__main__':
    main()
