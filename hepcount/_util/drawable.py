"""The one way from a record to its figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from hepcount.plot._frame.canvas import AxesLike, Drawing


class Drawable:
    """Something with a figure. A subclass names its function of `hepcount.plot`, as in ``_figure = "pulls"``."""

    __slots__ = ()
    _figure: ClassVar[str]

    def plot(self, ax: AxesLike = None, **options: Any) -> Drawing:
        """Draw the figure that `hepcount.plot` has for this kind of result; its docstring lists them.

        Parameters
        ----------
        ax
            The axes to draw on; by default, a new figure.
        **options
            Those of that function, and those that all figures share.

        Returns
        -------
        Drawing
            The figure, its axes and what was drawn.
        """
        # Matplotlib is slow to import, and most jobs draw nothing.
        from hepcount import plot

        drawing: Drawing = getattr(plot, self._figure)(self, ax=ax, **options)
        return drawing
