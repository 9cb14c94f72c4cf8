"""``tox -e sweep``: go from darks to image or light curve on random cameras, and judge them."""

import argparse
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

from tests.sweep.curve_judge import CurveOutcome
from tests.sweep.curve_report import describe_curve, summarise_curves
from tests.sweep.judge import Outcome
from tests.sweep.lucky_judge import LuckyOutcome
from tests.sweep.lucky_report import describe_lucky, summarise_lucky
from tests.sweep.night_judge import NightOutcome
from tests.sweep.night_report import describe_night, summarise_nights
from tests.sweep.report import describe, summarise
from tests.sweep.run import run

#: For each sweep: its outcomes, the line on one of them, and the summary of all.
REPORTS = {
    "images": (Outcome, describe, summarise),
    "nights": (NightOutcome, describe_night, summarise_nights),
    "curves": (CurveOutcome, describe_curve, summarise_curves),
    "lucky": (LuckyOutcome, describe_lucky, summarise_lucky),
}
#: A key that only the outcomes of one sweep have.
MARKS = {"kinds": "nights", "traits": "curves", "camera_class": "lucky"}


def seed_list(text):
    return [int(seed) for seed in text.split(",")]


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    add = parser.add_argument
    sweeps = parser.add_mutually_exclusive_group()
    for name, text in (
        ("nights", "9 million samples, with one or two mishaps"),
        ("curves", "light curves of 3 million samples, in weather and on the move"),
        ("lucky", "1,000 frames of speckles: doubles, single stars, clusters and faint guides"),
    ):
        sweeps.add_argument(f"--{name}", dest="sweep", action="store_const", const=name, help=text)
    parser.set_defaults(sweep="images")
    add("--draws", type=int, default=1000, metavar="N", help="how many (default: 1000)")
    add("--first", type=int, default=0, metavar="SEED", help="the first seed (default: 0)")
    add("--seeds", type=seed_list, metavar="A,B,C", help="only these seeds")
    add("--jobs", type=int, default=1, metavar="J", help="processes (default: 1)")
    add(
        "--size",
        choices=["usual", "long", "large", "small"],
        default="usual",
        help="3 million samples; 10,000 frames in seeing or cloud; 30 million samples of "
        "512 x 512; or the 300,000 samples of the tests",
    )
    add("--output", type=Path, metavar="FILE", help="write a line of JSON for each draw")
    add("--read", type=Path, metavar="FILE", help="summarise such a file, and draw nothing")
    options = parser.parse_args(arguments)
    if options.sweep != "images" and options.size not in ("usual", "small"):
        parser.error(f"--{options.sweep} takes the usual size, or small")
    return options


def main(arguments=None):
    options = parse(arguments)
    if options.read:
        rows = [json.loads(line) for line in options.read.read_text().splitlines()]
        keys = {key for row in rows for key in row}
        options.sweep = next((sweep for key, sweep in MARKS.items() if key in keys), "images")
        source = [REPORTS[options.sweep][0](**row) for row in rows]
    else:
        seeds = options.seeds or range(options.first, options.first + options.draws)
        source = run(seeds, options.size, options.jobs, options.sweep)
    _, describe_one, summarise_all = REPORTS[options.sweep]
    outcomes = []
    with open(options.output or os.devnull, "w") as output:
        for outcome in source:
            outcomes.append(outcome)
            print(json.dumps(asdict(outcome)), file=output, flush=True)
            if line := describe_one(outcome):
                print(line, flush=True)
    lines, met = summarise_all(outcomes)
    print("", *lines, sep="\n")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
