"""What the benchmarks share: running replications in parallel, and writing tables into the docs."""

import argparse
import re
import warnings
from pathlib import Path

from joblib import Parallel, delayed
from tqdm import tqdm

import mevs_formula as mf

FIGURES = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def arguments(description, **extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/benchmarks.md")
    for name, text in extra.items():
        parser.add_argument(f"--{name}", help=text)
    given = parser.parse_args()
    if given.quick and given.write:
        parser.error("the docs hold full runs only")
    return given


def _attempt(task, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MEVSWarning)
        try:
            return task(seed)
        except mf.MEVSError as error:
            return error


def replicate(task, count, label):
    """``task(seed)`` for seeds 0 to count - 1 on every core: the outcomes, and how many fits failed."""
    runs = Parallel(-1, return_as="generator")(delayed(_attempt)(task, seed) for seed in range(count))
    outcomes = list(tqdm(runs, label, count, leave=False))
    failures = [outcome for outcome in outcomes if isinstance(outcome, mf.MEVSError)]
    for message in sorted({str(failure)[:150] for failure in failures}):
        tqdm.write(f"{label} failed: {message}")
    return [outcome for outcome in outcomes if not isinstance(outcome, mf.MEVSError)], len(failures)


def publish(name, header, rows, write):
    """Print a Markdown table and, with ``write``, put it between its markers in the docs."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    if write:
        text, found = re.subn(
            rf"(<!-- {name} -->\n).*?(<!-- end -->)",
            lambda match: f"{match[1]}{table}\n{match[2]}",
            FIGURES.read_text(),
            count=1,
            flags=re.DOTALL,
        )
        if not found:
            raise SystemExit(f"{FIGURES} has no marker <!-- {name} -->")
        FIGURES.write_text(text)


def true_covariate(shape, n, random):
    """Mean 0 and variance 1: normal, gamma with skewness 1, or two normals 2.7 of their SDs apart."""
    if shape == "skewed":
        return (random.gamma(4, size=n) - 4) / 2
    if shape == "bimodal":
        return 0.8 * random.choice([-1, 1], n) + 0.6 * random.normal(size=n)
    return random.normal(size=n)


def covers(results, term, truth):
    low, high = results.conf_int().loc[term]
    return bool(low <= truth <= high)
