"""Strong scaling of one example: its time, and from PETSc's log the figures that do not depend on the clock.

Each run is kept in results/scaling, and is not repeated until that folder is removed.
"""

import argparse
import json
import re
import subprocess

from scripts.report import ROOT, launch, publish, solve, table

HEADER = [
    "Example",
    "Ranks",
    "Seconds",
    "Linear systems",
    "Krylov iterations",
    "Flops, max / min",
    "Messages a system and rank",
    "Reductions a system",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", nargs="+", default=["disk:100", "cube:30"], metavar="NAME:RESOLUTION")
    parser.add_argument("--paths", nargs="*", default=["disk:245"], help="examples whose longest path is counted")
    parser.add_argument("--ranks", nargs="+", type=int, default=[4, 8, 16])
    parser.add_argument(
        "--docs", action="store_true", help="put the table, without its times, into docs/performance.md"
    )
    arguments = parser.parse_args()
    folder, rows, paths = ROOT / "results" / "scaling", [], []
    for example in arguments.examples:
        name, resolution = example.split(":")
        for ranks in arguments.ranks:
            run = folder / f"{name}-{resolution}-{ranks}"
            log = run / "log_view.txt"
            summary = solve(
                run,
                "--example",
                name,
                "--resolution",
                resolution,
                "--no-checkpoint",
                "-log_view",
                f":{log}",
                ranks=ranks,
            )
            # An event's columns: count, ratio, time, ratio, flops, ratio, messages, their length, reductions.
            event = re.findall(r"^alfire solve +(.*)", log.read_text(), re.MULTILINE)[0].split()
            systems, seconds = summary["linear_systems"], summary["seconds"]["setup"] + summary["seconds"]["solve"]
            traffic = [round(float(event[6]) / systems / ranks), round(float(event[8]) / systems)]
            rows.append(
                [
                    f"{name}, {summary['vertices']} vertices",
                    ranks,
                    seconds,
                    systems,
                    summary["linear_iterations"],
                    event[5],
                    *traffic,
                ]
            )
    for example in arguments.paths:
        words = [
            *launch(max(arguments.ranks)),
            str(ROOT / "scripts" / "benchmarks" / "longest_path.py"),
            *example.split(":"),
        ]
        found = json.loads(subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout)
        shares = [f"1 / {found['work'] / found[name]:.1f}" for name in ("shared", "unshared")]
        paths.append([example.replace(":", " at resolution "), max(arguments.ranks), f"{found['work']:.3g}", *shares])
    header = ["Example", "Ranks", "Operations", "Along the longest path", "If no merger were shared"]
    publish("paths", table(header, paths), folder, ROOT / "docs" / "performance.md" if arguments.docs else None)
    publish("times", table(HEADER, rows), folder, None)
    if arguments.docs:
        header, *rows = ([*row[:2], *row[3:]] for row in [HEADER, *rows])
        publish("scaling", table(header, rows), folder, ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
