"""QuPath, ImageJ, Labkit, napari, and Label Studio's vectors and bitmasks."""

import json
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.bezier import BezierSegment
from roifile import ROI_OPTIONS, ROI_SUBTYPE
from scipy.spatial.distance import cdist
from shape_files import (
    CLASSES,
    SIZE,
    archive,
    corners,
    data_url,
    feature,
    labelme,
    labels_of,
    percent,
    polygon_region,
    read,
    region,
    roi,
    roi_set,
    tasks,
    vertices,
    write,
)

from mmseg_softsl.data import ScribbleError
from mmseg_softsl.data.pairing import find_pairs

LEFT, RIGHT = [[4, 6], [4, 20]], [[43, 6], [43, 20]]
LINES = labels_of((0, 4, 6, 5, 21), (1, 43, 6, 44, 21))
CLICKS = labels_of((0, 4, 8, 5, 9), (1, 43, 10, 44, 11))
COUNTERS = dict(counters=np.uint8([0, 1]), counter_positions=np.uint32([0, 0]))
FIJI = (
    ' ,Label,Area,Mean,X,Y,Counter,Count\n1,a.tif,0,0,4.000,8.000,0,1\n'
    '2,a.tif,0,0,43.250,9.750,1,1\n'
)

FILES = {
    'qupath.geojson': (
        dict(
            type='FeatureCollection',
            features=[
                feature('soil', 'LineString', LEFT),
                feature('leaf', 'MultiLineString', [RIGHT]),
            ],
        ),
        LINES,
    ),
    'qupath.json': (
        [feature('soil', 'Point', [4, 8, 0]), feature('leaf', 'MultiPoint', [[43.9, 10]])],
        CLICKS,
    ),
    'nothing.geojson': (dict(type='FeatureCollection', features=[]), labels_of()),
    'lines.zip': (
        roi_set(roi('soil', 'FREELINE', LEFT), roi('leaf', 'LINE', x1=43, y1=6, x2=43, y2=20)),
        LINES,
    ),
    'renamed.ZIP': (
        roi_set(
            roi('soil-0013-0004', 'POLYLINE', LEFT),
            roi('leaf', 'POLYLINE', [[43, 6], [43, 9]]),
            roi('leaf-1', 'POLYLINE', [[43, 9], [43, 20]]),
        ),
        LINES,
    ),
    'named by entry.zip': (
        archive(
            {
                'soil.roi': roi('', 'POLYLINE', LEFT),
                'set/leaf.roi': roi('', 'POLYLINE', RIGHT),
                '__MACOSX/._soil.roi': b'no ROI',
            }
        ),
        LINES,
    ),
    'groups.zip': (
        roi_set(roi('0013-0043', 'POLYLINE', RIGHT, group=1)),
        labels_of((1, 43, 6, 44, 21)),
    ),
    'counters.roi': (roi('counters', 'POINT', [[4.0, 8.0], [43.25, 9.75]], **COUNTERS), CLICKS),
    'leaf.roi': (
        roi('leaf', 'RECT', left=4, top=5, right=24, bottom=15),
        labels_of((1, 4, 5, 24, 15)),
    ),
    'a.tif.labeling': (
        dict(
            interval=dict(min=[0, 0], max=[47, 31], n=2),
            labels=dict(soil=[[4, 8]], leaf=[[43, 10]], never=[]),
        ),
        CLICKS,
    ),
    'fiji.csv': (FIJI, CLICKS),
    'fiji without labels.csv': (' ,X,Y,Counter,Count\n1,4,8,0,1\n2,43,10,1,1', CLICKS),
    'fiji rearranged.csv': ('Count,Counter,Y,X, \n1,0,8,4,1\n1,1,10,43,2', CLICKS),
    'fiji by name.csv': (
        ' ,Label,Area,X,Y\n1,a.tif:soil,0,4,8\n2,a.tif:leaf,0,43,10\n'
        '3,Mean,0,23.5,9\n4,SD,0,27.6,1.4\n5,Min,0,4,8\n6,Max,0,43,10',
        CLICKS,
    ),
    'napari.csv': ('index,axis-0,axis-1,label\n0,7.625,4.125,soil\n1,10.375,42.625,leaf', CLICKS),
    'napari slice.csv': (
        'Index,Axis 0,Axis 1,Axis 2,Class\n0,2.0,8,4,0.0\n1,2.0,10,43,1.0',
        CLICKS,
    ),
    'vectors.json': (
        tasks(
            region('vector', 'soil', vertices=vertices(*LEFT), closed=False),
            region('vector', 'leaf', vertices=vertices(*RIGHT)[::-1], closed=False),
        ),
        LINES,
    ),
    'closed vector.json': (
        tasks(region('vector', 'leaf', vertices=vertices(*corners(4, 5, 24, 15)), closed=True)),
        labels_of((1, 4, 5, 24, 15)),
    ),
    'bitmasks.json': (
        tasks(*(region('bitmask', CLASSES[n], imageDataURL=data_url(n == LINES)) for n in (0, 1))),
        LINES,
    ),
}


@pytest.mark.filterwarnings('error')
@pytest.mark.parametrize('name', FILES)
def test_each_tool_s_file_gives_its_pixels(tmp_path, name):
    content, expected = FILES[name]
    assert np.array_equal(read(tmp_path, content, name, stroke_width=1), expected)


def test_holes_stay_unlabelled(tmp_path):
    rings = [corners(4, 4, 20, 20), corners(8, 8, 12, 12)], [corners(30, 4, 34, 8)]
    expected = labels_of((1, 4, 4, 20, 20), (255, 8, 8, 12, 12), (1, 30, 4, 34, 8))
    assert np.array_equal(read(tmp_path, feature('leaf', 'MultiPolygon', rings)), expected)
    path = []
    for first, *others in [*rings[1], *rings[0]]:  # 0 moves, 1 draws and 4 closes
        path += [0, *first, *(number for point in others for number in (1, *point)), 4]
    composite = roi('leaf', 'RECT', multi_coordinates=np.float32(path), shape_roi_size=len(path))
    assert np.array_equal(read(tmp_path, composite, 'a.roi'), expected)


def test_qupath_s_children_derived_classes_and_frames(tmp_path):
    child = feature(None, 'Point', [4, 8])
    child['properties']['classification'] = dict(names=['leaf', 'dry'], color=[1, 2, 3])
    frame = feature('Region*', 'Polygon', [corners(0, 0, 40, 30)])
    frame['properties']['childObjects'] = [child]
    with pytest.warns(UserWarning, match='only frames'):
        found = read(tmp_path, frame, classes=['leaf: dry'], stroke_width=1)
    assert np.array_equal(found, labels_of((0, 4, 8, 5, 9)))


NODES = [[5.2, 6.1], [40.7, 3.3], [52.1, 33.8], [30.4, 20.2], [9.9, 41.6]]


@pytest.mark.parametrize(
    'content, pixels',  # as many as ImageJ 1.53t finds in each
    [
        (roi('leaf', 'OVAL', left=4, top=5, right=35, bottom=25), 488),
        (roi('leaf', 'RECT', left=4, top=5, right=34, bottom=25, rounded_rect_arc_size=12), 568),
        (roi('leaf', 'POLYGON', NODES), 954),
        (
            roi(
                'leaf',
                'POLYGON',
                NODES,
                options=ROI_OPTIONS.SPLINE_FIT | ROI_OPTIONS.SUB_PIXEL_RESOLUTION,
            ),
            1294,
        ),
    ],
    ids=['oval', 'round corners', 'polygon', 'spline'],
)
def test_imagej_s_areas(tmp_path, content, pixels):
    assert abs((read(tmp_path, content, 'a.roi', size=(48, 64)) == 1).sum() - pixels) <= 1


def test_a_vector_s_branches_and_curves(tmp_path):
    fork = vertices((4, 6), (4, 12), (4, 20), (30, 12))
    fork[3]['prevPointId'] = 'v1'
    found = read(tmp_path, tasks(region('vector', 'leaf', vertices=fork)), stroke_width=1)
    assert np.array_equal(found, labels_of((1, 4, 6, 5, 21), (1, 4, 12, 31, 13)))

    controls = [(4, 28), (4, 2), (40, 2), (44, 28)]
    start, end = vertices(controls[0], controls[3])
    start.update(isBezier=True, controlPoint1=percent(0, 0), controlPoint2=percent(*controls[1]))
    end.update(isBezier=True, controlPoint1=percent(*controls[2]), controlPoint2=percent(0, 0))
    found = read(tmp_path, tasks(region('vector', 'leaf', vertices=[start, end])), stroke_width=1)
    curve = BezierSegment(controls)(np.linspace(0, 1, 300))
    distances = cdist(np.argwhere(found == 1)[:, ::-1] + 0.5, curve)
    assert distances.min(0).max() < 1.2 and distances.min(1).max() < 1.2


@pytest.mark.parametrize(
    'ghost',
    [
        region('keypoint', 'soil', width=0.3),
        region('rectangle', 'soil', x=None, y=None, width=0, height=0),
        region('polygon', 'soil', points=[]),
        region('vector', 'soil', vertices=[]),
        region('bitmask', 'soil', imageDataURL=''),
        dict(type='keypointlabels', value=dict(keypointlabels=['soil'])),
    ],
)
def test_a_region_without_coordinates_is_passed_over(tmp_path, ghost):
    with pytest.warns(UserWarning, match=r'\(no coordinates\) in task 7'):
        found = read(tmp_path, tasks(ghost, polygon_region('leaf', corners(4, 5, 24, 15))))
    assert np.array_equal(found, labels_of((1, 4, 5, 24, 15)))


REFUSED = {
    'slices.zip': (
        roi_set(*(roi('leaf', 'POLYLINE', LEFT, position=n) for n in (1, 2))),
        'several slices',
    ),
    'slices.geojson': (
        [feature('leaf', 'Point', [4, 8], plane=dict(z=z)) for z in (0, 1)],
        'several slices',
    ),
    'slices.csv': ('index,axis-0,axis-1,axis-2,label\n0,0,8,4,1\n1,1,8,4,1', 'several slices'),
    'stack.csv': (' ,X,Y,Slice,Counter,Count\n1,4,8,1,0,1\n2,4,8,2,1,1', 'several slices'),
    'stack.labeling': (dict(interval=dict(min=[0, 0, 0], max=[47, 31, 5]), labels={}), 'a stack'),
    'shapes.csv': (
        'index,shape-type,vertex-index,axis-0,axis-1\n0,path,0,8,4',
        "napari's table of shapes",
    ),
    'arrow.roi': (roi('leaf', 'LINE', x2=9, y2=9, subtype=ROI_SUBTYPE.ARROW), 'kind arrow'),
    'cut.roi': (roi('leaf', 'POLYLINE', LEFT)[:-4], 'truncated'),
    'cut.zip': (roi_set(roi('leaf', 'POLYLINE', LEFT))[:-30], 'truncated'),
    'small.json': (tasks(region('bitmask', 'leaf', imageDataURL=data_url(np.eye(3) > 0))), 'size'),
}


@pytest.mark.parametrize('name', REFUSED)
def test_what_would_be_misread_is_refused(tmp_path, name):
    content, reason = REFUSED[name]
    with pytest.raises(ScribbleError, match=f'{name}: .*{reason}'):
        read(tmp_path, content, name)


def test_without_roifile_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, 'roifile', None)
    with pytest.raises(ScribbleError, match=r'pip install roifile.*\[imagej\]'):
        read(tmp_path, FILES['lines.zip'][0], 'a.zip')


def test_the_tools_own_file_names_pair(tmp_path):
    files = {
        'a.tif.labeling': FILES['a.tif.labeling'][0],
        'b/RoiSet.zip': FILES['lines.zip'][0],
        'c.geojson': FILES['qupath.geojson'][0],
        'Results.csv': FIJI.replace('a.tif', 'd.tif', 1).replace('a.tif', 'e.tif'),
        'Points.csv': FIJI.replace('a.tif', 'f.tif'),
        'g.json': labelme(),
    }
    others = {'g.geojson': files['c.geojson'], 'a.zip': archive({'notes.txt': 'unrelated'})}
    for name, content in {**files, **others}.items():
        write(tmp_path / 'scribbles' / name, content)
    for name in 'abcdefg':
        write(tmp_path / f'images/{name}.tif', b'')
    with pytest.warns(UserWarning, match='g.geojson: it gives way'):
        pairs = find_pairs(tmp_path / 'images', tmp_path / 'scribbles')
    found = [pair.source.path.relative_to(tmp_path / 'scribbles') for pair in pairs.matched]
    assert [path.as_posix() for path in found] == [*list(files)[:4], *list(files)[3:]]


@pytest.mark.filterwarnings('ignore::UserWarning')
@given(st.data())
def test_a_damaged_file_reads_or_is_refused_but_never_crashes(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp('damaged')
    for name, (content, _) in FILES.items():
        raw = content if isinstance(content, (str, bytes)) else json.dumps(content)
        raw = raw.encode() if isinstance(raw, str) else raw
        start = data.draw(st.integers(0, len(raw) - 1))
        byte = data.draw(st.sampled_from([b'', b'0', b'9', b'-', b',', b'[', b'\0', b'\xff']))
        try:
            assert read(folder, raw[:start] + byte + raw[start + 1 :], name).shape == SIZE
        except ScribbleError as error:
            assert 'damaged' in str(error)
