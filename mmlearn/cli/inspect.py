"""The inspect command."""

import argparse
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmlearn.cli.app import Config, user_errors
from mmlearn.cli.keys import construct
from mmlearn.cli.launch import job_of
from mmlearn.core.errors import InputError
from mmlearn.core.storage import atomic_write
from mmlearn.core.system import System
from mmlearn.readers.files.catalogue import Catalogue
from mmlearn.readers.files.channels import FileChannels
from mmlearn.readers.files.inspection import Inspection, Reading

_PRESETS = ("file", "sionna", "sionna_rt", "deepmimo")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="mmlearn-inspect",
        description="List the arrays in a channel file. Given their axes, report what would be "
        "read, draw it, and print the command that evaluates it.",
    )
    parser.add_argument("path", help="a file, a folder or a pattern")
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="as for evaluate: 'channel.axes=[antenna,user,drop]', channel=sionna, system.rows=8",
    )
    parser.add_argument("--axes", help="short for channel.axes, as in antenna,user,drop")
    parser.add_argument("--plot", type=Path, help="the PNG to write (outputs/inspect/NAME.png)")
    options = parser.parse_intermixed_args(arguments)
    overrides = list(options.overrides)
    if options.axes:
        overrides.append(f"channel.axes=[{options.axes.strip('[]')}]")
    with user_errors():
        if overrides:
            _report(options.path, overrides, options.plot)
        else:
            _list_arrays(options.path)


def _list_arrays(path: str) -> None:
    catalogue = Catalogue(Path(path).expanduser())
    entries = {**catalogue.series, **catalogue.listed}
    width = max(map(len, entries), default=0)
    print(f"{path} holds{':' if entries else ' no numeric array.'}")
    for name, entry in entries.items():
        print(f"  {name:<{width}}  {entry.describe()}")
    if advice := catalogue.path_list_advice():
        print(f"{advice}.")
    elif entries:
        example = shlex.join(["mmlearn-inspect", path, "channel.axes=[antenna,user,drop]"])
        print(
            "Name the channel's axes in that order, or add channel=sionna, sionna_rt or deepmimo:"
        )
        print(f"  {example}")


def _report(path: str, overrides: list[str], plot: Path | None) -> None:
    presets = [item for item in overrides if item.startswith("channel=")] or ["channel=file"]
    if presets[-1].removeprefix("channel=") in (
        "geometric",
        "clustered",
        "rayleigh",
        "array",
        "paths",
    ):
        raise InputError(
            f"{presets[-1]} reads no channel file: choose one of {', '.join(_PRESETS)}"
        )
    rest = [item for item in overrides if item not in presets]
    overrides = [presets[-1], f"channel.path={path}", *rest]
    config = job_of("evaluate", overrides).config
    node = {key: value for key, value in config["channel"].items() if key != "_target_"}
    channels = construct("channel", FileChannels, node)
    # A trace is cut as evaluate would cut it.
    channels = channels.in_drops_of(config.get("slots") or config["fairness"].get("slots", 1))
    system = _system(config, channels)
    if system.scheduled != config["system"]["scheduled"]:
        overrides = [item for item in overrides if not item.startswith("system.scheduled=")]
        overrides.append(f"system.scheduled={system.scheduled}")
    found = channels.inspect(system)
    print(*channels.notes(system), *_findings(found), sep="\n")
    for warning in channels.warnings(system):
        print(f"warning: {warning}")
    for warning in channels.warnings_about_phases():
        print(f"warning, if you use csi=pilots: {warning}")
    if plot is None:
        chosen = any(item.startswith("output_dir=") for item in overrides)
        folder = Path(str(config["output_dir"]) if chosen else "outputs/inspect")
        plot = folder / f"{Path(path).stem.translate(str.maketrans('*?', '__'))}.png"
    _draw(found, Path(path).name, plot.expanduser())
    overrides = [item for item in overrides if not item.startswith("output_dir=")]
    print(f"Plot: {plot}\nTo evaluate it as read here:")
    print(f"  {shlex.join(['mmlearn-evaluate', *overrides])}")


def _system(config: Config, channels: FileChannels) -> System:
    """The system that evaluate would build, with S lowered if it would leave no choice."""
    given = {name: value for name, value in config["system"].items() if value is not None}
    sizes = channels.sizes() | given
    sizes.setdefault("rf_chains", min(System.rf_chains, channels.sizes()["antennas"]))
    scheduled = sizes.pop("scheduled", System.scheduled)
    system = construct("system", System, sizes | {"scheduled": 1})
    room = min(system.users, system.rf_chains)
    if isinstance(scheduled, int) and scheduled > room:
        scheduled = max(1, room // 2)
    system = construct("system", System, sizes | {"scheduled": scheduled})
    channels.check(system)
    return system


def _findings(found: Inspection) -> list[str]:
    low, median, high = np.percentile(found.power_db, [5, 50, 95])
    reading, better = found.reading, found.better
    lines = [
        f"Power per element as stored: median {median:.1f} dB, with a spread of "
        f"{high - low:.1f} dB from the 5th percentile of users to the 95th.",
        f"Concentration: {_concentration(reading)}. White noise would spread over "
        f"{reading.noise_spread:.1f}.",
    ]
    if better is not None:
        lines.append(f"The order may be wrong. With {better.overrides}, {_concentration(better)}.")
    elif reading.is_like_noise and reading.shares.shape[1] >= 8:
        lines.append("That is close to noise: the scattering is rich, or channel.axes is wrong.")
    return lines


def _concentration(reading: Reading) -> str:
    spread = f"a user's power spreads over {reading.spread:.1f} of {reading.shares.shape[1]} beams"
    if reading.fit is None:
        return spread
    return f"{spread}, and one plane wave explains {reading.fit:.0%} of it"


def _draw(found: Inspection, title: str, path: Path) -> None:
    with mpl.rc_context({"font.size": 9, "text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(12, 4.4), layout="constrained")
        figure.suptitle(title)
        beams, concentration, powers = figure.subplots(1, 3)
        _draw_beams(figure, beams, found.reading.shares)
        _draw_concentration(concentration, found)
        figure.legend(loc="outside lower center", frameon=False)
        span = (found.power_db.min() - 0.5, found.power_db.max() + 0.5)
        powers.hist(found.power_db, bins=40, range=span)
        powers.set(xlabel="power per element as stored (dB)", ylabel="users")
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=140)


def _draw_beams(figure: Figure, axes: Axes, shares: np.ndarray) -> None:
    shown = shares[:: 1 + len(shares) // 200]
    decibels = 10 * np.log10(shown[np.argsort(shown.argmax(1))] + 1e-9)
    image = axes.imshow(decibels, aspect="auto", interpolation="nearest", vmin=-25, vmax=0)
    figure.colorbar(image, label="share of the user's power (dB)")
    axes.set(xlabel="beam", ylabel="users, in order of their strongest beam")


def _draw_concentration(axes: Axes, found: Inspection) -> None:
    for reading in filter(None, (found.reading, found.better)):
        held = np.sort(reading.shares)[:, ::-1].cumsum(1).mean(0)
        label = reading.overrides.replace("'", "") or "as read"
        if reading.fit is not None:
            label += f" (one plane wave explains {reading.fit:.0%})"
        axes.plot(np.arange(1, len(held) + 1), held, label=label)
    # Of M exponential powers, the k-th largest has the mean 1/k + ... + 1/M.
    counts = np.arange(1, found.reading.shares.shape[1] + 1)
    noise = (1 / counts[::-1]).cumsum()[::-1].cumsum() / len(counts)
    axes.plot(counts, noise, "--", color="grey", label="white noise")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="strongest beams", ylabel="mean share of a user's power", ylim=(0, 1.02))
    axes.grid(alpha=0.3)
