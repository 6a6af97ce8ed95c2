import csv
import io

import numpy as np

from lightning_dufp.tables.writing import csv_rows, quoted, repeated_cells


def read(columns):
    return list(zip(*csv.reader(io.StringIO(csv_rows(columns).decode(), newline="")), strict=True))


def test_every_float_comes_back_to_the_bit():
    generator = np.random.default_rng(0)
    powers = np.concatenate([10.0 ** np.arange(-9, 19), 2.0 ** np.arange(-25, 55)])
    values = np.concatenate(
        [
            generator.normal(size=50_000) * 10 ** generator.uniform(-8, 17, 50_000),
            *(powers + steps * np.spacing(powers) / 2 for steps in range(-20, 21)),
            [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, -1.7976931348623157e308, -2.2250738585072014e-308],
        ]
    )
    assert [repr(float(cell)) for cell in read([values])[0]] == [repr(value) for value in values.tolist()]


def test_integers_and_texts_between_them():
    numbers = [0, -1, 9, 10, 9999, 10_000, -100_000_001, 2**63 - 1]
    texts = ["", "a,b", 'say "x"', "two\r\nlines", "\n", "é猫", " ", "plain"]
    cells = read([np.array(numbers), [quoted(text) for text in texts], np.array(numbers[::-1]), np.ones(8, "f4")])
    assert cells[:3] == [tuple(map(str, numbers)), tuple(texts), tuple(map(str, numbers[::-1]))]
    assert set(map(float, cells[3])) == {1.0}


def test_repeated_texts():
    choices = np.array([1, 0, 0, 1])
    for names in (["", "é,猫"], ["a\r\nb", "c"], ["a\rb", "c" * 300]):
        for beside in (choices, [b"x"] * 4):
            assert read([repeated_cells(names, choices), beside])[0] == tuple(names[choice] for choice in choices)
