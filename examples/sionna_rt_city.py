"""Trace Sionna RT's Munich at 28 GHz, save a path list, and compare the schedulers on it.

Needs the `sionna-rt` extra, and LLVM where there is no GPU (Debian's libllvm19).
Usage: python examples/sionna_rt_city.py [folder] [users] [drops]
The scene's map data are from OpenStreetMap contributors.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from sionna import rt

STATION = np.array([8.5, 21.0, 27.0])
MOST_PATHS = 10


def trace(users: int, rows: int = 1, columns: int = 1) -> rt.Paths:
    """A station on a roof looks along x, at users who are scattered in front of it."""
    scene = rt.load_scene(rt.scene.munich)
    scene.frequency = 28e9
    element = {"pattern": "iso", "polarization": "V"}
    scene.tx_array = rt.PlanarArray(num_rows=rows, num_cols=columns, **element)
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, **element)
    # One source is quicker to trace than many, and a path is the same in both directions.
    scene.add(rt.Transmitter("station", position=STATION.tolist()))
    places = np.random.default_rng(0).uniform([10, -100], [150, 100], (users, 2)) + STATION[:2]
    for number, place in enumerate(places.tolist()):
        scene.add(rt.Receiver(f"user{number}", position=[*place, 1.5]))
    return rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000, refraction=False, seed=0)


def path_list(paths: rt.Paths) -> dict[str, np.ndarray]:
    """Arrays [user, path], with the gains at the station's first antenna."""
    # Unlike `paths.a`, these gains hold the phase that each delay gives the carrier.
    gain, delay = paths.cir(normalize_delays=False, out_type="numpy")
    return {
        "gain": gain[:, 0, 0, 0, :, 0],
        # Sionna's columns run the other way from ours, and its theta is from the zenith.
        "azimuth": -paths.phi_t.numpy()[:, 0],
        "elevation": np.pi / 2 - paths.theta_t.numpy()[:, 0],
        "delay": delay[:, 0],
        "user_azimuth": paths.phi_r.numpy()[:, 0],
        "user_elevation": np.pi / 2 - paths.theta_r.numpy()[:, 0],
    }


def main(folder: str = "outputs/sionna_rt_city", users: str = "600", drops: str = "100") -> None:
    path = Path(folder) / "munich.npz"
    if not path.exists():
        arrays = path_list(trace(int(users)))
        # Users inside buildings have no path.
        reached = arrays["gain"].any(1)
        strongest = np.argsort(-abs(arrays["gain"]), axis=1)[:, :MOST_PATHS]
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(
            path, **{n: np.take_along_axis(v, strongest, 1)[reached] for n, v in arrays.items()}
        )
    names = "scheduler.names=[random,chordal,mbas,sus,css,greedy,greedy_tuned,pointer]"
    command = [Path(sys.executable).with_name("mmlearn-evaluate"), "channel=paths", names]
    settings = ["system.users=50", "beams=strongest", f"drops={drops}", f"output_dir={folder}"]
    subprocess.run([*command, f"channel.path={path}", *settings], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
