"""Result tables as CSV, ECSV, LaTeX and terminal text."""
