"""python -m checker RESULT CERTIFICATE

Exit status: 0 if all is proven, 1 if a claim is false, 2 for an unreadable file, 3 if undecided.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

from .arithmetic import Refuted, Undecided
from .claims import Record, check, check_version, read_certificate
from .problem import Problem, require

MOST_BYTES = 100 * 2**20
_DAMAGE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
)


def _read(path: Path) -> Record:
    with path.open("rb") as file:
        text = file.read(MOST_BYTES + 1)
    require(len(text) <= MOST_BYTES, f"it is larger than {MOST_BYTES // 2**20} MB")
    record: Record = json.loads(text, parse_constant=lambda word: require(False, f"it has {word}"))
    require(isinstance(record, dict), "it is not a JSON object")
    return record


def main(arguments: list[str]) -> int:
    if len(arguments) != 2:
        print(__doc__, file=sys.stderr)
        return 2
    result_path, certificate_path = map(Path, arguments)
    reading = result_path = result_path / "result.json" if result_path.is_dir() else result_path
    try:
        result = _read(result_path)
        check_version(result)
        problem = Problem(result["instance"])
        reading = certificate_path
        designs, hints = read_certificate(_read(certificate_path), problem)
        reading = result_path
        print(f"certified: {check(result, designs, hints, os.cpu_count() or 1)}")
    except Refuted as fault:
        print(f"FALSE: {fault}")
        return 1
    except (Undecided, np.linalg.LinAlgError) as reason:
        print(f"not certified: {reason}")
        return 3
    except _DAMAGE as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else error
        print(f"{reading} is refused: {cause}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    np.seterr(all="ignore")  # an overflow only ever leads to a refusal
    sys.exit(main(sys.argv[1:]))
