"""Where measurements go: a committed CSV, and a marked place in the docs."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from pathlib import Path
from typing import Iterable, Sequence

RESULTS = Path(__file__).resolve().parent / 'results'
DOCS = RESULTS.parents[1] / 'docs'
README = RESULTS.parents[1] / 'README.md'


def _value(text: str) -> int | float | str:
    for number in int, float:
        with suppress(ValueError):
            return number(text)
    return text


def read_csv(path: Path) -> list[dict]:
    """With numbers as numbers. A missing file has no rows."""
    lines = path.read_text('utf-8').splitlines() if path.exists() else []
    return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(lines)]


def merged(path: Path, rows: list[dict], keys: Sequence[str]) -> list[dict]:
    """The file's rows, with these in place of those that have the same values in `keys`."""
    by_run = {tuple(row[key] for key in keys): row for row in [*read_csv(path), *rows]}
    return [by_run[run] for run in sorted(by_run)]


def write_csv(path: Path, rows: list[dict]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open('w', newline='', encoding='utf-8') as file:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.DictWriter(file, columns, lineterminator='\n')
        writer.writeheader()
        writer.writerows(rows)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ['---'] * len(header), *rows]
    return '\n'.join(
        '| ' + ' | '.join(' '.join(str(c).split()) for c in line) + ' |' for line in lines
    )


def fill(page: Path, name: str, text: str) -> None:
    """Replace what lies between `<!-- name -->` and `<!-- end -->`."""
    marked = re.compile(f'(<!-- {name} -->\n).*?(<!-- end -->)', re.DOTALL)
    content, found = marked.subn(lambda m: f'{m[1]}{text}\n{m[2]}', page.read_text('utf-8'))
    if not found:
        raise ValueError(f'{page} has no <!-- {name} --> mark.')
    page.write_text(content, 'utf-8')
