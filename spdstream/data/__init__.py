"""The shapes in which data moves: labels, cells, times, limits, and checked columns and batches."""
