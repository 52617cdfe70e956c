"""The paper, doi:10.1109/19.799649, equation by equation."""

from calib.paper.method import PaperSolution, solve

__all__ = ["PaperSolution", "solve"]
