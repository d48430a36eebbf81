"""Coverage-guided fuzzing of every reader of bytes.

pip install atheris
python fuzz/readers.py CORPUS_FOLDER -max_total_time=600 -timeout=5 -malloc_limit_mb=64
"""

import sys
import warnings
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(include=["sparksketch"]):
    from damage import check_readers, seeds

    SEEDS = list(seeds().values())


def one_input(data: bytes) -> None:
    # The first byte picks the sound neighbour, and with it the item type for reading a bare image.
    if data:
        check_readers(data[1:], SEEDS[data[0] % len(SEEDS)])


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(SEEDS):
        (corpus / f"seed-{index}").write_bytes(bytes([index]) + seed)
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
