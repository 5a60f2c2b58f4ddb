"""Callbacks for any Lightning `Trainer`."""

from .report_logger import ReportLogger
from .supply_loss import SupplyLoss
from .support import OptimizerSupport

__all__ = ["OptimizerSupport", "ReportLogger", "SupplyLoss"]
