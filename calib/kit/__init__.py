"""What is known of the loads: standards, the ring, sliding terminations, and transfer standards."""

from calib.kit.definition import IDEAL_KIT, Constant, Kit, Standard
from calib.kit.ring import Ring

__all__ = ["IDEAL_KIT", "Constant", "Kit", "Ring", "Standard"]
