"""Prints the tables as Markdown."""

import sys

from benchmarks.coverage import comparisons, designs, independent, rounded

TABLES = {
    table.__name__: table
    for table in (
        independent.default,
        independent.widths,
        independent.other_indices,
        independent.methods,
        independent.zeros,
        independent.hidden_rich,
        designs.clusters,
        designs.designs,
        designs.domains,
        rounded.quantile_ratios,
        rounded.fits,
        comparisons.levels,
        comparisons.powers,
    )
}


def main() -> None:
    for name in sys.argv[1:] or TABLES:
        for number, row in enumerate(TABLES[name]()):
            header = [list(row), ["---"] * len(row)] if number == 0 else []
            figures = [
                f"{cell:.1f}" if isinstance(cell, float) else str(cell)
                for cell in row.values()
            ]
            for cells in [*header, figures]:
                print("| " + " | ".join(cells) + " |", flush=True)
        print()


if __name__ == "__main__":
    main()
