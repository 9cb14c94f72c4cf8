"""Judge many draws, in one process or in several."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed

from tests.sweep.curve import random_run
from tests.sweep.curve_judge import judge_curve
from tests.sweep.draw import random_draw
from tests.sweep.judge import judge
from tests.sweep.lucky import random_lucky
from tests.sweep.lucky_judge import judge_lucky
from tests.sweep.night import random_night
from tests.sweep.night_judge import judge_night

SWEEPS = {
    "images": (random_draw, judge),
    "nights": (random_night, judge_night),
    "curves": (random_run, judge_curve),
    "lucky": (random_lucky, judge_lucky),
}


def judge_seed(seed, size, sweep):
    draw, judge_draw = SWEEPS[sweep]
    return judge_draw(draw(seed, size))


def run(seeds, size, jobs, sweep="images"):
    """Yield the outcomes as they finish."""
    if jobs == 1:
        yield from (judge_seed(seed, size, sweep) for seed in seeds)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(judge_seed, seed, size, sweep) for seed in seeds]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
