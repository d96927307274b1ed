"""Figures. Each is described once as a `Chart`, then rendered by Matplotlib or as SVG."""
