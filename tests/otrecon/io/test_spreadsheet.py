import csv

import numpy as np

from otrecon.io.spreadsheet import write_rows


def test_no_heading_or_text_is_a_formula_and_numbers_stay_numbers(tmp_path):
    rows = [["@tap", np.float64(-1.5), 2], [" +1", np.float32(0.25), np.nan], ["a;=b", None, -3]]
    write_rows(tmp_path / "a.csv", ["=1+1", "x", "y"], rows)
    with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
        read = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert read == [["'=1+1", "x", "y"], ["'@tap", -1.5, 2], ["' +1", 0.25, ""], ["a;=b", "", -3]]
