"""`softsl check` on labels: the mapping that it prints, its pictures, and its advice, followed."""

import ast
import json
import re

import numpy as np
import pytest
from drawn import BLUE, CLASSES, RED, painted, paletted, photo, save, stored, strokes
from PIL import Image

from mmseg_softsl import ScribbleDataset
from mmseg_softsl.cli import main

BLACK, WHITE = (0, 0, 0), (255, 255, 255)
STEPS = [dict(type=step) for step in ('LoadImageFromFile', 'LoadScribbles', 'PackSegInputs')]


@pytest.fixture
def check(tmp_path, capsys):
    def run(*flags, classes=CLASSES, **options):
        folders = dict(img_path=str(tmp_path / 'images'), seg_map_path=str(tmp_path / 'labels'))
        run.dataset = dict(
            data_prefix=folders, metainfo=dict(classes=classes), pipeline=STEPS, **options
        )
        loader = dict(dataset=dict(type='ScribbleDataset', **run.dataset))
        config = save(tmp_path / 'config.py', f'train_dataloader = {loader!r}')
        status = main(['check', str(config), *map(str, flags)])
        report, faults = capsys.readouterr()
        return status, ' '.join(report.split()), faults

    for name in 'ab':
        save(tmp_path / f'images/{name}.png', photo())
    return run


def follow(advice, options, truth):
    """Do as the advice says. Where it asks which class a value is, answer truly."""
    offers = re.findall(r'\b(values|unlabelled)=(\{.*?\}|\(.*?\)|\d+)', advice)
    assert offers, advice
    for name, text in offers:
        offer = ast.literal_eval(text)
        if name == 'values':
            offer = {v: truth[v] if said == 'NAME' else said for v, said in offer.items()}
            if len(offers) == 2 and any(truth.get(v) != said for v, said in offer.items()):
                continue
        kept = {key: each for key, each in options.items() if f'in place of {key}' not in advice}
        assert options.get(name) != offer
        return {**kept, name: offer}
    raise AssertionError(advice)


MISTAKES = {  # the values of the background, the object and the canvas; the options at first
    'object 1, background 2': (2, 1, 0, {}),
    'counted from 1': (1, 2, 0, {}),
    'counted from 1, on 255': (2, 1, 255, {}),
    'canvas 2': (0, 1, 2, {}),
    'canvas 9, counted from 1': (2, 1, 9, {}),
    'canvas 1': (0, 2, 1, {}),
    'another unlabelled': (0, 1, 4, dict(unlabelled=9)),
    'white on black': (128, 255, 0, {}),
    'white on unlabelled black': (128, 255, 0, dict(unlabelled=0)),
    'white, counted from 1': (1, 255, 0, dict(reduce_zero_label=True)),
    'black on white': (0, 128, 255, {}),
    'colours': (BLUE, RED, BLACK, {}),
    'white and red': (WHITE, RED, BLACK, {}),
    'palette on black': (BLUE, RED, BLACK, dict(palette=[BLUE, RED])),
    'palette with black': (BLUE, RED, BLACK, dict(palette=[BLACK, RED])),
    'palette lacks white': (WHITE, RED, BLACK, dict(palette=[BLUE, RED])),
    'half the values': (2, 1, 0, dict(values={1: 'object'})),
    'canvas in the values': (2, 1, 0, dict(values={0: 'background', 1: 'object', 2: 'background'})),
}


@pytest.mark.parametrize('background, thing, canvas, options', MISTAKES.values(), ids=MISTAKES)
def test_following_the_advice_ends_in_the_strokes_as_drawn(
    tmp_path, check, background, thing, canvas, options
):
    for name in 'ab':
        save(tmp_path / f'labels/{name}.png', stored(background, thing, canvas))
    status, _, advice = check(**options)
    assert status == 1 and '1 error:' in advice
    options = follow(advice, options, {background: 'background', thing: 'object'})
    status, report, advice = check(**options)
    assert status == 0, advice
    assert f'| object | 144 | 2 | {thing} |' in report
    assert re.search(rf'unlabelled \| 11964 \| 2 \| {re.escape(str(canvas))} ', report)
    labels = ScribbleDataset(**check.dataset)[0]['data_samples'].gt_sem_seg.data[0]
    assert np.array_equal(labels, strokes())


@pytest.mark.parametrize('options', [{}, dict(reduce_zero_label=True)])
def test_black_in_the_palette_and_then_a_class_without_strokes(tmp_path, check, options):
    for name in 'ab':
        save(tmp_path / f'labels/{name}.png', stored(BLUE, RED, BLACK))
    options = dict(options, palette=[BLACK, BLUE, RED])
    advice = check(classes=['void', *CLASSES], **options)[2]
    assert 'unlabelled=(0, 0, 0)' in advice and 'reduce_zero_label' not in advice
    options = follow(advice, options, {})
    advice = check(classes=['void', *CLASSES], **options)[2]
    assert "never learned: ['void']" in advice
    status, report, _ = check(**{**follow(advice, {}, {}), 'unlabelled': BLACK})
    assert status == 0 and '| object | 144 | 2 | (255, 0, 0) |' in report


def test_dropping_a_class_does_not_renumber_the_others(tmp_path, check):
    for name in 'ab':
        save(tmp_path / f'labels/{name}.png', stored(0, 2, 255))
    advice = check(classes=['background', 'cat', 'object'])[2]
    assert '| object | 144 | 2 | 2 |' in check(**follow(advice, {}, {}))[1]


def test_palette_images_that_look_alike_must_read_alike(tmp_path, check):
    save(tmp_path / 'labels/a.png', paletted(stored(1, 2, 0), [BLACK, BLUE, RED]))
    save(tmp_path / 'labels/b.png', paletted(stored(2, 1, 0), [BLACK, RED, BLUE]))
    for options in {}, dict(reduce_zero_label=True), dict(values={1: 'background', 2: 'object'}):
        status, _, advice = check(**options)
        assert status == 1 and 'look alike' in advice
        options = follow(advice, options, {BLUE: 'background', RED: 'object'})
        assert '| object | 144 | 2 | (255, 0, 0) |' in check(**options)[1]


def test_painted_photos_are_asked_for_their_colours(tmp_path, check):
    for name in 'ab':
        save(tmp_path / f'labels/{name}.png', painted())
    advice = check()[2]
    assert '1 error:' in advice
    status, report, _ = check(**follow(advice, {}, {BLUE: 'background', RED: 'object'}))
    assert status == 0 and '| object | 144 | 2 | (255, 0, 0) |' in report and 'the photo' in report


@pytest.mark.parametrize(
    'name, text, cure',
    [
        ('{}_Labels.png', '', "seg_map_suffix='_Labels.png'"),
        ('task-1-annotation-1-by-1-tag-{}-0.png', '', 'Label Studio'),
        ('{}.geojson', '{"type": "FeatureCollection", "crs": {}, "features": []}', 'GeoJSON'),
        (
            '{}.xml',
            '<annotation><object><polygon><pt/></polygon></object></annotation>',
            'web tool',
        ),
    ],
)
@pytest.mark.parametrize('unscribbled', ['error', 'skip'])
def test_files_that_are_there_are_not_to_be_skipped(tmp_path, check, name, text, cure, unscribbled):
    for stem in 'ab':
        save(tmp_path / 'labels' / name.format(stem), text)
    status, _, advice = check(unscribbled=unscribbled)
    assert status == 1 and '1 error:' in advice and cure in advice
    assert not re.search("skip=|'skip'", advice)


def test_the_pictures_show_each_class_in_the_colour_of_its_legend(tmp_path, check):
    shapes = [dict(label='$object$', shape_type='rectangle', points=[[50, 10], [90, 50]])]
    shapes += [dict(label='background', shape_type='point', points=[[5, 5]])]
    save(tmp_path / 'labels/a.json', json.dumps(dict(shapes=shapes)))
    options = dict(classes=['background', '$object$'], unscribbled='skip')
    status, report, _ = check('--pictures', tmp_path / 'out', **options)
    assert status == 0 and "| '$object$' |" in report and 'from LabelMe JSON' in report
    picture = np.array(Image.open(tmp_path / 'out/0_a.png')).astype(int)
    red, blue = ((np.abs(picture - c).max(2) < 3).any(0) for c in ((228, 26, 28), (55, 126, 184)))
    # As loaded, as trained on, and in the legend.
    assert np.count_nonzero(np.diff(red)) == np.count_nonzero(np.diff(blue)) == 6
    save(tmp_path / 'out/0_a.png', photo())
    assert 'another folder' in check('--pictures', tmp_path / 'out', **options)[2]
    assert np.array_equal(Image.open(tmp_path / 'out/0_a.png'), photo())
