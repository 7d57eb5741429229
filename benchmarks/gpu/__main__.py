"""Write the results of docs/gpu.md. No GPU is needed.

counts   count one call of each loss
compile  compile the kernels under several Tritons; the exit status is 1 if one compiles badly
docs     only fill the page from the committed results
"""

from __future__ import annotations

import argparse
import csv
import json
import os
import subprocess
import sys
from itertools import groupby
from pathlib import Path

from ..results import DOCS, RESULTS, fill, table, write_csv

COUNTS, BINARIES = RESULTS / 'gpu_counts.csv', RESULTS / 'gpu_binaries.csv'


def compile_under(version: str, store: Path) -> list[dict]:
    environment = dict(os.environ)
    if version != 'installed':
        folder = store / f'triton-{version}'
        if not folder.exists():
            install = ['install', '--no-deps', '--target', str(folder), f'triton=={version}']
            subprocess.run([sys.executable, '-m', 'pip', *install], check=True)
        paths = str(folder.resolve()), environment.get('PYTHONPATH')
        environment['PYTHONPATH'] = os.pathsep.join(filter(None, paths))
    command = [sys.executable, '-m', f'{__package__}.binaries']
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def _read(path: Path) -> list[dict]:
    return list(csv.DictReader(path.read_text('utf-8').splitlines()))


def counts_table() -> str:
    lines = []
    for row in _read(COUNTS):
        fewest, most = (f'{int(row[key]):,}' for key in ('launches', 'launches_fifth_step'))
        launches = fewest if fewest == most else f'{fewest} ({most})'
        rest = (row[key] for key in ('traffic', 'traffic_in_sectors', 'peak', 'waits'))
        lines.append([row['shape'], row['loss'], launches, *rest])
    header = 'logits', 'loss', 'launches', 'traffic', 'in sectors', 'peak memory', 'waits'
    return table(header, lines)


def binaries_table() -> str:
    lines = []
    for (version, target), group in groupby(_read(BINARIES), lambda r: (r['triton'], r['target'])):
        rows = list(group)
        lanes = min(int(row['lanes_along_pixels']) for row in rows)
        most = [max(int(row[key]) for row in rows) for key in ('registers', 'spilled_bytes')]
        occupancy = min(float(row['occupancy']) for row in rows)
        lines.append([version, target, len(rows), f'{lanes} of 32', *most, f'{occupancy:.0%}'])
    header = 'Triton', 'GPU', 'binaries', 'lanes along pixels', 'registers', 'spilled bytes'
    return table([*header, 'occupancy'], lines)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument('part', choices=['counts', 'compile', 'docs'])
    parser.add_argument('--triton', nargs='+', default=['3.0.0', '3.1.0', '3.4.0', 'installed'])
    parser.add_argument(
        '--store', type=Path, default=Path('work_dirs'), help='where pip puts the other Tritons'
    )
    args, bad = parser.parse_args(), []
    if args.part == 'counts':
        from . import counts

        write_csv(COUNTS, list(counts.rows()))
    if args.part == 'compile':
        rows = [row for version in args.triton for row in compile_under(version, args.store)]
        write_csv(BINARIES, rows)
        bad = [row for row in rows if not row['good']]
    for name, path, text in (
        ('counts', COUNTS, counts_table),
        ('binaries', BINARIES, binaries_table),
    ):
        if path.exists():
            fill(DOCS / 'gpu.md', name, text())
            print(text(), end='\n\n')
    for row in bad:
        print(f'Compiles badly: {row}')
    return int(bool(bad))


if __name__ == '__main__':
    sys.exit(main())
