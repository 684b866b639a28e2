"""A figure that shows itself in a notebook. Importing this loads Matplotlib."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that a notebook shows as a PNG image.

    A notebook learns to show plain figures only once pyplot has drawn one, which ours never do.
    """

    def _repr_png_(self) -> bytes:
        """Return the figure as the bytes of a PNG image, for a notebook to show."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
