"""The report, in a real browser."""

import base64
import io
from collections import Counter

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_dufp import DuFP, DuFPCallback, DuFPError, Ranking, Review, write_report
from lightning_dufp.ranking.checks import Check, Verdict
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.stored import save_previews
from tests.browser import browser  # noqa: F401
from tests.toys import POOL, TRAIN, Net, fit, loader, make_trainer

NAMES = ["<b>x</b>", "=1+1", '"><img src=x onerror=alert(1)>', "007"]


@pytest.fixture
def visit(browser):  # noqa: F811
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
        np.testing.assert_allclose(np.asarray(shown.convert("L")) / 255, picture(row), atol=0.01)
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
    assert "Labels spent</dt><dd>9<" in path.read_text()
    assert "APFD" not in path.read_text().split("<img")[0]
    assert "Fault detection" not in path.read_text()
    for inputs in ({"pool": ["a"] * 5}, {"pool": ["a"] * 105}, {"reference": ["a"] * 5}):
        with pytest.raises(DuFPError, match="5"):
            write_report(ranking, path, **inputs)


def test_each_check_is_shown_with_its_verdict(tmp_path, visit):
    ranking = DuFP().fit(*TRAIN).rank(*POOL)
    ranking.checks = {"weights": Check(Verdict.PASSED, "All is well."), "data": Check(Verdict.UNVERIFIED, NAMES[0])}
    write_report(ranking, tmp_path / "report.html")
    shown = visit(tmp_path / "report.html").locator(".checks > *").all_inner_texts()
    assert shown == ["Weights", "passed", "All is well.", "Data", "unverified", NAMES[0]]


@pytest.mark.parametrize("drifted", [False, True])
def test_a_drifted_pools_estimate_is_marked(tmp_path, visit, drifted):
    ranking = DuFP().fit(*TRAIN).rank(*POOL)
    ranking.fault_probability, ranking.drifted = torch.full((101,), 20 / 101), drifted
    write_report(ranking, tmp_path / "report.html")
    tile = visit(tmp_path / "report.html").locator(".headline .panel").inner_text()
    assert "about 20" in tile
    assert ("unreliable" in tile) == drifted


def test_a_review_shows_its_figures_its_next_suspects_and_its_stored_previews(tmp_path, visit):
    ranking, truth = DuFP().fit(*TRAIN).rank(POOL[0], POOL[1].roll(1)), POOL[1]
    ranking.save(tmp_path / "ranking.csv")
    texts = Previews([f"text {row}" for row in range(101)])
    save_previews(ranking, tmp_path / "previews.safetensors", texts, Previews(None), seconds=60)
    review = Review.open(tmp_path)
    review.add(picks := review.next(20), truth[picks])
    review.add(draw := review.sample(30, seed=0), truth[draw])
    write_report(review, tmp_path / "report.html", n=5)

    page, estimate, rows = visit(tmp_path / "report.html"), review.estimate(), torch.cat([picks, draw])
    wrong = truth != ranking.prediction
    figures = ["50", str(int(wrong[rows].sum())), f"{wrong[picks].float().mean():.0%}", f"{estimate.accuracy:.1%}"]
    assert page.locator(".headline dt + dd").all_inner_texts() == figures
    assert f"{estimate.accuracy_low:.1%} to {estimate.accuracy_high:.1%}" in page.locator(".headline").inner_text()
    heights = np.array(
        [point.split(",")[1] for point in page.locator("polyline").get_attribute("points").split()], float
    )
    np.testing.assert_allclose(
        (heights[0] - heights[1:]) / np.ptp(heights), wrong[rows].cumsum(0) / wrong[rows].sum(), atol=0.01
    )
    commonest = Counter(
        zip(truth[rows][wrong[rows]].tolist(), ranking.prediction[rows][wrong[rows]].tolist(), strict=True)
    )
    predicted, label, count = map(int, page.locator("td").all_inner_texts()[:3])
    assert commonest[label, predicted] == count == max(commonest.values())
    assert page.locator(".own blockquote").all_inner_texts()[:5] == [f"text {row}" for row in review.next(5)]
    assert page.locator(".card .wrong").count() == 5
    with pytest.raises(DuFPError, match="its own labels"):
        write_report(review, tmp_path / "report.html", labels=truth)


def test_a_report_replaces_only_a_report(tmp_path):
    ranking = DuFP().fit(*TRAIN).rank(*POOL)
    ranking.save(tmp_path / "ranking.csv")
    with pytest.raises(DuFPError, match="is a ranking"):
        write_report(ranking, tmp_path / "ranking.csv")
    assert len(Ranking.load(tmp_path / "ranking.csv")) == 101
