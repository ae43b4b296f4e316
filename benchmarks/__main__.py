"""python -m benchmarks [--graph FILE]... [--plot FILE] [NAME]..."""

import argparse
from importlib import import_module
from pathlib import Path

from benchmarks.graphs import load_graphs
from benchmarks.report import Report

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef run(" in path.read_text()
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench")
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(NAMES)}")
    parser.add_argument(
        "--graph",
        action="append",
        type=Path,
        help="an edge list; speed is measured on the first, and search quality on each",
    )
    parser.add_argument("--plot", type=Path, help="draw search, pairs and memory beside the peers")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    graphs, report = load_graphs(arguments.graph), Report()
    for name in arguments.names or NAMES:
        import_module(f"benchmarks.{name}").run(graphs, report)
    report.summary(arguments.plot)


if __name__ == "__main__":
    main()
