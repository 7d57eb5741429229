"""`points.csv` as we write it, and as people and spreadsheets save it."""

import csv
import io
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl.data import ScribbleError
from mmseg_softsl.data.points import table
from mmseg_softsl.data.points.table import Point, read_points

CLASSES = ['sky', 'Straße']
CLEAN = """image,x,y,weight,class,folder
a.png,3,4,1.25000,sky,../images
sub/é.png,0,7,0.0500000,Straße,../images
a.png,5,6,1,?,../images
a.png,1,1,1,,../images
"""


@pytest.fixture
def read(tmp_path):
    for name in 'images/a.png', 'images/sub/é.png', 'points/points.csv':
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()

    def read(text, encoding='utf-8', classes=CLASSES):
        (tmp_path / 'points/points.csv').write_bytes(text.encode(encoding))
        return read_points(tmp_path / 'points', classes, [tmp_path / 'images']).points

    return read


@pytest.mark.parametrize(
    'text, encoding',
    [
        (CLEAN, 'utf-8'),
        (CLEAN.replace('\n', '\r\n'), 'utf-8-sig'),
        (CLEAN.replace(',', '\t').replace('\n', '\r'), 'utf-16'),
        (CLEAN.replace(',', ';').replace('1.2', '1,2').replace('0.05', '0,05'), 'cp1252'),
        (CLEAN.upper(), 'utf-8'),
        (CLEAN.replace('/', '\\').replace(',', ', '), 'utf-8'),
        (CLEAN.replace('sky', '0').replace('Straße', '1.0').replace(',3,', ',3.0,'), 'utf-8'),
        (CLEAN.replace(',../images', '').replace(',folder', ''), 'utf-8'),
    ],
)
def test_other_spellings_read_alike(read, tmp_path, text, encoding):
    first, second = tmp_path / 'images/a.png', tmp_path / 'images/sub/é.png'
    assert read(text, encoding) == [
        Point(first, None, 3, 4, 1.25, 0),
        Point(second, None, 0, 7, 0.05, 1),
        Point(first, None, 5, 6, 1, 255),
        Point(first, None, 1, 1, 1, None),
    ]


@pytest.mark.parametrize(
    'old, new, fault',
    [
        ('sky', 'skye', "point 1 has the class 'skye', and the classes are sky, Straße"),
        ('1.25000', '125000', 'point 1 has weight=.*spreadsheet'),
        ('1.25000', 'nan', 'point 1 has weight='),
        (',0,7', ',-1,7', "point 2 has x='-1'"),
        (',0,7', ',0,7.5', "point 2 has y='7.5'"),
        ('weight', 'mass', "no column 'weight'"),
        ('sub/', '', "point 2 names the image 'é.png'"),
        ('../images', '../gone', 'point 1 lies in the folder ../gone'),
        (CLEAN.partition('\n')[2], '', 'no points'),
        (CLEAN, '', 'no table of points'),
    ],
)
def test_a_fault_names_the_file_and_the_point(read, old, new, fault):
    with pytest.raises(ScribbleError, match=f'points.csv: .*{fault}'):
        read(CLEAN.replace(old, new))


def test_a_number_among_classes_named_by_numbers_is_no_index(read):
    with pytest.raises(ScribbleError, match="the class '0'"):
        read(CLEAN.replace('sky', '0').replace('Straße', '1'), classes=['1', '2'])


def test_a_moved_table_finds_its_images(read, tmp_path):
    expected = read(CLEAN)
    shutil.copytree(tmp_path / 'points', tmp_path / 'old/runs/points')
    assert read_points(tmp_path / 'old/runs/points/points.csv', CLASSES).points == expected


def test_a_huge_table_is_refused_unread(tmp_path):
    with open(tmp_path / 'points.csv', 'wb') as file:
        file.truncate(2**26)
    with pytest.raises(ScribbleError, match='past the limit of 32 MiB'):
        read_points(tmp_path, CLASSES)


NAMES = st.text('=+-@#\'",;<é1 a', min_size=1, max_size=5).filter(str.strip)


@given(NAMES, NAMES, st.floats(1e-9, 2))
def test_any_name_comes_back_and_is_no_formula(tmp_path_factory, image, name, weight):
    folder = tmp_path_factory.mktemp('names')
    point = Point(folder / '=x' / f'{image}.png', 2, 1, 0, weight, 1)
    point.image.parent.mkdir()
    point.image.touch()
    row = {**table.row_of(point, point.image.name, '=x'), 'class': table.class_cell(name)}
    content = table.as_csv([row])
    (folder / 'points.csv').write_bytes(content)
    cells = list(csv.reader(io.StringIO(content.decode('utf-8-sig'))))[1]
    assert not any(cell.lstrip().startswith(tuple('=+-@')) for cell in cells)
    (found,) = read_points(folder, ['sky', name]).points
    assert found == point._replace(weight=pytest.approx(weight, rel=1e-5))
