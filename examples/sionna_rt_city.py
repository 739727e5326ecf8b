"""Trace Sionna RT's Munich at 28 GHz, save a path list, and compare the schedulers on it.

Needs the `sionna-rt` extra, and LLVM where there is no GPU (Debian's libllvm19).
Usage: python examples/sionna_rt_city.py [folder] [users] [drops]
The scene's map data are from OpenStreetMap contributors.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from sionna import rt

STATION = np.array([8.5, 21.0, 27.0])
MOST_PATHS = 10


def city(users: int, rows: int = 1, columns: int = 1) -> rt.Scene:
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
    return scene


def trace(scene: rt.Scene) -> rt.Paths:
    return rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000, refraction=False, seed=0)


def path_list(paths: rt.Paths, station: rt.RadioDevice) -> dict[str, np.ndarray]:
    """Arrays [user, path], with the gains at the station's first antenna.

    station: the scene's only transmitter, or its only receiver. It may be turned in any way.
    """
    sends = isinstance(station, rt.Transmitter)
    check(paths, sends)

    def by_user(values: np.ndarray) -> np.ndarray:
        """From [receiver, transmitter, path]."""
        return values[:, 0] if sends else values[0]

    # Unlike `paths.a`, these gains hold the phase that each delay gives the carrier.
    gain, delay = paths.cir(normalize_delays=False, out_type="numpy")
    ends = [(paths.theta_t, paths.phi_t), (paths.theta_r, paths.phi_r)]
    (theta, phi), (user_theta, user_phi) = (
        [by_user(angle.numpy()) for angle in end] for end in (ends if sends else ends[::-1])
    )
    # Sionna's angles are in the scene's frame, with theta from the zenith. Ours are the array's.
    along = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    turn = Rotation.from_euler("ZYX", station.orientation.numpy().ravel()).as_matrix()
    x, y, z = np.moveaxis(along @ turn, -1, 0)
    return {
        "gain": by_user(gain[:, 0, :, 0, :, 0]),
        # Sionna's columns run the other way from ours.
        "azimuth": -np.arctan2(y, x),
        "elevation": np.arctan2(z, np.hypot(x, y)),
        "delay": by_user(delay),
        "user_azimuth": user_phi,
        "user_elevation": np.pi / 2 - user_theta,
    }


def check(paths: rt.Paths, station_sends: bool) -> None:
    """Refuse whatever a path list cannot hold, so that nothing is dropped in silence."""
    ends = [(paths.num_tx, paths.tx_array), (paths.num_rx, paths.rx_array)]
    (stations, array), (_, user_array) = ends if station_sends else ends[::-1]
    places = array.normalized_positions.numpy()
    steps = np.concatenate([np.diff(np.unique(axis.round(4))) for axis in places])
    faults = {
        "one station: trace each alone, and pass that device": stations > 1,
        "one polarisation at the station: trace with V or H": array.num_ant > array.array_size,
        "one antenna and one polarisation for each user": user_array.num_ant > 1,
        "antennas half a wavelength apart": not np.allclose(steps, 0.5, atol=1e-3),
        "one direction a path: trace with synthetic_array=True": not paths.synthetic_array,
        "no velocities: set channel.speed_kmh instead": paths.doppler.numpy().any(),
    }
    for limit, broken in faults.items():
        if broken:
            raise ValueError(f"A path list holds {limit}. Or save cfr(), for channel=sionna_rt.")


def main(folder: str = "outputs/sionna_rt_city", users: str = "600", drops: str = "100") -> None:
    path = Path(folder) / "munich.npz"
    if not path.exists():
        scene = city(int(users))
        arrays = path_list(trace(scene), scene.get("station"))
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
