"""The library's advice, as each command spells it."""

import argparse

import pytest

from otrecon.cli import layers, measured
from otrecon.cli.console import Console


def console_of(module):
    commands = argparse.ArgumentParser().add_subparsers()
    module.add_commands(commands)
    (parser,) = commands.choices.values()
    options = parser.parse_args(["a.csv", "--mua", "0.01", "--musp", "1", "--n", "1.4"])
    return Console(vars(options), module.RENAMED)


@pytest.mark.parametrize("sentence", ["Pass {}.", "Some would try {} or else wait.", "{}, then"])
@pytest.mark.parametrize(
    ("module", "argument", "flag"),
    [
        (measured, 'phase_unit="rad"', "--phase-unit rad"),
        (measured, 'decimal=","', "--decimal ,"),
        (measured, "density_base=10", "--density-base 10"),
        (measured, "max_distance", "--max-distance"),
        (measured, "`run`", "--run"),
        (measured, "robust=True", "--robust"),
        (measured, "prune=False", "--no-prune"),
        (measured, "split=False", "--split none"),
        (measured, "background=(start_ns, stop_ns)", "--background start_ns stop_ns"),
        (measured, "stimulus=False", "--continuous"),
        (measured, "fit_positions=True", "fit_positions=True (in Python)"),
        (measured, 'signal="fluorescence"', 'signal="fluorescence" (in Python)'),
        (measured, 'fit_gains="global"', "--fit-gains global"),
        (measured, "fit_gains=True", "--fit-gains optodes"),
        (layers, "fit_gains=True", "--fit-gains optodes"),
        (layers, 'fit_gains="global"', "--fit-gains global"),
        (layers, "directions=1200", "--directions 1200"),
        (layers, "roi", "--fit-layers"),
    ],
)
def test_an_argument_becomes_its_flag_in_any_sentence(module, argument, flag, sentence):
    assert console_of(module).spell(sentence.format(argument)) == sentence.format(flag)


@pytest.mark.parametrize(
    "text",
    [
        "Wait, or run it again with more time and another mesh.",
        "max_distance.csv, runs/first_index and C:\\phase_unit are empty.",
        "The column 'frequency_mhz' of --first-index is odd.",
        "It starts from Medium(mua=0.01, mus=1, g=0, n=1.4).",
    ],
)
def test_words_paths_and_reprs_stay_as_they_are(text):
    assert console_of(measured).spell(text) == text


def test_a_summary_does_not_repeat_a_warning(capsys):
    console = console_of(measured)
    console.warn("The layout is flat. Give `anchors`.")
    console.warn("A change of 1.5 is too large.")
    console.summarise("The layout is flat.\nIt is tested. A change of 1.5 is too large.\nHbO   1.5")
    said = capsys.readouterr()
    assert said.out == "It is tested.\nHbO   1.5\nRead this together with the warnings.\n"
    assert "The layout is flat. Give --anchors." in said.err
