"""The evidence, and the search for the points and disturbances that maximise it."""
