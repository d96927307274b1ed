"""The steady, axisymmetric layer of one star, and its linear modes. See docs/stability.md."""
