"""Reproduce the papers' tables and figures. Nothing here is timed."""

import argparse
from importlib import import_module

PAPERS = ("jiao", "borwein_luke", "yin", "hesse")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="append", choices=PAPERS, help="only this paper")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the scripts")
    arguments = parser.parse_args()
    for paper in arguments.paper or PAPERS:
        import_module(f"benchmarks.papers.{paper}").report(arguments.quick)


if __name__ == "__main__":
    main()
