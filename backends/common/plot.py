"""The picture behind `Result.plot`."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from numpy.typing import NDArray

_LINE_STYLES = ("-", "--", ":", "-.")
_TAG = "dqme "  # marks our lines, so that a later call finds their names and colours


def plot_series(
    times: NDArray[Any],
    series: Sequence[tuple[str, NDArray[Any], NDArray[Any] | None]],
    method: str,
    sampled: bool,
    ax: Axes | None,
) -> Axes:
    """Draw each (name, values, errors) as a line with a band, or as points with error bars."""
    if ax is None:
        _, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, values, errors in series:
        earlier = [line for line in ax.lines if line.get_gid() == _TAG + name]
        style: dict[str, Any] = {"linestyle": _LINE_STYLES[len(earlier) % len(_LINE_STYLES)]}
        if sampled or len(times) == 1:
            style = {"linestyle": "none", "marker": "o", "markersize": 4}
        if earlier:
            style |= {"color": earlier[0].get_color(), "linewidth": 2.5}
        remarks = [method] if method else []
        if errors is not None and not np.isfinite(errors).all():
            remarks.append("error unknown")
            errors = np.where(np.isfinite(errors), errors, np.nan)
        label = _label(f"{name} ({', '.join(remarks)})" if remarks else name)
        (line,) = ax.plot(times, values, label=label, gid=_TAG + name, **style)
        colour = line.get_color()
        if errors is not None and sampled:
            ax.errorbar(times, values, errors, fmt="none", ecolor=colour, capsize=3)
        elif errors is not None:
            ax.fill_between(times, values - errors, values + errors, color=colour, alpha=0.2, lw=0)
    ax.set_xlabel("time")
    ax.set_ylabel("expectation value")
    ax.legend()
    return ax


def _label(text: str) -> str:
    """Keep $...$ where Matplotlib can typeset it. It hides labels that start with an underscore."""
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError:
        text = text.replace("$", r"\$")
    return (" " if text.startswith("_") else "") + text
