"""Texas Instruments' mmWave radars: recordings, the files that describe them, and the boards."""
