"""The page in a real browser. It needs playwright, and Chromium on the path."""

import shutil

import numpy as np
import pytest
from answers import rows_in

from mmseg_softsl.data.points import table
from mmseg_softsl.data.points.page import Page
from mmseg_softsl.data.points.table import Point, PointTable, read_points

CLASSES = ['sky', '=1+1,"é"', '</script><img src=x onerror=alert(1)>']
PLACES = [(0, 0), (2900, 70), (1500, 149), (33, 20)]  # x, y
BGR = np.random.default_rng(0).integers(256, size=(150, 3000, 3), dtype=np.uint8)
MIDDLE = """() => {
  const canvas = document.getElementById('close'), {width, height} = canvas;
  return [...canvas.getContext('2d').getImageData(width / 2, height / 2, 1, 1).data].slice(0, 3);
}"""


@pytest.fixture(scope='module')
def browser():
    api = pytest.importorskip('playwright.sync_api')
    program = shutil.which('chromium') or shutil.which('google-chrome')
    if not program:
        pytest.skip('no Chromium is installed')
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a page of four points, whose table has a fifth that is answered."""
    image = tmp_path / '<b>&.png'
    image.touch()
    points, page = [Point(image, None, x, y, 0.5) for x, y in [(9, 9), *PLACES]], Page()
    rows = [table.row_of(point, image.name, '.') for point in points]
    rows[0].update({'class': 'sky', 'note': 'mine'})
    page.add(points[1:], BGR.shape[:2], BGR.__getitem__)
    (tmp_path / 'index.html').write_bytes(page.html(PointTable(tmp_path, rows, points), CLASSES))
    faults, contexts = [], []

    def visit(script='', **options):
        contexts.append(browser.new_context(offline=True, **options))
        tab = contexts[-1].new_page()
        tab.set_default_timeout(20_000)
        for event in 'pageerror', 'console', 'dialog':
            tab.on(event, lambda fault: faults.append(fault))
        tab.add_init_script(script or ';')
        tab.goto((tmp_path / 'index.html').as_uri())
        return tab

    yield visit
    for context in contexts:
        context.close()
    assert not faults


def saved_labels(tab, folder, press):
    with tab.expect_download() as download:
        press()
    download.value.save_as(folder / download.value.suggested_filename)
    return [point.label for point in read_points(folder, CLASSES).points]


def test_keys_answer_the_marked_pixel_and_a_reload_loses_nothing(visit, tmp_path):
    tab = visit()
    for row, ((x, y), key) in enumerate(zip(PLACES, ['2', '1', 'Space', '3']), 1):
        tab.wait_for_selector(f'#close[data-row="{row}"]')
        assert tab.evaluate(MIDDLE) == BGR[y, x, ::-1].tolist()
        tab.keyboard.press(key)
        if row == 2:
            tab.reload()
            assert tab.inner_text('#count') == '2 of 4 answered'
    for key in '2', 'ArrowLeft', 'Backspace', 'ArrowLeft', '3':  # one too many, and a correction
        tab.keyboard.press(key)
    assert saved_labels(tab, tmp_path, lambda: tab.keyboard.press('Control+s')) == [0, 1, 2, 255, 2]
    rows = rows_in(tmp_path / 'points.csv')
    assert rows[0]['note'] == 'mine' and rows[1]['class'] == "'" + CLASSES[1]
    assert '<b>&.png' in tab.inner_text('#place') and CLASSES[2] in tab.inner_text('#answers')


def test_touch_alone_on_a_phone_that_keeps_no_answers(visit, tmp_path):
    refusing = 'Storage.prototype.setItem = () => { throw Error() }'
    tab = visit(refusing, viewport=dict(width=320, height=568), has_touch=True, is_mobile=True)
    tab.tap('#next')
    tab.wait_for_selector('#close[data-row="2"]')
    for button in '#in', '#contrast', '#marker':
        before = tab.locator('#close').screenshot()
        tab.tap(button)
        assert any(tab.locator('#close').screenshot() != before for _ in range(20))
    tab.tap('text=sky')
    assert tab.is_visible('#warning')
    for button in tab.locator('header button, #tools button').all():
        box = button.bounding_box()
        assert 0 <= box['x'] <= 320 - box['width'] and box['y'] + box['height'] <= 568
    assert saved_labels(tab, tmp_path, lambda: tab.tap('#save')) == [0, None, 0, None, None]
