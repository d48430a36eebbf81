"""What a verb asks of an engine, as plain values. Nothing here knows how, or on what, it is run."""
