"""Fail if files import each other in a circle, or if a folder of the package has over 20 files.

Imports inside functions and those made only for types count like any other.
"""

import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path

import grimp

MOST_FILES = 20


def circles(package: str) -> list[list[str]]:
    """Return, for each knot of modules, the imports that make its shortest circle."""
    graph = grimp.build_graph(package, exclude_type_checking_imports=False, cache_dir=None)
    found, seen = [], set()
    for module in sorted(graph.modules):
        knot = graph.find_upstream_modules(module) & graph.find_downstream_modules(module)
        if not knot or module in seen:
            continue
        seen |= knot
        ways = [
            (first, *graph.find_shortest_chain(second, first))
            for first in sorted(knot | {module})
            for second in sorted(graph.find_modules_directly_imported_by(first) & knot)
        ]
        way = min(ways, key=len)
        lines = [f"A circle of imports among {', '.join(sorted(knot | {module}))}. The shortest:"]
        for importer, imported in pairwise(way):
            place = graph.get_import_details(importer=importer, imported=imported)[0]
            lines.append(f"  {importer}, line {place['line_number']}, imports {imported}")
        found.append(lines)
    return found


def crowded(folder: Path) -> list[list[str]]:
    """Return a line for each folder with too many files."""
    files = [p for p in folder.rglob("*") if p.is_file() and "__pycache__" not in p.parts]
    return [
        [f"{parent} has {count} files. Split it, so that no folder has over {MOST_FILES}."]
        for parent, count in Counter(path.parent for path in files).items()
        if count > MOST_FILES
    ]


if __name__ == "__main__":
    name = sys.argv[1] if len(sys.argv) > 1 else "gridmove"
    sys.path.insert(0, str(Path.cwd()))  # the checkout, before any installed copy
    faults = circles(name) + crowded(Path(name))
    print("\n".join(line for fault in faults for line in fault) or "No circles or crowded folders.")
    sys.exit(bool(faults))
