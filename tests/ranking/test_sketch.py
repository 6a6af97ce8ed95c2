from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

from lightning_dufp import DuFPWarning
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.ranking.sketch_file import sketch_layers, write_sketch
from tests.devices.pretend import pretend
from tests.review.pools import label, opened, pool, retrained


@pytest.mark.parametrize("widths", [[3], [240], [4096], [512, 7, 1000], [50] * 12])
def test_rows_are_small_and_do_not_depend_on_their_chunk(widths):
    layers = [torch.randn(20, width) for width in widths]
    state, sketch = torch.get_rng_state(), sketch_rows(layers)
    assert sketch[0].nbytes <= 256
    assert sketch.equal(
        torch.cat([sketch_rows([layer[rows] for layer in layers]) for rows in (slice(7), slice(7, 20))])
    )
    assert torch.get_rng_state().equal(state)


def test_angles_are_kept():
    features = (torch.randn(200, 6) @ torch.randn(6, 3000)).relu()
    (block,) = sketch_layers(sketch_rows([features]).numpy())
    exact, short = (F.normalize(rows) @ F.normalize(rows).T for rows in (features, torch.from_numpy(block).float()))
    assert (exact - short).abs().mean() < 0.06


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_gpu_gives_the_same_rows(kind):
    features = torch.randn(9, 777).half()
    with pretend(kind) as gpu:
        sketch = sketch_rows([features.to(gpu.device)]).cpu()
    assert sketch.equal(sketch_rows([features]))


@pytest.mark.parametrize("fault", ["another model", "another pool", "cut short"])
def test_a_stale_or_broken_sketch_is_not_used(tmp_path, fault):
    ranking, truth = pool(pool_id="a", sketch=sketch_rows([torch.randn(400, 9)]))
    write_sketch(ranking, path := tmp_path / "run/sketch.safetensors")
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:-9])
    else:
        ranking = retrained(ranking) if fault == "another model" else replace(ranking, pool_id="b")
    review, bare = opened(tmp_path / "run", ranking), opened(tmp_path / "bare", ranking)
    label(bare, label(review, review.next(20), truth), truth)
    with pytest.warns(DuFPWarning, match="classes and scores alone"):
        assert review.next(1.0).equal(bare.next(1.0))
