"""Time alfire and its peers one after another, and write the tables and the plot of docs/performance.md.

Each measurement is kept in results/benchmark, and is not repeated until that folder is removed.
"""

import argparse
import cmath
import json
import shutil
import subprocess
from importlib.util import find_spec
from itertools import product
from time import perf_counter
from typing import Any

from report import ROOT, launch, publish, solve, table

PEERS = {"Clarabel": "clarabel", "PIQP": "piqp", "pyadjoint and TAO": "tao", "state equation alone": "floor"}
# An example, its resolution, and a quick one.
SIZES = [
    ("square", 100, 10),
    ("square", 400, 40),
    ("square", 1265, 126),
    ("disk", 61, 6),
    ("disk", 245, 24),
    ("cube", 100, 12),
]
RANKS = [("disk", 245, 24), ("cube", 40, 8), ("interval", 1_000_000, 20_000)]
PLATE = 19.3503  # the optimum without mesh error
COLUMNS = ["Seconds", "Peak MB", "Linear systems", "Objective", "State violation", "Status"]


class Benchmark:
    def __init__(self, quick: bool, limit: float) -> None:
        self.quick, self.limit = quick, limit
        self.folder = ROOT / "results" / ("benchmark-quick" if quick else "benchmark")
        self.page = None if quick else ROOT / "docs" / "performance.md"
        self.warm: set[str] = set()

    def alfire(self, example: str, resolution: int, ranks: int = 1, schedule: str = "fast") -> dict[str, Any]:
        """A run of under a minute is made three times, and the one with the median time counts."""
        options = ["--example", example, "--no-checkpoint", "--schedule", schedule, "--resolution"]
        if example not in self.warm:  # compile its kernels first
            solve(self.folder / f"{example}-warm", *options, 4 if example != "cube" or self.quick else 24)
            self.warm.add(example)
        runs: list[dict[str, Any]] = []
        while not runs or (len(runs) < 3 and runs[0]["seconds"] < 60 and not self.quick):
            folder = self.folder / f"{example}-{resolution}-{schedule}-{ranks}" / str(len(runs))
            summary = solve(folder, *options, resolution, ranks=ranks)
            seconds = summary["seconds"]["setup"] + summary["seconds"]["solve"]
            runs.append(
                summary
                | {"seconds": seconds, "memory": summary["peak_memory_mb"], "setup": summary["seconds"]["setup"]}
            )
        return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]

    def peer(self, peer: str, example: str, resolution: int) -> dict[str, Any]:
        path = self.folder / f"{example}-{resolution}-{peer}.json"
        if peer in ("clarabel", "piqp") and not find_spec(peer):
            return {"status": "not installed"}
        if not path.exists():
            print(f"{peer} on {example}, at most {self.limit:g} s", flush=True)
            words = [*launch(1), str(ROOT / "scripts" / "peers.py"), peer, example, str(resolution)]
            try:
                output = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, timeout=self.limit).stdout
            except subprocess.TimeoutExpired:
                output = json.dumps({"status": f"stopped at {self.limit:g} s", "limit": self.limit})
            path.write_text(output.splitlines()[-1])
        return json.loads(path.read_text())

    def peers(self) -> None:
        results = {}
        for example, resolution in [("square", 40), ("disk", 24)] if self.quick else [("square", 400), ("disk", 245)]:
            results[example] = {"alfire": self.alfire(example, resolution)}
            results[example] |= {name: self.peer(peer, example, resolution) for name, peer in PEERS.items()}
            results[example]["alfire, paper schedule"] = self.alfire(example, resolution, schedule="paper")
        rows = [[example, name, *cells(result)] for example, runs in results.items() for name, result in runs.items()]
        publish("peers", table(["Example", "Solver", *COLUMNS], rows), self.folder, self.page)
        self.plot(results)

    def sizes(self) -> None:
        self.alfire_table("sizes", SIZES, [1])

    def ranks(self) -> None:
        self.alfire_table("ranks", RANKS, [1, 2])

    def alfire_table(self, name: str, cases: list[tuple[str, int, int]], counts: list[int]) -> None:
        rows = []
        for (example, full, quick), ranks in product(cases, counts):
            result = self.alfire(example, quick if self.quick else full, ranks)
            setup = f"{result['setup']:.1f}"
            rows.append([example, result["vertices"], ranks, result["linear_solver"], setup, *cells(result)[:-1]])
        header = ["Example", "Vertices", "Ranks", "Back end", "Set-up seconds", "All seconds", *COLUMNS[1:-1]]
        publish(name, table(header, rows), self.folder, self.page)

    def accuracy(self) -> None:
        """The plate's true error against the seconds, on uniform meshes and with an accuracy."""
        from matplotlib.figure import Figure

        plate, runs = (ROOT / "examples" / "plate.toml").read_text().replace('"../', f'"{ROOT}/'), {}
        self.folder.mkdir(parents=True, exist_ok=True)
        cases = [("warm", 0, "1e-2"), *(("uniform", n, "") for n in range(3 if self.quick else 5))]
        for name, refine, accuracy in cases + [("adaptive", 0, a) for a in ("1e-2", "1e-3", "1e-4")]:
            (path := self.folder / "plate.toml").write_text(plate.replace("refine = 1", f"refine = {refine}"))
            options = ["--accuracy", accuracy] if accuracy else []
            run = solve(self.folder / f"plate-{name}-{refine}{accuracy}", path, "--no-checkpoint", *options)
            error = abs((run["estimate"] or run)["objective"] / PLATE - 1)
            seconds = sum(run["seconds"][part] for part in ("setup", "solve", "estimate"))
            runs[name, accuracy or refine] = [run["vertices"], run["linear_systems"], round(seconds, 1), error]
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

    def devices(self) -> None:
        """Discs on a sunflower's spiral, against the control field on the same mesh."""
        self.folder.mkdir(parents=True, exist_ok=True)
        head = f'mesh = {{ shape = "rectangle", resolution = {40 if self.quick else 316} }}\nstate.upper = 0.04\n'
        head += 'objective = { target = "x * sin(pi*x) * sin(pi*y) / 10", beta = 1e-4 }\n'
        rows = []
        for name, count, control in [
            ("warm", 2, "count = 1"),
            ("a control field", 0, "lower = 0, upper = 20"),
            ("200 devices", 200, ""),
            ("the best 5 of 40", 40, "count = 5"),
        ]:
            turns = [cmath.rect(0.45 * ((n + 0.5) / count) ** 0.5, 2.39996 * n) for n in range(count)]
            discs = "".join(
                f"[[device]]\nat = [{0.5 + z.real}, {0.5 + z.imag}]\nradius = 0.015\nlower = 0\nupper = 1\n"
                for z in turns
            )
            (path := self.folder / "devices.toml").write_text(f"{head}control = {{ {control} }}\n{discs}")
            run = solve(self.folder / f"devices-{count}", path, "--no-checkpoint")
            seconds = [f"{run['seconds'][part]:.1f}" for part in ("setup", "solve")]
            rows.append(
                [name, run["vertices"], *seconds, run["linear_systems"], f"{run['objective']:.6g}", run["status"]]
            )
        header = ["Control", "Vertices", "Set-up seconds", "Solve seconds", "Linear systems", "Objective", "Status"]
        publish("devices", table(header, rows[1:]), self.folder, self.page)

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

    def plot(self, results: dict[str, dict[str, dict[str, Any]]]) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 3), layout="constrained")
        for axes, (example, runs) in zip(figure.subplots(1, len(results), sharey=True), results.items()):
            seconds = [run.get("seconds", run.get("limit", 0)) for run in runs.values()]
            bars = axes.barh(
                list(runs), seconds, color=["tab:red" if name == "alfire" else "tab:grey" for name in runs]
            )
            axes.bar_label(
                bars,
                [f" {run['seconds']:.1f}" if "seconds" in run else f" {run['status']}" for run in runs.values()],
                fontsize=8,
            )
            axes.set(title=example, xlabel="seconds on one rank", xlim=(0, 1.35 * max(seconds)))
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
    parts = ["peers", "sizes", "ranks", "accuracy", "devices", "startup"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--limit", type=float, default=900, help="seconds allowed to each peer")
    parser.add_argument("--quick", action="store_true", help="use small meshes")
    arguments = parser.parse_args()
    benchmark = Benchmark(arguments.quick, arguments.limit)
    for part in arguments.only:
        getattr(benchmark, part)()


if __name__ == "__main__":
    main()
