"""The estimators, and the block step that two of them share."""
