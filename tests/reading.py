"""Reading text as the command line does, without Spark."""

import tempfile
from pathlib import Path

import pyarrow.parquet as pq

from sparksketch.cli import arguments, inputs
from sparksketch.cli.text import stage_text


def staged(folder, content, *flags, name="data.csv"):
    """The columns that `describe` reads from a file with this content, and its notes on what it leaves out."""
    path, scratch = Path(folder, name), Path(tempfile.mkdtemp(dir=folder))
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    options = arguments.parse(["describe", str(path), *flags])
    found = stage_text(inputs.find(options.paths, options.input_format, scratch), options, scratch, lambda _: None)
    return pq.ParquetFile(found.path).read().to_pydict(), found.notes
