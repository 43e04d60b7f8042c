"""Threads, executors, checkpoints and the limits of memory."""
