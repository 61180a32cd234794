"""The evidence, and the three schedules that maximise it."""
