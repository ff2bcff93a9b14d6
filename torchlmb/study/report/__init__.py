"""One self-contained web page about a study, for a reader who is no engineer."""

from torchlmb.study.report.page import render

__all__ = ["render"]
