"""``tox -e bench``: our speed and memory beside the peers', as ratios in one run."""

import argparse
import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

JOBS = {
    "numpy.mean": ("numpy_mean",),
    "bayes_threshold, clean camera": ("in_memory", "clean", "bayes_threshold"),
    "bayes_threshold, all corrections": ("in_memory", "flawed", "bayes_threshold"),
    "default, all corrections": ("in_memory", "flawed", "unbiased"),
    "fits.getdata().sum": ("getdata_sum",),
    "default, from FITS": ("from_file", 1),
    "default, from FITS, 10 x the frames": ("from_file", 10),
    "live tally": ("live",),
    "10,000 frames of 16 x 16": ("tiny_frames", 10_000),
    "100,000 frames of 16 x 16": ("tiny_frames", 100_000),
    "500 files": ("many_files", 500),
    "5,000 files": ("many_files", 5000),
    "500 files, opened": ("open_files", 500),
    "5,000 files, opened": ("open_files", 5000),
    "fits.getdata on 5,000 files": ("getdata_files",),
    "dark fit": ("dark_fit",),
    "light curve": ("light_curve", False),
    "photutils": ("photutils", False),
    "light curve with annuli": ("light_curve", True),
    "photutils with annuli": ("photutils", True),
    "curve of 100,000 points": ("long_curve", 10**5),
    "curve of 1,000,000 points": ("long_curve", 10**6),
    "lucky stack": ("lucky",),
    "lucky stack of a cluster": ("lucky", "cluster.fits"),
    "double star": ("double_star",),
    "scikit-image": ("scikit_image",),
    "ccdproc.combine": ("ccdproc_combine",),
    "corgidrp": ("corgidrp",),
}
# What a job is set against, and the target for their ratio of time per sample.
TARGETS = {
    "bayes_threshold, clean camera": ("numpy.mean", 1.0),
    "bayes_threshold, all corrections": ("numpy.mean", 1.0),
    "default, all corrections": ("numpy.mean", 1.5),
    "default, from FITS": ("fits.getdata().sum", 0.6),
    "live tally": ("default, all corrections", 10),
    "100,000 frames of 16 x 16": ("10,000 frames of 16 x 16", 1.0),
    "5,000 files": ("fits.getdata on 5,000 files", 1.0),
    "5,000 files, opened": ("500 files, opened", 1.2),
    "light curve": ("photutils", 0.5),
    "light curve with annuli": ("photutils with annuli", 0.5),
    "lucky stack": ("scikit-image", 1 / 20),
    "lucky stack of a cluster": ("scikit-image", 1.0),
    "double star": ("scikit-image", 1.0),
}
FROM_FILE, TENFOLD = "default, from FITS", "default, from FITS, 10 x the frames"
SHORT_CURVE, LONG_CURVE = "curve of 100,000 points", "curve of 1,000,000 points"
# A finished curve holds 118 bytes for each point. This allows four times as much while it is made.
MOST_POINT_BYTES = 472
START_UP, COMPILATION = "start-up", "compilation"
#: What the word "headline" runs.
HEADLINE = [
    "bayes_threshold, clean camera", "default, all corrections", FROM_FILE, TENFOLD, COMPILATION
]  # fmt: skip
MOST_MIB, MOST_COMPILING_SECONDS = 500, 10
# Ten times the frames are 18,000 more. That allows 1 KiB for each row of the log and its copies,
# and one block of 16 MiB, since how many are held at the peak is a matter of timing.
MOST_GROWTH_MIB = 18 + 16
# The level of x86 that has AVX2 and no more. Unless features are named, numba adds the host's.
AVX2_ALONE = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "+avx2,+fma"}


def fastest(*calls):
    """Return the best time of each call. They take turns, so that other load hits all alike."""
    rounds = []
    while len(rounds) < 2 or (len(rounds) < 16 and sum(map(sum, rounds)) < 10):
        rounds.append([timeit.timeit(call, number=1) for call in calls])
    # The first round warms the caches.
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def peak_mib():
    # Unlike getrusage, this does not inherit the parent's peak.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def call_of(folder, name):
    from tests.benchmarks import jobs

    function, *arguments = JOBS[name]
    return getattr(jobs, function)(folder, *arguments)


def warm_up(folder, name):
    """Simulate and compile, which take memory that a user's second run does not."""
    call_of(folder, name)[0]()


def measure(folder, name):
    call, n_samples = call_of(folder, name)
    seconds, memory = fastest(call)[0], peak_mib()
    ratio = None
    if name in TARGETS:
        other, other_samples = call_of(folder, TARGETS[name][0])
        ours, theirs = fastest(call, other)
        ratio = ours / n_samples / (theirs / other_samples)
    return seconds, 1e9 * seconds / n_samples, memory, ratio


def first_run(folder, scratch):
    """Fit darks and count. Return the seconds that each kernel compiled, and if it was said."""
    from numba.core import event

    from emccdproc.cli import main
    from emccdproc.cli.compiling import NOTICE

    commands = (
        ["dark-fit", folder / "darks.fits"],
        ["count", folder / "flawed.fits", "-m", folder / "camera.fits"],
    )
    with (
        event.install_recorder("numba:compile") as recorder,
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        for command in commands:
            status = main([*map(str, command), "-o", f"{scratch}/out.fits", "--overwrite"])
            assert status == 0, said.getvalue()
    seconds, starts = Counter(), []
    for when, happened in recorder.buffer:
        if happened.is_start:
            starts.append(when)
            continue
        start, function = starts.pop(), happened.data["dispatcher"].py_func
        # What a kernel calls is compiled within its own time.
        if not starts:
            seconds[f"{function.__module__}.{function.__name__}"] += when - start
    return seconds.most_common(), said.getvalue().count(NOTICE) == len(commands)


@dataclass
class Report:
    """The jobs under one setting of numba. Each runs in a process of its own."""

    folder: Path
    scratch: Path
    environment: dict
    missed: list = field(default_factory=list)

    def python(self, *arguments, **more):
        command, environment = [sys.executable, *map(str, arguments)], self.environment | more
        return subprocess.check_output(command, text=True, env=environment)

    def child(self, function, argument, **more):
        arguments = "--child", function.__name__, self.folder, argument
        output = self.python("-m", "tests.benchmarks", *arguments, **more)
        return json.loads(output.splitlines()[-1])

    def verdict(self, name, value, unit, target):
        if value > target:
            self.missed.append(name)
        return f"  {value:.2f} {unit} (target {target})" + " MISSED" * (value > target)

    def run(self, names):
        print(f"{'job':36}{'seconds':>9}{'ns/sample':>11}{'peak MiB':>10}", flush=True)
        peaks = {}
        for name in (name for name in names if name in JOBS):
            self.child(warm_up, name)
            seconds, cost, peaks[name], ratio = self.child(measure, name)
            line = f"{name:36}{seconds:9.3f}{cost:11.2f}{peaks[name]:10.0f}"
            if ratio is not None:
                line += self.verdict(name, ratio, f"x {TARGETS[name][0]}", TARGETS[name][1])
            print(line, flush=True)
        self.memory(peaks)
        if START_UP in names:
            self.start_up()
        if COMPILATION in names:
            self.compilation()

    def memory(self, peaks):
        if from_files := [peaks[name] for name in (FROM_FILE, TENFOLD) if name in peaks]:
            name = "peak memory from a file"
            print(f"{name:66}{self.verdict(name, max(from_files), 'MiB', MOST_MIB)}")
        if len(from_files) == 2:
            name, growth = "its growth at 10 x the frames", peaks[TENFOLD] - peaks[FROM_FILE]
            print(f"{name:66}{self.verdict(name, growth, 'MiB', MOST_GROWTH_MIB)}")
        if SHORT_CURVE in peaks and LONG_CURVE in peaks:
            name, growth = "memory for each point", (peaks[LONG_CURVE] - peaks[SHORT_CURVE]) / 0.9
            print(f"{name:66}{self.verdict(name, growth * 2**20 / 1e6, 'bytes', MOST_POINT_BYTES)}")

    def inputs(self, *names):
        from tests.benchmarks.inputs import prepared

        return [prepared(self.folder, name) for name in names]

    def start_up(self):
        small, model = self.inputs("small.fits", "paper.fits")
        count = "count", small, "-m", model, "-o", self.scratch / "out.fits", "--overwrite", "-q"
        ccdproc, helping, counting = fastest(
            lambda: self.python("-c", "import ccdproc"),
            lambda: self.python("-m", "emccdproc", "--help"),
            lambda: self.python("-m", "emccdproc", *count),
        )
        print(f"{'start-up: --help':36}{helping:9.3f}")
        comparison = self.verdict(START_UP, counting / ccdproc, "x import ccdproc", 3)
        print(f"{'start-up: count a small file':36}{counting:9.3f}{'':21}{comparison}")

    def compilation(self):
        self.inputs("darks.fits", "flawed.fits", "camera.fits")
        with tempfile.TemporaryDirectory() as empty:
            kernels, said = self.child(first_run, self.scratch, NUMBA_CACHE_DIR=empty)
        total = sum(seconds for _, seconds in kernels)
        comparison = self.verdict(COMPILATION, total, "s", MOST_COMPILING_SECONDS)
        print(f"{'compilation: dark-fit, then count':66}{comparison}")
        for name, seconds in kernels:
            print(f"  {name.removeprefix('emccdproc.'):38}{seconds:5.2f}")
        print(f"  Each command said that it compiles: {'yes' if said else 'no. MISSED'}")
        if not said:
            self.missed.append("the notice of compilation")


def settings(wanted):
    """Return the processors that numba is to compile for."""
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    if wanted == "avx2" and not features.get("avx2"):
        sys.exit("This processor cannot run code that is compiled for AVX2.")
    if wanted:
        return [wanted]
    if features.get("avx512f"):
        return ["native", "avx2"]
    reason = "has nothing beyond AVX2" if features.get("avx2") else "has no AVX2"
    print(f"This processor {reason}, so the jobs are not repeated for AVX2 alone.")
    return ["native"]


def parse(arguments):
    names = [*JOBS, START_UP, COMPILATION]
    parser = argparse.ArgumentParser("tox -e bench --", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="run the jobs whose names hold one of these, or all; "
        f"'headline' stands for: {'; '.join(HEADLINE)}",
    )  # fmt: skip
    parser.add_argument("--cpu", choices=["native", "avx2"], help="compile only for this")
    parser.add_argument("--inputs", type=Path, help="keep the simulated frames in this folder")
    options = parser.parse_args(arguments)
    chosen = set() if options.words else set(names)
    for word in options.words:
        found = HEADLINE if word == "headline" else [name for name in names if word in name]
        if not found:
            parser.error(f"no job's name holds '{word}'. They are: {'; '.join(names)}")
        chosen.update(found)
    return options, [name for name in names if name in chosen]


def main(arguments):
    """Run the jobs, and return a message if a target is missed."""
    if arguments[:1] == ["--child"]:
        function, folder, argument = arguments[1:]
        print(json.dumps(globals()[function](Path(folder), argument)))
        return None
    (options, names), missed = parse(arguments), []
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        folder = options.inputs or scratch
        folder.mkdir(parents=True, exist_ok=True)
        for cpu in settings(options.cpu):
            print(f"Compiled for {'AVX2 alone' if cpu == 'avx2' else 'this processor'}:")
            environment = os.environ | {"NUMBA_CACHE_DIR": str(scratch / cpu)}
            report = Report(folder, scratch, environment | (AVX2_ALONE if cpu == "avx2" else {}))
            report.run(names)
            missed += [f"{name} ({cpu})" for name in report.missed]
    return f"Missed: {'; '.join(missed)}." if missed else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
