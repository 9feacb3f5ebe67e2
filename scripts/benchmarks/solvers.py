"""Time alfire and its peers one after another, and write the tables and the plot of docs/performance.md.

Each measurement is kept in results/benchmark, and is not repeated until that folder is removed.
"""

import argparse
import json
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any

from scripts.benchmarks.designs import HOT_PLATE, PADS, SQUARE, discs
from scripts.report import ROOT, launch, publish, solve, table

# By the problem's title: its name, its resolution, a quick one, and the peers.
PEERS = {
    "a field in 2D": ("square", 400, 40, ["clarabel", "tao", "floor"]),
    "a field in 3D": ("contact_volume", 26, 8, ["clarabel"]),
    "the best 5 of 40 devices": ("choice", 100, 12, ["scip"]),
    "12 heaters over 40 steps": ("schedule", 40, 8, ["clarabel"]),
}
NAMES = {"clarabel": "Clarabel", "scip": "SCIP", "tao": "pyadjoint and TAO", "floor": "state equation alone"}
STATED = {
    "choice": lambda size: SQUARE.format(size) + "control.count = 5\n" + discs(40),
    "schedule": lambda size: HOT_PLATE.format(size, 40, 40) + PADS,
}
# A peer is stopped when it has taken so many times alfire's seconds, and so many seconds more for its matrices.
LEAD, ASSEMBLY = 100, 15
# An example, its resolution, and a quick one. The plate's is how often its mesh is refined.
SIZES = [
    ("interval", 1_000_000, 50_000),
    ("square", 400, 40),
    ("square", 1265, 126),
    ("cube", 58, 8),
    ("contact_volume", 58, 8),
    ("cube", 100, 12),
]
RANKS = [
    ("square", 400, 40),
    ("interval", 1_000_000, 50_000),
    ("disk", 245, 24),
    ("plate", 3, 0),
    ("pollutant", 640, 40),
    ("cube", 58, 8),
    ("contact_volume", 40, 8),
]
COUNTS = {
    "square": [100, 200, 400, 800],
    "disk": [61, 122, 245, 490],
    "plate": [1, 2, 3, 4],
    "pollutant": [160, 320, 640, 1280],
}
WARM_UP = {"plate": 0, "interval": 50_000, "disk": 30}  # resolutions that need all the kernels; for the others, 12
REPEATED = 30  # seconds; a shorter run is made three times, and the one with the median time counts
PLATE = 19.3503  # the optimum without mesh error
COLUMNS = ["Seconds", "Peak MB", "Linear systems", "Objective", "State violation", "Status"]
Summary = dict[str, Any]


class Benchmark:
    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.folder = ROOT / "results" / ("benchmark-quick" if quick else "benchmark")
        self.page = None if quick else ROOT / "docs" / "performance.md"

    def source(self, example: str, resolution: int) -> list[object]:
        """The options that state a built-in example, one of STATED, or one of the files in examples/."""
        if example in STATED:
            text = STATED[example](resolution)
        elif (path := ROOT / "examples" / f"{example}.toml").exists():
            text = re.sub(r"(?m)^(refine|resolution) = \d+", rf"\1 = {resolution}", path.read_text())
            text = re.sub(r"(?m)^accuracy = .*", "", text)  # each benchmark chooses its own mesh or accuracy
        else:
            return ["--example", example, "--resolution", resolution]
        self.folder.mkdir(parents=True, exist_ok=True)
        (copy := self.folder / f"{example}-{resolution}.toml").write_text(text.replace('"../', f'"{ROOT}/'))
        return [copy]

    def once(self, name: str, example: str, resolution: int, *options: object, ranks: int = 1) -> dict[str, Any]:
        source = self.source(example, resolution)
        summary = solve(
            self.folder / f"{example}-{resolution}-{name}", *source, "--no-checkpoint", *options, ranks=ranks
        )
        parts = summary["seconds"]
        seconds = sum(parts[part] for part in ("setup", "solve", "estimate"))
        return summary | {
            "setup": parts["setup"],
            "solve": parts["solve"],
            "seconds": seconds,
            "memory": summary["peak_memory_mb"],
        }

    def rounds(
        self, example: str, resolution: int, options: tuple[object, ...], counts: list[int]
    ) -> list[list[Summary]]:
        """Run on each of the `counts` of ranks in turn, and do that three times if the first run is short."""
        if not self.quick:  # compile its kernels first
            self.once("warm" + "".join(map(str, options[1:])), example, WARM_UP.get(example, 12), *options)
        rounds: list[list[Summary]] = []
        while not rounds or (len(rounds) < 3 and rounds[0][0]["seconds"] < REPEATED and not self.quick):
            names = {ranks: "-".join(map(str, [ranks, *options[1:], len(rounds)])) for ranks in counts}
            rounds.append(
                [self.once(name, example, resolution, *options, ranks=ranks) for ranks, name in names.items()]
            )
        return rounds

    def alfire(self, example: str, resolution: int, *options: object) -> Summary:
        """The run on one rank with the median time."""
        rounds = self.rounds(example, resolution, options, [1])
        return sorted(rounds, key=lambda runs: runs[0]["seconds"])[len(rounds) // 2][0]

    def paired(self, example: str, resolution: int, *options: object) -> list[Summary]:
        """The pair of runs, on one rank and on two, with the median gain. The host's speed drifts between pairs."""
        rounds = self.rounds(example, resolution, options, [1, 2])
        return sorted(rounds, key=lambda runs: runs[0]["seconds"] / runs[1]["seconds"])[len(rounds) // 2]

    def peer(self, peer: str, example: str, resolution: int, limit: float) -> dict[str, Any]:
        path = self.folder / f"{example}-{resolution}-{peer}.json"
        if not path.exists():
            print(f"{peer} on {example}, at most {limit:.0f} s", flush=True)
            stated = self.source(example, resolution) if example in STATED else [example, resolution]
            words = [*launch(1), *map(str, [ROOT / "scripts" / "benchmarks" / "peers.py", peer, *stated])]
            try:
                output = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, timeout=limit).stdout
            except subprocess.TimeoutExpired:
                output = json.dumps({"status": f"stopped at {limit:.0f} s", "limit": limit - ASSEMBLY})
            path.write_text(output.splitlines()[-1])
        return json.loads(path.read_text())

    def peers(self) -> None:
        rows, bars = [], dict[str, tuple[float, str]]()
        for title, (example, full, quick, peers) in PEERS.items():
            ours = self.alfire(example, resolution := quick if self.quick else full)
            rows.append([f"{title}, {ours['vertices']:,} vertices", "alfire", "1", *cells(ours)])
            for peer in peers:
                theirs = self.peer(peer, example, resolution, LEAD * ours["seconds"] + ASSEMBLY)
                ratio = theirs.get("seconds", theirs.get("limit")) / ours["seconds"]
                words = "over " * ("limit" in theirs or theirs["status"] == "time limit") + f"{ratio:.3g}"
                rows.append(["", NAMES[peer], words, *cells(theirs)])
                bars |= {f"{title}: {NAMES[peer]}": (ratio, words)} if peer == peers[0] else {}
        publish("peers", table(["Problem", "Solver", "Over alfire", *COLUMNS], rows), self.folder, self.page)
        self.plot(bars)

    def sizes(self) -> None:
        rows = []
        for example, full, quick in SIZES:
            result = self.alfire(example, quick if self.quick else full)
            seconds = [f"{result[part]:.1f}" for part in ("setup", "solve")]
            rows.append([example, result["vertices"], result["linear_solver"], *seconds, *cells(result)[1:-1]])
        header = ["Example", "Vertices", "Back end", "Set-up seconds", "Solve seconds", *COLUMNS[1:-1]]
        publish("sizes", table(header, rows), self.folder, self.page)

    def counts(self) -> None:
        """Nothing is timed here, so two examples run at once. A timed run serves too."""

        def row(example: str) -> list[str]:
            sizes = COUNTS[example][: 1 if self.quick else None]
            names = ["1-0" if (self.folder / f"{example}-{size}-1-0").exists() else "count" for size in sizes]
            runs = [self.once(name, example, size) for name, size in zip(names, sizes)]
            return [example, *(f"{run['linear_systems']} at {run['vertices']:,}" for run in runs)]

        with ThreadPoolExecutor(2) as pool:
            rows = list(pool.map(row, COUNTS))
        header = ["Example", "Systems at so many vertices", *[""] * (len(rows[0]) - 2)]
        publish("counts", table(header, rows), self.folder, self.page)

    def ranks(self) -> None:
        cases: list[tuple[str, int, list[str]]]
        cases = [(example, quick if self.quick else full, []) for example, full, quick in RANKS]
        rows = []
        for example, resolution, options in [*cases, ("plate", 0, ["--accuracy", "1e-2" if self.quick else "2e-5"])]:
            one, two = self.paired(example, resolution, *options)
            seconds = [f"{run['seconds']:.1f}" for run in (one, two)]
            gain = f"{one['seconds'] / two['seconds']:.2f}"
            rows.append([" ".join([example, *options]), one["vertices"], *seconds, gain])
        # What the machine itself allows: its cores may share their arithmetic or their memory.
        example, resolution, _ = cases[0]
        alone = self.alfire(example, resolution)
        with ThreadPoolExecutor() as pool:
            both = max(run["seconds"] for run in pool.map(lambda name: self.once(name, example, resolution), "ab")) / 2
        seconds = [f"{alone['seconds']:.1f}", f"{both:.1f}", f"{alone['seconds'] / both:.2f}"]
        rows.append([f"{example}: half of two separate runs at once", alone["vertices"], *seconds])
        header = ["Example", "Vertices", "Seconds on one rank", "On two", "Gain"]
        publish("ranks", table(header, rows), self.folder, self.page)

    def accuracy(self) -> None:
        """The plate's true error against the seconds, on uniform meshes and with an accuracy."""
        from matplotlib.figure import Figure

        runs = {}
        cases = [("warm", 0, "1e-2"), *(("uniform", n, "") for n in range(3 if self.quick else 5))]
        for name, refine, accuracy in cases + [("adaptive", 0, a) for a in ("1e-2", "1e-3", "1e-4")]:
            run = self.once(name + accuracy, "plate", refine, *(["--accuracy", accuracy] if accuracy else []))
            error = abs((run["estimate"] or run)["objective"] / PLATE - 1)
            runs[name, accuracy or refine] = [run["vertices"], run["linear_systems"], round(run["seconds"], 1), error]
        rows = [
            [f"`{'--accuracy' if name == 'adaptive' else 'refine ='} {how}`", *row[:-1], f"{row[-1]:.1e}"]
            for (name, how), row in runs.items()
        ]
        publish(
            "accuracy",
            table(["Plate", "Vertices", "Systems on the last mesh", "Seconds", "True error"], rows[1:]),
            self.folder,
            self.page,
        )
        figure = Figure(figsize=(5.5, 3.4), layout="constrained")
        axes = figure.subplots()
        for kind, label in [("uniform", "uniform meshes: the objective"), ("adaptive", "--accuracy: the estimate")]:
            axes.loglog(*zip(*(row[2:] for (name, _), row in runs.items() if name == kind)), "o-", label=label)
        axes.set(xlabel="seconds on one rank", ylabel="relative error", title="plate")
        axes.legend()
        axes.grid(alpha=0.3)
        figure.savefig((ROOT / "docs" / "figures" if self.page else self.folder) / "accuracy.png", dpi=90)

    def startup(self) -> None:
        """The least of five runs, so the caches are warm."""
        small = [
            "-m",
            "alfire",
            "solve",
            "--example",
            "square",
            "--resolution",
            "20",
            "--output",
            str(self.folder / "small"),
        ]
        commands = {
            "`import firedrake`": ["-c", "import firedrake"],
            "`square` at resolution 20, with all its files": small,
        }
        rows = []
        for name, words in commands.items():
            times = []
            for _ in range(5):
                began = perf_counter()
                subprocess.run([*launch(1), *words], check=True, capture_output=True)
                times.append(perf_counter() - began)
            rows.append([name, f"{min(times):.1f}"])
        publish("startup", table(["Whole process", "Seconds"], rows), self.folder, self.page)

    def plot(self, ratios: dict[str, tuple[float, str]]) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 2.2), layout="constrained")
        axes, (lengths, labels) = figure.subplots(), zip(*ratios.values())
        axes.bar_label(axes.barh(list(ratios), lengths, color="tab:grey"), labels, padding=3)
        axes.set(xlabel="times alfire's seconds, on one rank", xlim=(0, 1.25 * max(lengths)))
        axes.invert_yaxis()
        figure.savefig(self.folder / "benchmark.png", dpi=90)
        if self.page:
            shutil.copy(self.folder / "benchmark.png", ROOT / "docs" / "figures")


def cells(result: dict[str, Any]) -> list[str]:
    formats = {
        "seconds": ".1f",
        "memory": ".0f",
        "linear_systems": "",
        "objective": ".9g",
        "state_violation": ".1e",
        "status": "",
    }
    return [format(result[key], spec) if key in result else "" for key, spec in formats.items()]


def main() -> None:
    parts = ["peers", "sizes", "counts", "ranks", "accuracy", "startup"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="use small meshes")
    arguments = parser.parse_args()
    benchmark = Benchmark(arguments.quick)
    for part in arguments.only:
        getattr(benchmark, part)()


if __name__ == "__main__":
    main()
