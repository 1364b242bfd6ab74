"""Draws the self-contained HTML pages: a result's report.html and the plots of `loopline eval`."""
