"""Judge many draws, in one process or in several."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed

from tests.sweep.draw import random_draw
from tests.sweep.judge import judge
from tests.sweep.night import random_night
from tests.sweep.night_judge import judge_night


def judge_seed(seed, size, nights):
    return judge_night(random_night(seed, size)) if nights else judge(random_draw(seed, size))


def run(seeds, size, jobs, nights=False):
    """Yield the outcomes as they finish."""
    if jobs == 1:
        yield from (judge_seed(seed, size, nights) for seed in seeds)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(judge_seed, seed, size, nights) for seed in seeds]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
