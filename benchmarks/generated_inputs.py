"""The generated-input test on many more cases: each must end in a finite fit or a plain refusal."""

import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

from common import arguments, replicate


def one_case(seed):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.test_generated_input import generate, outcome

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return outcome(seed)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return f"STRAY at seed {seed}, {place.name}: {error!r:.200} from {generate(seed)[::2]}"


if __name__ == "__main__":
    outcomes, unfinished = replicate(one_case, 100 if arguments(__doc__).quick else 3000, "Generated")
    for name, count in [*Counter(outcomes).most_common(), ("out of time", unfinished)]:
        print(count, name)
