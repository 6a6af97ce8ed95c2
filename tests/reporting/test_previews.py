"""What is shown of an input, and that it is the input at that position."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_dufp import DuFPError
from lightning_dufp.reporting.previews import Previews, by_position
from tests.toys import Stream

PIXELS = np.random.default_rng(0).integers(256, size=(6, 9, 3), dtype=np.uint8)
CHANNELS_FIRST = torch.from_numpy(PIXELS).permute(2, 0, 1)


@pytest.mark.parametrize(
    "item",
    [
        PIXELS,
        CHANNELS_FIRST,
        CHANNELS_FIRST / 255,
        (CHANNELS_FIRST / 255, 3),
        {"label": 3, "image": Image.fromarray(PIXELS)},
        {"photo": CHANNELS_FIRST, "name": "a"},
        np.dstack([PIXELS, np.full((6, 9), 255, np.uint8)]),
    ],
)
def test_each_layout_gives_the_same_picture(item):
    np.testing.assert_array_equal(Previews([item]).content(0), PIXELS)


def test_normalised_and_deep_pixels_keep_their_contrast():
    ramp = np.arange(16).reshape(4, 4)
    for item in (torch.tensor(ramp / 5 - 1).bfloat16(), Image.fromarray((4000 * ramp).astype(np.uint16))):
        np.testing.assert_allclose(Previews([item]).content(0), 17 * ramp, atol=1)


def test_files_are_opened_and_shrunk(tmp_path):
    Image.new("RGB", (1000, 500), "red").save(tmp_path / "wide.jpg")
    (tmp_path / "broken.png").write_text("no picture")
    previews = Previews([tmp_path / "wide.jpg", str(tmp_path / "broken.png"), "absent.png"])
    assert previews.content(0).shape == (160, 320, 3)
    assert previews[0].size == (128, 64)
    assert "cannot be shown" in previews.content(1)
    assert previews[2] == "absent.png"


def test_anything_else_shows_its_values_without_its_label():
    previews = Previews([(torch.tensor([0.5, 2]), 1), {"age": 41, "town": "Ulm", "label": 1}, [1, 2], np.zeros(200)])
    assert previews.content(0) == {"0": "0.5", "1": "2"}
    assert previews.content(1) == {"age": "41", "town": "Ulm"}
    assert previews.content(2) == {"0": "1", "1": "2"}
    assert previews.content(3)["…"] == "72 more"
    assert previews[0] is None


def test_many_at_a_time_equals_one_at_a_time():
    class Flipped(TensorDataset):
        def __getitem__(self, row):
            return self.tensors[0][row].flip(-1)

    images = torch.randn(700, 1, 5, 6)
    for items in (images, Subset(TensorDataset(images), torch.randperm(700)), Flipped(images)):
        positions = torch.randperm(700).tolist()
        one_by_one = [Previews([items[position]]).content(0) for position in positions]
        np.testing.assert_array_equal(list(Previews(items).contents(positions)), one_by_one)


def test_pandas_goes_by_position_and_not_by_index():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"text": list("abcde"), "size": range(5)}).iloc[[3, 0, 4, 1]]
    for items in (table, table["text"], table[["text"]].rename(columns={"text": "review"})):
        assert [Previews(by_position(items, 4, "`pool`"))[position] for position in range(4)] == list("daeb")


def test_a_loader_stands_for_its_data_set():
    assert by_position(DataLoader(["a", "b", "c"], batch_size=2, shuffle=True), 3, "`pool`")[2] == "c"


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        (["text", "a", "b", "c"], "4 entries.*header line"),
        (["a", "b"], "2 entries"),
        ("abc", "is a str"),
        ({"a", "b", "c"}, "is a set"),
        (iter("abc"), "iterator"),
        ({1: "a", 2: "b", 3: "c"}, "is a dict"),
        (Stream("abc"), "is a Stream"),
    ],
)
def test_what_cannot_be_lined_up_is_refused(items, cause):
    with pytest.raises(DuFPError, match=cause):
        by_position(items, 3, "`pool`")
