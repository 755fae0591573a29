"""Runs the benchmarks, and writes their tables into the docs. It takes about an hour."""

import argparse
import importlib
import re
import sys
import time
from pathlib import Path

import measure

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs/performance.md")
# Each is a module here whose `tables` takes the folder of posteriordb.
SECTIONS = (
    *("breadth", "startup", "stan", "glms", "multilevel", "priors", "layers", "smooths"),
    *("hard", "harm", "tuning", "curvature", "black_box", "likelihoods", "rows", "waits"),
    *("scale", "refit", "folds", "ablation", "accuracy", "calibration", "audit"),
)


def write(name: str, table: str) -> None:
    """Between the pair of comments that names it, on each page that has one."""
    place = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    pages = [page for page in PAGES if place.search(page.read_text())]
    if not pages:
        raise LookupError(f"No page has a place for the table {name!r}.")
    for page in pages:
        # Once only: after an empty match, the pattern would match again, up to the next table.
        page.write_text(place.sub(lambda _: f"\n{table}\n\n", page.read_text(), count=1))


def import_sections(sections: list[str]) -> None:
    for section in sections:
        importlib.import_module(section)


def run_section(section: str, folder: Path, writes: bool) -> None:
    for name, table in importlib.import_module(section).tables(folder):
        print(f"{table}\n", flush=True)
        if writes:
            write(name, table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a clone of posteriordb")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--no-write", action="store_true", help="only print the tables")
    args = parser.parse_args()
    measure.require_nutpie()
    measure.silence_pymc()
    # A section that no longer imports would otherwise end the run when its turn came.
    measure.in_new_process(import_sections, args.only)
    failures, first = [], time.perf_counter()
    for section in args.only:
        began = time.perf_counter()
        try:
            # So that no section finds code that another has loaded.
            measure.in_new_process(run_section, section, args.folder, not args.no_write)
        except measure.CheckFailed as failure:
            failures.append(f"{section}: {failure}")
        measure.note(f"{section} took {(time.perf_counter() - began) / 60:.1f} minutes")
    measure.note(f"All took {(time.perf_counter() - first) / 60:.0f} minutes")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
