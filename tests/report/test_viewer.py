"""The slice viewer, in a browser."""

import base64
import io
import re

import numpy as np
import pytest
from matplotlib.image import imread

from tumor_fem.report.drawing.viewer import RAS, Frame, Lattice, Outline, Overlay, Viewer
from tumor_fem.report.pages import templates

HOSTILE = "'\"></script><script>window.ran=1</script><img src=x onerror=window.ran=1>" + "w" * 90
LOW, HIGH, SPOT = np.array([-20, 10, 100]), np.array([60, 110, 160]), np.array([41, 31, 143])
LATTICE = Lattice(LOW, HIGH, 40 * 50 * 30)
DISTANCE = np.linalg.norm(LATTICE.points - SPOT, axis=1)
PAGE = """{% extends "page.html" %}{% from "viewer.html" import slices %}
{% block title %}Slices{% endblock %}
{% block content %}{% for viewer in viewers %}{{ slices(viewer) }}{% endfor %}
<div style="height: 200vh"></div>{% endblock %}"""


def write(folder, *viewers):
    path = folder / "slices.html"
    path.write_text(templates().from_string(PAGE).render(summary={}, viewers=viewers), "utf-8")
    return path


def visits(name="blob"):
    """A red ball that grows in a green ring of radius 11.3, and a second series without it."""
    ring = [Outline(-DISTANCE, "#00ff00", name, level=-11.3)]
    frames = [
        Frame(f"{name} {radius}", None, Overlay(ball, (0, 1), name, "bwr"), ring)
        for radius in (3, 5, 7)
        for ball in [np.where(radius > DISTANCE, 1, np.nan)]
    ]
    frames += [Frame(f"{name} {radius}", DISTANCE, series=name) for radius in (5, 7)]
    return Viewer(LATTICE, frames, SPOT, RAS)


def picture(page, plane="z"):
    """The canvas on its black ground, in RGB from 0 to 1."""
    uri = page.evaluate(f"document.querySelector('[data-plane={plane}] canvas').toDataURL()")
    pixels = imread(io.BytesIO(base64.b64decode(uri.partition(",")[2])))
    return pixels[:, :, :3] * pixels[:, :, 3:]


def places(pixels, channel, plane="z"):
    """The two coordinates of the pixels in which one channel stands out."""
    rows, columns = np.nonzero(2 * pixels[:, :, channel] - pixels.sum(axis=2) > 0.5)
    height, width, _ = pixels.shape
    offsets = np.column_stack([columns + 0.5 - width / 2, height / 2 - rows - 0.5])
    return np.delete(LOW + HIGH, "xyz".index(plane)) / 2 + offsets * 100 / (0.92 * width)


def caption(page):
    return page.inner_text("output")


def test_a_blob_is_where_it_belongs_in_each_plane(tmp_path, browser_page):
    page = browser_page(write(tmp_path, visits()), width=1100)
    assert caption(page) == "blob 7 · x = 41.0, y = 31.0, z = 143.0"
    for axis, (plane, letters) in enumerate({"x": "PAIS", "y": "LRIS", "z": "LRPA"}.items()):
        pixels, centre = picture(page, plane), np.delete(SPOT, axis)
        assert places(pixels, 0, plane).mean(axis=0) == pytest.approx(centre, abs=0.5)
        radii = np.linalg.norm(places(pixels, 1, plane) - centre, axis=1)
        assert len(radii) > 100 and radii == pytest.approx(11.3, abs=0.7)
        marks = page.locator(f"[data-plane={plane}] .view span")
        assert "".join(marks.all_inner_texts()) == letters
        left, right, bottom, top = (mark.bounding_box() for mark in marks.all())
        assert left["x"] < right["x"] and top["y"] < bottom["y"]
    # A quarter of the picture is 27.2 long.
    canvas = page.locator("[data-plane=y] canvas")
    side = canvas.bounding_box()["width"]
    canvas.click(position={"x": side / 4, "y": 3 * side / 4})
    assert caption(page) == "blob 7 · x = −7.0, y = 31.0, z = 103.0"


def test_the_controls_change_the_picture(tmp_path, browser_page):
    page = browser_page(write(tmp_path, visits()))
    assert page.locator(".pane:visible").count() == 1
    large = len(places(picture(page), 0))
    page.fill("[name=frame]", "1")
    assert len(places(picture(page), 0)) / large == pytest.approx((5 / 7) ** 2, abs=0.1)
    page.fill("[name=z]", "3")
    assert caption(page) == "blob 5 · z = 107.0" and not len(places(picture(page), 0))
    assert page.inner_text(".key").split() == ["blob", "0", "1", "blob"]
    page.check("[name=plane][value=x]")
    page.check("[name=series][value='1']")
    assert caption(page) == "blob 5 · x = 41.0" and not page.inner_text(".key").strip()


def test_the_wheel_is_the_pages_until_a_slice_is_clicked(tmp_path, browser_page):
    page = browser_page(write(tmp_path, visits()))
    canvas = page.locator("[data-plane=z] canvas")

    def scrolls_the_page():
        canvas.hover()
        before = page.evaluate("scrollY"), caption(page)
        page.mouse.wheel(0, 50)
        for _ in range(200):
            if (now := (page.evaluate("scrollY"), caption(page))) != before:
                break
            page.wait_for_timeout(25)
        assert (now[0] != before[0]) != (now[1] != before[1])
        return now[0] != before[0]

    assert scrolls_the_page()
    canvas.click()
    assert not scrolls_the_page() and caption(page) == "blob 7 · z = 141.0"
    for key in ("ArrowUp", "ArrowUp", "ArrowLeft", "Escape"):
        page.keyboard.press(key)
    assert caption(page) == "blob 5 · z = 145.0" and scrolls_the_page()
    for _ in range(3):
        canvas.press("PageDown")
    assert caption(page) == "blob 5 · z = 101.0" and scrolls_the_page()


def test_each_frame_has_its_own_windowed_backdrop(tmp_path, browser_page):
    x, y, _ = LATTICE.points.T
    hot = np.where(DISTANCE < 3, 1e9, 5000 + x)
    mask = Outline(DISTANCE < 9, "#0000ff", "mask", filled=True)
    frames = [Frame("a", hot), Frame("b", np.where(y < 60, -1e-3 * x, np.nan), outlines=[mask])]
    page = browser_page(write(tmp_path, Viewer(LATTICE, frames, SPOT)))

    def quarters():
        """The greys at the top left, top right and bottom left."""
        pixels = picture(page)
        near, far = len(pixels) // 4, 3 * len(pixels) // 4
        return pixels[[near, near, far], [near, far, near], 0]

    assert quarters() == pytest.approx([0, 0, 0.63], abs=0.03)
    red, _, blue = picture(page).transpose(2, 0, 1)
    assert (blue > red + 0.2).mean() == pytest.approx(np.pi * (0.0092 * 9) ** 2, rel=0.25)
    page.fill("[name=frame]", "0")
    assert quarters() == pytest.approx([0.11, 0.63, 0.11], abs=0.03)


@pytest.mark.parametrize("bypass_csp", [False, True])
def test_hostile_text_is_only_text(tmp_path, browser_page, bypass_csp):
    # The page's own policy would hide a failure to escape.
    page = browser_page(write(tmp_path, visits(HOSTILE), visits()), bypass_csp=bypass_csp)
    assert all(HOSTILE in page.inner_text(part) for part in ("output", ".scale", ".legend", "form"))
    assert page.evaluate("window.ran") is None and page.locator("img").count() == 0
    page.check("[name=plane][value=all]")
    assert page.locator(".pane:visible").count() == 3 + 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_only_a_page_with_a_viewer_allows_a_script(tmp_path):
    assert "script" not in write(tmp_path, None).read_text("utf-8")
    page = write(tmp_path, visits(), visits()).read_text("utf-8")
    assert page.count("<script") == 1
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-"
    assert re.search(f"content=\"{policy}[^' ]+'\">", page)


def test_a_viewer_is_hidden_without_javascript_and_in_print(tmp_path, browser_page):
    path = write(tmp_path, visits())
    assert not browser_page(path, java_script_enabled=False).is_visible(".viewer")
    page = browser_page(path)
    page.emulate_media(media="print")
    assert not page.is_visible(".viewer")


def test_equal_arrays_are_embedded_once():
    # Three balls, their palette, the ring and the backdrop.
    assert len(visits().data["arrays"]) == 6


def test_a_flat_box_has_a_lattice():
    points = Lattice([0, 0, 5], [10, 20, 5], 5000).points
    assert (points[:, 2] == 5).all() and points.mean(axis=0) == pytest.approx([5, 10, 5])
