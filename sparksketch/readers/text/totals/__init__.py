"""Rows of a CSV file that sum up other rows: totals, subtotals and averages. They are told by label and by value."""
