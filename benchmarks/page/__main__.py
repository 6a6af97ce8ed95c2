"""Time the labelling page in Chromium, from a key press to the next picture: ``python -m benchmarks.page``."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from playwright.sync_api import Page, sync_playwright

from benchmarks.machine import describe_machine
from lightning_dufp import DuFP, Review
from lightning_dufp.ranking.sketch import sketch_rows, write_sketch

CLASSES, WIDTH, BANK = 10, 64, 5000
# For each press: the time until a frame has been painted with another picture, and until the server has stored the
# label and sent the order that follows from it. A page that did not load ahead would take the second.
STOPWATCH = """
window.times = { picture: [], server: [] };
const shown = () => document.querySelector("#input:has(img)")?.dataset.position;
const labelled = () => Number(document.getElementById("labelled").textContent.replaceAll(",", ""));
let spent = labelled();
addEventListener("keydown", (event) => {
  const before = shown(), wanted = ++spent;
  const when = (name, done) => requestAnimationFrame(() =>
    done() ? setTimeout(() => times[name].push(performance.now() - event.timeStamp)) : when(name, done));
  when("picture", () => shown() && shown() !== before && document.querySelector("#input img").naturalWidth);
  when("server", () => labelled() >= wanted);
}, true);
"""


def make_run(folder: Path, size: int, labelled: int) -> None:
    """Overlapping classes, with noise for pictures."""
    torch.manual_seed(0)
    centres, labels = torch.randn(CLASSES, WIDTH), torch.randint(CLASSES, (BANK + size,))
    features = centres[labels] + 3 * torch.randn(len(labels), WIDTH)
    pool = features[BANK:]
    ranking = DuFP().fit(features[:BANK], labels[:BANK]).rank(pool, pool @ centres.T / 9)
    ranking.sketch = sketch_rows([pool])
    ranking.save(folder / "ranking.csv")
    write_sketch(ranking, folder / "sketch.safetensors")
    for name, count in (("pool", size), ("reference", BANK)):
        np.save(folder / f"{name}.npy", torch.randint(256, (count, 32, 32, 3), dtype=torch.uint8).numpy())
    Review.open(folder).add(first := ranking.top(labelled), labels[BANK:][first])


def press_keys(page: Page, presses: int, pause: float) -> dict[str, list[float]]:
    page.reload()
    page.wait_for_selector("#input img")
    page.evaluate(f"() => {{{STOPWATCH}}}")
    for number in range(presses):
        page.wait_for_selector("#input img")
        page.keyboard.press("ArrowRight" if number % 2 else "Enter")
        page.wait_for_timeout(1000 * pause)
    for _ in range(300):
        if min(map(len, (times := page.evaluate("times")).values())) == presses:
            return times
        page.wait_for_timeout(100)
    raise SystemExit("Some presses never led to a new picture and a stored label.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool", type=int, default=100_000)
    parser.add_argument("--labelled", type=int, default=2000, help="labels that the store holds at the start")
    parser.add_argument("--presses", type=int, default=60)
    parser.add_argument("--browser", default=shutil.which("chromium"), help="the path of Chromium or Chrome")
    args = parser.parse_args()
    print(f"{describe_machine()}; {args.pool:,} inputs, {args.labelled:,} labelled")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        make_run(run := Path(folder), args.pool, args.labelled)
        page = playwright.chromium.launch(executable_path=args.browser, args=["--disable-background-networking"])
        page = page.new_page()
        line = ["label", run, "--no-browser", "--pool", run / "pool.npy", "--reference", run / "reference.npy"]
        start = time.perf_counter()
        with subprocess.Popen([sys.executable, "-m", "lightning_dufp", *line], stdout=subprocess.PIPE) as server:
            try:
                url = re.search(r"http://\S+", server.stdout.readline().decode())[0]
                printed = time.perf_counter() - start
                page.goto(url)
                page.wait_for_selector("#input img")
                print(f"The address after {printed:.2f} s, the first picture after {time.perf_counter() - start:.2f} s")
                print("| Presses a second | Key to picture, ms: median | slowest | Waiting for the server | Ratio |")
                for rate in (2, 10):
                    times = press_keys(page, args.presses, 1 / rate)
                    ours, peer = np.median(times["picture"]), np.median(times["server"])
                    print(f"| {rate} | {ours:.0f} | {max(times['picture']):.0f} | {peer:.0f} | {ours / peer:.2f} |")
            finally:
                server.terminate()
        stored = Review.open(run).progress().labelled - args.labelled
        print(f"{stored} of the {2 * args.presses} presses are in the store")


if __name__ == "__main__":
    main()
