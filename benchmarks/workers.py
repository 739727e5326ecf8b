"""What a second core gains: python -m benchmarks.workers [mobility deadlines paper].

Each command runs with workers=1 and then with workers=2, in a fresh process and folder.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mmlearn

COMMANDS = {
    "mobility": "evaluate.py experiment=mobility output_dir={folder}",
    "deadlines": "evaluate.py experiment=deadlines output_dir={folder}",
    "paper": "-m mmlearn.cli.paper --output={folder}",
}


def timed(command: str, workers: int, folder: Path) -> float:
    arguments = [word.format(folder=folder) for word in command.split()]
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments, f"workers={workers}"], check=True, capture_output=True
    )
    return time.perf_counter() - started


def numbers(folder: Path) -> list[dict]:
    """The result rows under a folder, without their times."""
    files = sorted(folder.rglob("results.json"))
    rows = [row for file in files for row in mmlearn.read_results(file)["results"]]
    return [{key: value for key, value in row.items() if not key.startswith("ms_")} for row in rows]


def main() -> None:
    print("command     1 worker (s)  2 workers (s)  speed-up  same numbers")
    for name in sys.argv[1:] or COMMANDS:
        with tempfile.TemporaryDirectory() as root:
            folders = {workers: Path(root, str(workers)) for workers in (1, 2)}
            one, two = (timed(COMMANDS[name], count, folder) for count, folder in folders.items())
            same = numbers(folders[1]) == numbers(folders[2])
        print(f"{name:10} {one:13.0f} {two:14.0f} {one / two:9.2f} {same!s:>13}", flush=True)


if __name__ == "__main__":
    main()
