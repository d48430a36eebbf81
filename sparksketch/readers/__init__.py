"""Readers of files, a folder for each format. None of them needs Spark."""
