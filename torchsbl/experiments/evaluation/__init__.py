"""The experiments of `evaluate.py`. Each lists its points, which are measured apart, and draws their rows."""
