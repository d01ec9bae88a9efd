"""Run the benchmarks, each in a process of its own: python -m benchmarks [--write] [SECTION...]"""

import argparse
import os
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.registry import SECTIONS, measured

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--write", action="store_true", help=f"put the figures in {PAGE.name}")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in arguments.sections or SECTIONS:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            text, picture = process.submit(measured, name).result()
        print(f"## {name}\n\n{text}", flush=True)
        if arguments.write:
            before, after = re.split(rf"(?s)<!-- {name} -->.*?<!-- end -->", PAGE.read_text())
            PAGE.write_text(f"{before}<!-- {name} -->\n{text}<!-- end -->{after}")
            if picture:
                (PAGE.parent / "images" / f"{name}.png").write_bytes(picture)


if __name__ == "__main__":
    main()
