"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

from .._result import History, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXES = {
    "time": ("elapsed", "seconds"),
    "passes": ("passes", "passes over A"),
    "operations": ("operations", "floating-point operations"),
}


class Comparison(Mapping[str, Result]):
    """A mapping from method name to `Result`, each with a `History`. It prints as a table.

    `compare` returns one, and so does ``ark(..., compare=True)``. One that was pickled by any
    earlier release loads.
    """

    __module__ = "kzlinop"  # so that pickles do not depend on where it lives

    _advice = ""  # which an older pickle lacks

    def __init__(
        self, results: Mapping[str, Result], cut_off: Collection[str], advice: str = ""
    ) -> None:
        self._results = dict(results)
        self._cut_off = frozenset(cut_off)
        self._advice = advice

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _history(self, name: str) -> History:
        history = self[name].history
        assert history is not None
        return history

    def __repr__(self) -> str:
        rows = [("method", "status", "iterations", "passes", "operations", "seconds", "residual")]
        for name, result in self.items():
            history = self._history(name)
            rows.append(
                (
                    name,
                    "cut off" if name in self._cut_off else result.status.value,
                    f"{result.iterations:,}",
                    f"{history.passes.max(initial=0):,.0f}",
                    f"{history.operations.max(initial=0):.2e}",
                    f"{result.elapsed:.4f}",
                    f"{result.residual_norm:.2e}",
                )
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = "\n".join(
            "  ".join(
                cell.ljust(width) if k < 2 else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )
        return f"{table}\n{self._advice}" if self._advice else table

    def plot(self, ax: Axes | None = None, x: str = "time") -> Axes:
        """Draw each method's true residual norm. Needs matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        x : {"time", "passes", "operations"}, optional
            What to draw it against.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import numpy as np
        >>> from kzlinop import compare
        >>> A = np.random.default_rng(0).standard_normal((200, 100))
        >>> ax = compare(A, A @ np.ones(100), ["rk", "ark", "lsqr"]).plot(x="passes")
        >>> [line.get_label() for line in ax.lines]
        ['rk', 'ark', 'lsqr']
        """
        if x not in _AXES:
            raise ValueError(f"x must be one of {', '.join(map(repr, _AXES))}; got {x!r}")
        if isinstance(ax, str):
            raise TypeError(f"ax must be a matplotlib Axes; did you mean x={ax!r}?")
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("plot needs matplotlib: pip install matplotlib") from error
            ax = pyplot.subplots(layout="constrained")[1]
        field, label = _AXES[x]
        for name in self:
            history, cut = self._history(name), name in self._cut_off
            ax.plot(
                getattr(history, field),
                history.residual_norm,
                "--" if cut else "-",
                marker="o",
                markersize=4,
                markevery=slice(-1, None),
                label=f"{name} (cut off)" if cut else name,
            )
        if any(self._history(name).residual_norm.any() for name in self):
            ax.set_yscale("log")
        ax.set(xlabel=label, ylabel="‖b − Ax‖")
        ax.legend()
        return ax
