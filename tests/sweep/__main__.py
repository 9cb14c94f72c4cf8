"""``tox -e sweep``: go from darks to image on random cameras and scenes, and judge the results."""

import argparse
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

from tests.sweep.judge import Outcome
from tests.sweep.night_judge import NightOutcome
from tests.sweep.night_report import describe_night, summarise_nights
from tests.sweep.report import describe, summarise
from tests.sweep.run import run


def seed_list(text):
    return [int(seed) for seed in text.split(",")]


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    add = parser.add_argument
    add("--nights", action="store_true", help="9 million samples, with one or two mishaps")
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
    if options.nights and options.size not in ("usual", "small"):
        parser.error("nights are of the usual size, or small")
    return options


def main(arguments=None):
    options = parse(arguments)
    if options.read:
        rows = [json.loads(line) for line in options.read.read_text().splitlines()]
        options.nights = any("kinds" in row for row in rows)
        source = [(NightOutcome if options.nights else Outcome)(**row) for row in rows]
    else:
        seeds = options.seeds or range(options.first, options.first + options.draws)
        source = run(seeds, options.size, options.jobs, options.nights)
    outcomes = []
    with open(options.output or os.devnull, "w") as output:
        for outcome in source:
            outcomes.append(outcome)
            print(json.dumps(asdict(outcome)), file=output, flush=True)
            if line := (describe_night if options.nights else describe)(outcome):
                print(line, flush=True)
    lines, met = (summarise_nights if options.nights else summarise)(outcomes)
    print("", *lines, sep="\n")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
