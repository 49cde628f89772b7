"""The studies' box plots, for a table of replicates."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from nsgp_jax.errors import InputError
from nsgp_jax.report.drawing import axes
from nsgp_jax.report.study import Box, plot_boxes


def boxes(
    groups: Mapping[str, ArrayLike], ax: Axes | None = None, *, truth: float | None = None
) -> Axes:
    """Draw a box of each group's values, without outliers (Huang 2008, figure 4.1).

    Args:
        groups: Values by label, such as each method's `mspe` from a study's replicates.csv.
        truth: A value to mark on every box.
    """
    found = [Box(str(label), values, truth) for label, values in groups.items()]
    if not found:
        raise InputError("there are no groups to draw; give values by label")
    return plot_boxes(axes(ax), found)
