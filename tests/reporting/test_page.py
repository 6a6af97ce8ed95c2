"""The report, in a real browser."""

import base64
import io
import os
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_dufp import DuFP, DuFPCallback, DuFPError, Ranking, write_report
from tests.toys import POOL, TRAIN, Net, fit, loader, make_trainer

NAMES = ["<b>x</b>", "=1+1", '"><img src=x onerror=alert(1)>', "007"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    found = (os.environ.get("DUFP_TEST_BROWSER"), *map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (path := next(filter(None, found), None)):
        pytest.skip("needs Chromium on PATH, or its path in DUFP_TEST_BROWSER")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser):
    page, requests = browser.new_page(viewport={"width": 400, "height": 800}), []
    page.on("request", lambda request: requests.append(request.url))

    def open_file(path):
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        return page

    yield open_file
    page.close()


def test_texts_stay_text(tmp_path, visit):
    ranking = DuFP().fit(*TRAIN).rank(POOL[0], POOL[1].roll(1))
    ranking.class_names, ranking.ids = NAMES, [f"<i>{row}</i>" for row in range(101)]
    pool, reference = ([f"<script>{name} {row}</script>" for row in range(203)] for name in ("pool", "bank"))
    write_report(ranking, tmp_path / "report.html", pool=pool[:101], reference=reference, labels=POOL[1])
    page, first = visit(tmp_path / "report.html"), int(ranking.order[0])
    card = page.locator(".card").first
    nearest = [reference[int(side[first])] for side in (ranking.nearest_predicted, ranking.nearest_rival)]
    assert card.locator("blockquote").all_inner_texts() == [pool[first], *nearest]
    assert card.locator("p b").all_inner_texts() == [NAMES[ranking.prediction[first]], NAMES[ranking.rival[first]]]
    assert f"<i>{first}</i>" in card.inner_text()
    assert card.locator(".ambiguous").count() == 1
    assert page.locator("script, i, td b, b b, img[src=x]").count() == 0
    assert page.locator(".panel img").count() == 3
    pair = ranking.evaluate(POOL[1])["confused_pairs"][0]
    assert page.locator("td").all_inner_texts()[:3] == [
        NAMES[pair["prediction"]],
        NAMES[pair["label"]],
        str(pair["count"]),
    ]


def test_the_callback_shows_the_right_images(tmp_path, visit):
    def picture(row):
        return row.sigmoid().repeat(8, 1)

    trainer = make_trainer(tmp_path, dufp := DuFPCallback(preview=lambda item: picture(item[0])))
    trainer.predict(fit(trainer, Net()), loader(POOL[0], shuffle=True))
    page, ranking = visit(tmp_path / "dufp/report.html"), dufp.ranking
    first = ranking.order[0]
    rows = POOL[0][first], TRAIN[0][ranking.nearest_predicted[first]], TRAIN[0][ranking.nearest_rival[first]]
    for image, row in zip(page.locator(".card").first.locator("img").all(), rows, strict=True):
        shown = Image.open(io.BytesIO(base64.b64decode(image.get_attribute("src").split(",")[1])))
        np.testing.assert_allclose(np.asarray(shown)[..., 0] / 255, picture(row), atol=0.01)
    assert page.locator(".panel img").count() == 1


def test_a_million_inputs_make_a_small_page(tmp_path):
    size = 1_000_000
    classes, values = torch.randint(10, (2, size)), torch.randn(3, size).double()
    ranking = Ranking(
        score=values[0], ambiguity=values[1], atypicality=values[2], prediction=classes[0], rival=classes[1]
    )
    write_report(
        ranking, tmp_path / "report.html", labels=classes[1], pool=torch.rand(1, 3, 32, 32).expand(size, -1, -1, -1)
    )
    assert (tmp_path / "report.html").stat().st_size < 1_000_000


def test_some_labels_give_no_curve_and_wrong_inputs_are_refused(tmp_path):
    ranking = DuFP().fit(*TRAIN).rank(POOL[0], POOL[1].roll(1))
    write_report(ranking, path := tmp_path / "report.html", labels=POOL[1].index_fill(0, ranking.order[9:], -1))
    assert "9 are labelled" in path.read_text()
    assert "APFD" not in path.read_text().split("<img")[0]
    assert "Fault detection" not in path.read_text()
    for inputs in ({"pool": ["a"] * 5}, {"reference": ["a"] * 5}):
        with pytest.raises(DuFPError, match="5"):
            write_report(ranking, path, **inputs)
