"""report.html: a campaign's results in one self-contained file."""

from spreadlayer.sweep.presentation.report.page import write_report

__all__ = ["write_report"]
