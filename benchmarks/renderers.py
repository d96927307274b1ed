"""CPU time and size of one run's figures as the report's SVG, and drawn by Matplotlib.

    python benchmarks/renderers.py RUN.h5

The report contains these figures for every run, which is why it has a dedicated renderer.
"""

import io
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from spreadlayer.sweep.presentation.figures import matplotlib_backend
from spreadlayer.sweep.presentation.figures.chart import Chart, NoPlotDataError
from spreadlayer.sweep.presentation.figures.registry import RUN_FIGURES
from spreadlayer.sweep.presentation.figures.run_data import TimeSelection
from spreadlayer.sweep.presentation.figures.sources import RunSource
from spreadlayer.sweep.presentation.report import svg


def render_with_matplotlib(chart: Chart) -> bytes:
    """Return the chart as a PNG of a screen's resolution."""
    buffer = io.BytesIO()
    matplotlib_backend.save_chart(chart, buffer, "png", "", 80)
    return buffer.getvalue()


def main(path: Path) -> None:
    """Print each renderer's CPU time and output size for all the figures of a run."""
    charts = []
    with RunSource(path).open_data(TimeSelection()) as data:
        for build_chart in RUN_FIGURES.values():
            with suppress(NoPlotDataError):
                charts.append(build_chart(data))
    print(f"{len(charts)} figures with {sum(len(chart.panels) for chart in charts)} panels")
    renderers: dict[str, Callable[[Chart], bytes]] = {
        "SVG": lambda chart: svg.render_chart(chart).encode(),
        "Matplotlib": render_with_matplotlib,
    }
    for name, render in renderers.items():
        render(charts[0])  # fonts and colour maps are loaded once
        start = time.process_time()
        size = sum(len(render(chart)) for chart in charts)
        print(f"{name}: {time.process_time() - start:.2f} CPU-s, {size / 1e3:.0f} kB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
