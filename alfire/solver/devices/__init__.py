"""The engine for devices: their responses make a small dense program, whose limit rows are found on demand."""
