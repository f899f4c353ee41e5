"""Pictures of Bogoliubov modes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..output.views import Plane, Subject, curve_points, new_figure, slices
from ..runtime.errors import InputError, check_names
from .record import ModesRecord

KINDS = ("spectrum", "modes")

_COLUMNS = 4
_PANEL = 0.6  # of a state's picture
_PIXELS = 160
_OFF_CENTRE = 0.2  # of the rms radius, since many modes vanish on the middle planes

Change = Callable[[Any, np.ndarray], np.ndarray]


def draw_modes(subject: Subject, record: ModesRecord, change: Change, kind: str) -> Figure:
    """`change` gives a mode's change of density at points. Collective."""
    is_line = "wavevectors" in record
    check_names("kind of plot", [kind], (*KINDS, *["bands"] * is_line))
    if is_line:
        return _changes(subject, record, change) if kind == "modes" else _bands(record)
    if not record["frequencies"]:
        raise InputError("this state has no bound modes to draw")
    return _spectrum(record) if kind == "spectrum" else _changes(subject, record, change)


def _frequencies(record: ModesRecord) -> tuple[np.ndarray, str]:
    """With their unit."""
    if laboratory := record.get("laboratory"):
        return np.array(laboratory["frequencies_hz"]), "Hz"
    return np.array(record["frequencies"]), ""


def _spectrum(record: ModesRecord) -> Figure:
    (frequencies, unit), grows = _frequencies(record), np.array(record["growth_rates"]) > 0
    figure, (axes,) = new_figure()
    numbers = 1 + np.arange(len(frequencies))
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.plot(numbers[~grows], frequencies[~grows], "o")
    if grows.any():
        axes.plot(numbers[grows], frequencies[grows], "x", color="red", label="grows")
        axes.legend()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="mode", ylabel="frequency" + f" ({unit})" * bool(unit))
    axes.set_title("" if record["converged"] else "not converged")
    return figure


def _bands(record: ModesRecord) -> Figure:
    """The zero modes that the record leaves out are where the lowest bands end."""
    (frequencies, unit), grows = _frequencies(record), np.array(record["growth_rates"]) > 0
    q, (figure, (axes,)) = np.array(record["wavevectors"]), new_figure()
    way = np.append(0, np.linalg.norm(np.diff(q, axis=0), axis=1).cumsum())
    bands = [
        np.sort(np.append(row, np.zeros(zeros)))[: len(row)]
        for row, zeros in zip(frequencies, record["zero_modes"], strict=True)
    ]
    axes.plot(way, bands, ".-", color="C0")
    if grows.any():
        axes.plot(way[grows.nonzero()[0]], frequencies[grows], "x", color="red", label="grows")
        axes.legend()
    ticks = np.unique(np.linspace(0, len(q) - 1, 5).round().astype(int))
    axes.set_xticks(way[ticks], [", ".join(f"{c:z.3g}" for c in q[k]) for k in ticks])
    axes.set(xlabel="wave vector", ylabel="frequency" + f" ({unit})" * bool(unit))
    axes.set_title("" if record["converged"] else "not converged")
    return figure


def _changes(subject: Subject, record: ModesRecord, change: Change) -> Figure:
    (frequencies, unit), species = _frequencies(record), subject.snapshot.species
    row = [len(frequencies) - 1] * (frequencies.ndim - 1)  # of a line, the last wave vector's
    frequencies = frequencies[tuple(row)]
    count = len(frequencies) * species
    columns = min(count, species * (_COLUMNS // species))
    figure, panels = new_figure(columns, math.ceil(count / columns), _PANEL)
    planes = _planes(subject)
    for k, frequency in enumerate(frequencies):
        own = panels[k * species :][:species]
        if planes:
            plane = _images(own, planes, [change((*row, k), plane.points) for plane in planes])
        else:
            _curves(own, subject, x := curve_points(subject), change((*row, k), x[:, None]))
        for j, axes in enumerate(own):
            title = ", ".join(filter(None, [f"{frequency:z.5g} {unit}".strip(), subject.title(j)]))
            if planes:
                plane.frame(axes, title)
            else:
                axes.set_title(title)
    for axes in panels[count:]:
        axes.remove()
    figure.suptitle("change of density" + " at the last wave vector" * len(row))
    return figure


def _planes(subject: Subject) -> list[Plane]:
    if subject.dim == 1:
        return []
    offset = round(_OFF_CENTRE * subject.record["rms_radius"], 2)
    return [replace(p, through=p.through + offset, pixels=_PIXELS) for p in slices(subject)]


def _at_its_height(values: np.ndarray) -> np.ndarray:
    """The real part at the phase where it is largest, scaled to a peak of 1."""
    real = (values * np.exp(-0.5j * np.angle(np.sum(values**2)))).real
    return real / (np.abs(real).max() or 1)


def _curves(panels: Any, subject: Subject, x: np.ndarray, values: np.ndarray) -> None:
    length = subject.scales.length
    for axes, curve in zip(panels, _at_its_height(values).reshape(len(x), -1).T, strict=True):
        axes.plot(length.factor * x, curve)
        axes.set(xlabel=length.label("x"), ylim=(-1.1, 1.1))


def _images(panels: Any, planes: list[Plane], values: list[np.ndarray]) -> Plane:
    """Returns the plane shown, which is the one where the mode is strongest."""
    best = int(np.argmax([np.linalg.norm(samples) for samples in values]))
    plane = planes[best]
    images = _at_its_height(values[best]).reshape(plane.values.shape)
    for j, axes in enumerate(panels):
        pixels = np.ma.masked_array(images[..., j], np.ma.getmaskarray(plane.values)[..., j])
        axes.imshow(pixels, origin="lower", extent=plane.extent, cmap="RdBu_r", vmin=-1, vmax=1)
    return plane
