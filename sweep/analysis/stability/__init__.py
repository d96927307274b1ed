"""The steady layers and linear waves of a campaign's stars. See docs/stability.md."""
