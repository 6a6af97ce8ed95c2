"""The labelling page in Chromium, by keyboard. The store must hold exactly what was pressed."""

import base64
import io
import re
import shlex
import sqlite3
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from lightning_dufp import DuFPCallback, DuFPError, Review, read_labels
from lightning_dufp.labelling.page.api import Api
from tests.toys import POOL, TRAIN, Net, fit, loader, make_trainer

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=30_000)


class Tab:
    def __init__(self, page, url):
        self.page = page
        page.goto(url)

    @property
    def position(self):
        return int(self.page.locator("#input").get_attribute("data-position"))

    def press(self, key, typed=""):
        """Return the position that was on the screen."""
        position = self.position
        self.page.keyboard.type(typed)
        self.page.keyboard.press(key)
        return position

    def tiles(self):
        expect(self.page.locator(".tile")).to_have_count(12)
        return [int(tile.get_attribute("data-position")) for tile in self.page.locator(".tile").all()]

    def settles_at(self, labelled):
        expect(self.page.locator("#saved")).to_have_attribute("data-state", "saved")
        expect(self.page.locator("#labelled")).to_have_text(str(labelled))


@pytest.fixture
def visit(browser):
    context, requests, errors = browser.new_context(viewport={"width": 1200, "height": 760}), [], []
    context.on("request", lambda request: requests.append(request.url))
    context.on("weberror", lambda error: errors.append(error.error))
    yield lambda url: Tab(context.new_page(), url)
    context.close()
    assert not errors
    assert all(url.startswith(("http://127.0.0.1:", "data:", "blob:")) for url in requests)


def stored(review):
    labels = Review.open(review.folder).labels
    return {position: label for position, label in enumerate(labels.tolist()) if label >= 0}


def pixels(image):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(image.get_attribute("src").split(",")[1]))))


def test_images_are_labelled_skipped_undone_and_kept_through_a_reload(make_run, serve, visit):
    pool, reference = (torch.randint(256, (size, 8, 8), dtype=torch.uint8) for size in (101, 203))
    review = make_run(pool, reference)
    ranking, tab = review.ranking, visit(serve(review).url)
    first = tab.position
    assert first == ranking.order[0]
    shown = pool[first], reference[ranking.nearest_predicted[first]], reference[ranking.nearest_rival[first]]
    for selector, picture in zip(("#input", ".predicted", ".rival"), shown, strict=True):
        np.testing.assert_array_equal(pixels(tab.page.locator(f"{selector} img")), picture)

    pressed = {}
    for key, column in (
        ("Enter", ranking.prediction),
        ("ArrowRight", ranking.rival),
        ("ArrowLeft", ranking.prediction),
    ):
        position = tab.press(key)
        pressed[position] = int(column[position])
    skipped, regretted = tab.press("ArrowDown"), tab.press("ArrowRight")
    tab.press("ArrowUp")
    assert tab.position == regretted
    pressed[tab.press("Enter", typed="DO")] = 3
    last = tab.press("Enter")
    tab.page.reload()
    tab.settles_at(5)
    assert tab.position not in (*pressed, skipped, last)
    tab.press("Control+z")
    expect(tab.page.locator("#input")).to_have_attribute("data-position", str(last))
    tab.settles_at(4)
    assert stored(review) == pressed
    faults = sum(label != ranking.prediction[position] for position, label in pressed.items())
    expect(tab.page.locator("#faults")).to_have_text(str(int(faults)))
    expect(tab.page.locator("#hit-rate")).to_have_text(f"{25 * faults} %")


def test_the_next_suspects_follow_from_the_labels(make_run, serve, visit):
    review = make_run()
    tab = visit(serve(review).url)
    for number in range(1, 13):
        tab.press("ArrowRight" if review.ranking.prediction[tab.position] == 0 else "Enter")
        tab.settles_at(number)
    skipped = [tab.press("ArrowDown") for _ in range(9)]
    assert skipped[1:] == [position for position in review.next(9).tolist() if position != skipped[0]][:8]
    assert skipped != [position for position in review.ranking.order.tolist() if review.labels[position] < 0][:9]


def test_typing_faster_than_the_server_never_shows_an_input_twice(make_run, serve, visit, monkeypatch):
    def late(api, request, upcoming=Api.upcoming):
        reply = upcoming(api, request)
        time.sleep(0.3)
        return reply

    monkeypatch.setattr(Api, "upcoming", late)
    review = make_run()
    tab, seen = visit(serve(review).url), []
    for _ in range(20):
        seen.append(tab.press("Enter"))
        tab.page.wait_for_timeout(60)
    assert len(set(seen)) == 20
    tab.settles_at(20)
    assert list(stored(review)) == sorted(seen)


def test_texts_survive_a_killed_server(make_run, command, visit):
    review = make_run()
    process, url = command(review.folder, "--port", 0)
    tab = visit(url)
    assert tab.page.locator("#input blockquote").inner_text() == f"pool text {tab.position}"
    pressed = {tab.press("Enter", typed="bee"): 1}
    tab.settles_at(1)
    process.kill()
    process.wait()

    pressed[tab.press("Enter", typed="cat")] = 2
    tab.press("Enter", typed="cat")
    tab.press("ArrowUp")
    pressed[tab.press("Enter", typed="ant")] = 0
    expect(tab.page.locator("#problem")).to_contain_text("2 labels could not be saved")
    assert len(stored(review)) == 1
    with tab.page.expect_download() as download:
        tab.page.click("#download")
    download.value.save_as(sheet := f"{review.folder}/unsaved.csv")
    labels = read_labels([sheet], review.ranking)
    assert {int(p): int(labels[p]) for p in (labels >= 0).nonzero()} == dict(list(pressed.items())[1:])
    with pytest.raises(DuFPError, match="not counted"):
        read_labels([sheet], replace(review.ranking, score=-review.ranking.score, confidence=None))

    visit(command(review.folder, "--port", 0)[1]).settles_at(3)
    assert stored(review) == pressed
    expect(tab.page.locator("#problem")).to_be_hidden()  # The old tab has caught up too.
    pressed[tab.press("Enter", typed="dog")] = 3
    tab.settles_at(4)
    assert stored(review) == pressed


def test_a_label_that_the_store_refuses_outlives_its_tab(make_run, serve, visit, monkeypatch):
    def full(*_, **__):
        raise sqlite3.OperationalError("database or disk is full")

    review = make_run()
    tab = visit(url := serve(review).url)
    with monkeypatch.context() as patch:
        patch.setattr("lightning_dufp.review.session.Session.add_late", full)
        position = tab.press("Enter", typed="cat")
        expect(tab.page.locator("#problem")).to_contain_text(re.compile("1 label could not be saved.*disk is full"))
        tab.page.close()
        tab = visit(url)
        assert tab.position != position
        assert stored(review) == {}
    tab.settles_at(1)
    assert stored(review) == {position: 2}


def test_two_tabs_share_the_work(make_run, serve, visit):
    review = make_run()
    url = serve(review).url
    one, two = visit(url), visit(url)
    assert one.position == two.position
    first = one.press("Enter", typed="ant")
    two.settles_at(1)
    second = two.press("Enter", typed="bee")
    one.settles_at(2)
    assert stored(review) == {first: 0, second: 1}
    assert one.position not in (first, second)


def test_the_grid_saves_many_at_once(make_run, serve, visit):
    review = make_run()
    ranking, tab = review.ranking, visit(serve(review).url)
    tab.press("Shift+ArrowRight")
    tiles, keyboard = tab.tiles(), tab.page.keyboard
    assert tiles == ranking.top(12).tolist()
    for key in ("Space", "ArrowRight", "Space", "Space", "ArrowDown", "d", "Enter", "Enter"):
        keyboard.press(key)
    wanted = {position: int(ranking.prediction[position]) for position in tiles if position != tiles[1]}
    tab.settles_at(11)
    assert stored(review) == wanted | {tiles[0]: int(ranking.rival[tiles[0]]), tiles[4]: 3}
    assert not set(tab.tiles()) & set(tiles)
    keyboard.press("Control+z")
    tab.settles_at(0)
    assert tab.tiles() == tiles


def test_the_grid_takes_no_second_enter_and_leaves_others_labels(make_run, serve, visit):
    review = make_run()
    tab = visit(serve(review).url + "#grid")
    tiles, predicted = tab.tiles(), review.ranking.prediction
    theirs = {position: int(predicted[position] + 2) % 4 for position in tiles[1:3]}
    review.add(list(theirs), list(theirs.values()))
    tab.page.evaluate(
        "for (const _ of [1, 2]) document.body.dispatchEvent(new KeyboardEvent('keydown', ENTER))".replace(
            "ENTER", "{key: 'Enter', bubbles: true}"
        )
    )
    tab.settles_at(12)
    assert stored(review) == {position: int(predicted[position]) for position in tiles} | theirs
    expect(tab.page.locator("#clashes")).to_contain_text("2 inputs got another label elsewhere")
    tab.page.wait_for_timeout(700)
    tab.page.keyboard.press("Enter")
    tab.settles_at(24)


def test_a_narrow_grid_shows_every_tile_before_it_saves(make_run, serve, visit):
    review = make_run()
    tab = visit(serve(review).url + "#grid")
    tab.page.set_viewport_size({"width": 360, "height": 700})
    tiles = tab.tiles()
    assert tab.page.locator(".tile").last.bounding_box()["y"] > 700
    for _ in range(4):
        last_is_hidden = tab.page.locator(".tile").last.bounding_box()["y"] > 600
        tab.page.keyboard.press("Enter")
        if not last_is_hidden:
            break
        assert tab.tiles() == tiles
        tab.page.wait_for_timeout(650)
    tab.settles_at(12)


def test_a_waiting_label_does_not_replace_a_newer_one(make_run, serve, visit):
    review = make_run()
    tab = visit((server := serve(review)).url)
    position = tab.position
    server.close()
    tab.press("Enter", typed="ant")
    expect(tab.page.locator("#problem")).to_be_visible()
    tab.page.close()
    tab.page.context.new_page().wait_for_timeout(500)  # The press's time is known to within a request's delay.
    review.add([position], ["dog"])
    tab = visit(serve(review).url)
    expect(tab.page.locator("#clashes")).to_contain_text(f"index {position} as “dog”. That holds")
    assert [entry.label for entry in review.history(position)] == [0, 3]


def test_random_draws_hide_the_prediction_and_narrow_the_interval(make_run, serve, visit):
    review = make_run()
    tab, widths = visit(serve(review).url + "#sample"), []
    tab.press("Enter")  # There is no prediction to confirm.
    assert tab.page.locator(".choice").count() == 0
    for labelled in (6, 30):
        while len(stored(review)) < labelled:
            done = len(stored(review))
            tab.press("Enter", typed=review.ranking.class_names[review.ranking.prediction[tab.position]])
            tab.settles_at(done + 1)
        accuracy, low, high = map(float, re.findall(r"[\d.]+", tab.page.locator("#interval").inner_text()))
        estimate = review.progress().estimate
        assert estimate.draws == labelled
        wanted = 100 * np.array([estimate.accuracy, estimate.accuracy_low, estimate.accuracy_high])
        np.testing.assert_allclose([accuracy, low, high], wanted, atol=0.051)
        widths.append(high - low)
    assert widths[1] < widths[0]
    assert {entry.source for entry in review.history()} == {"draw"}
    assert (review.estimate().note, len(review.pending)) == ("", 0)  # What was only loaded ahead is not owed.
    expect(tab.page.locator("#interval-chart polygon")).to_be_visible()


def test_typing_finds_any_of_a_thousand_classes(make_run, serve, visit):
    names = [f"kind {number}" for number in range(996)] + ["Café_au_lait", "crane", "crane", "7"]
    review = make_run(class_names=names, classes=1000)
    tab, pressed = visit(serve(review).url), {}
    for typed, label in (("kind 99", 99), ("995", 995), ("lait caf", 996), ("7", 999)):
        pressed[tab.press("Enter", typed)] = label
    tab.press("ArrowDown", "crane")
    pressed[tab.press("Enter")] = 998
    for key in ("Space", "Enter", "ArrowDown", "ArrowDown"):  # From the list of all.
        tab.press(key)
    pressed[tab.press("Enter")] = 1
    position = tab.press("Enter", "no such class")
    tab.press("Escape")
    assert tab.position == position
    tab.settles_at(6)
    assert stored(review) == pressed


def test_a_held_key_or_a_double_click_labels_once(make_run, serve, visit):
    review = make_run()
    tab = visit(serve(review).url)
    position = tab.position
    for _ in range(5):
        tab.page.keyboard.down("Enter")
    tab.settles_at(1)
    assert list(stored(review)) == [position]
    position = tab.position
    tab.page.dblclick(".choice.rival")
    tab.settles_at(2)
    assert stored(review)[position] == review.ranking.rival[position]


def test_hostile_names_stay_text_and_fit_a_phone(make_run, serve, visit):
    names = ["<b>x</b>", "</script><script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "${" + "w" * 200 + "}"]
    texts = [f"<u>{row}</u>{'w' * 900}" for row in range(203)]
    review = make_run(texts[:101], texts, class_names=names, ids=[f"<i>{row}</i>" for row in range(101)])
    tab = visit(serve(review).url)
    page, ranking, first = tab.page, review.ranking, tab.position
    page.set_viewport_size({"width": 360, "height": 700})

    def assert_plain():
        assert page.locator("main :is(b, u, i, img, script), td b, td img, td script").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

    assert page.locator(".choice strong").all_text_contents() == [
        names[ranking.prediction[first]],
        names[ranking.rival[first]],
    ]
    assert page.locator("#input").text_content() == f"{texts[first]}index {first} · <i>{first}</i>"
    for number, typed in enumerate(("<b", "</s", '">', "${"), 1):
        page.keyboard.type(typed)
        assert page.locator("#matches bdi").first.text_content() == names[number - 1]
        assert_plain()
        page.keyboard.press("Enter")
        tab.settles_at(number)
    for view in (".grid", ".draw"):
        page.keyboard.press("Shift+ArrowRight")
        expect(page.locator(view)).to_be_visible()
        assert_plain()


def test_other_inputs_show_their_values_or_the_way_to_a_preview(make_run, serve, visit):
    review = make_run(None, None)
    expect(visit(serve(review).url).page.locator("#input")).to_contain_text("--pool")
    tab = visit(serve(Review(review.ranking), [{"age": row, "town": "Ulm"} for row in range(101)]).url)
    position = tab.position
    assert tab.page.locator("#input dd").all_inner_texts() == [str(position), "Ulm"]
    expect(tab.page.locator("#saved")).to_contain_text("memory only")


def test_bare_numbers_stay_whole_and_say_how_to_show_more(make_run, serve, visit):
    review = make_run(-torch.rand(101, 20) / 1e3, -torch.rand(203, 20) / 1e7)
    page = visit(serve(review).url).page
    expect(page.locator("#input")).to_contain_text("preview=")
    sizes = page.locator("dl.values dd").evaluate_all(
        "all => all.map(e => [e.scrollWidth - e.clientWidth, e.offsetHeight])"
    )
    assert len(sizes) == 60
    assert all(overflow <= 0 and height < 30 for overflow, height in sizes)


def test_the_end_of_the_pool(make_run, serve, visit):
    review = make_run()
    review.add(review.next(99), [0] * 99)
    tab = visit(serve(review).url)
    skipped, _ = tab.press("ArrowDown"), tab.press("Enter")
    expect(tab.page.locator("#stage")).to_contain_text("Only the inputs that you skipped")
    tab.page.click("#unskip")
    assert tab.press("Enter") == skipped
    expect(tab.page.locator("#stage")).to_contain_text("Every input has a label")
    expect(tab.page.locator("#interval-note")).to_contain_text("exact")


def test_the_command_that_predict_prints_opens_the_page_with_pictures(tmp_path, capsys, command, visit):
    def picture(row):
        return (255 * row.sigmoid()).byte().repeat(8, 1)

    trainer = make_trainer(tmp_path / "a run", dufp := DuFPCallback(preview=lambda item: picture(item[0])))
    trainer.predict(fit(trainer, Net()), loader(POOL[0], shuffle=True))
    printed = re.search("lightning-dufp label (.*)", capsys.readouterr().out)[1]
    tab = visit(command(*shlex.split(printed))[1])
    nearest = dufp.ranking.nearest_rival[tab.position]
    np.testing.assert_array_equal(pixels(tab.page.locator(".rival img")), picture(TRAIN[0][nearest]))
    faults = 0
    for _ in range(10):
        position = tab.position
        np.testing.assert_array_equal(pixels(tab.page.locator("#input img")), picture(POOL[0][position]))
        tab.press("Enter", typed=str(int(POOL[1][position])))
        faults += int(POOL[1][position] != dufp.ranking.prediction[position])
    tab.settles_at(10)
    expect(tab.page.locator("#hit-rate")).to_have_text(f"{10 * faults} %")
