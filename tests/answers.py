"""Answering a table of points from masks, with Python's own CSV reader."""

import csv


def rows_in(path):
    with open(path, newline='', encoding='utf-8-sig') as file:
        return list(csv.DictReader(file))


def write_rows(path, rows):
    with open(path, 'w', newline='', encoding='utf-8') as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def answer(folder, class_of):
    """`class_of` takes the image's name, and the point's index in its mask."""
    rows = rows_in(folder / 'points.csv')
    for row in rows:
        index = tuple(int(row[axis]) for axis in ('slice', 'y', 'x') if row.get(axis))
        row['class'] = class_of(row['image'], index)
    write_rows(folder / 'points.csv', rows)
    return rows
