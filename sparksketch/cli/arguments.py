"""The commands and their flags. The names are a promise of compatibility, so abbreviations are not accepted."""

from __future__ import annotations

import argparse
import codecs
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from sparksketch import __version__
from sparksketch.cli.failures import printable

KINDS = ("kll", "req", "req_low", "classic", "tdigest", "hdigest")
CRITERIA = ("inclusive", "exclusive", "exclusive_strict", "linear")
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_EXAMPLES = """examples:
  sparksketch quantiles requests.csv --column latency --by service --ranks 0.5,0.99
  sparksketch build events/ --column latency --by day,service --kind req --output daily.parquet
  sparksketch quantiles daily.parquet --column latency --by service --format json"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sparksketch: {printable(message)} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    parser = _Parser(
        prog="sparksketch",
        description="Quantiles of Parquet, Delta, Iceberg, CSV and JSON Lines, from mergeable sketches.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sparksketch {__version__}")
    parser.set_defaults(format=None, output=None, overwrite=False, weight=None, kind=None, k=None, error=None, type=[])
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[[argparse.ArgumentParser], None]) -> None:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        sub.set_defaults(command=name)
        for add in (*groups, _add_spark):
            add(sub)

    reporting = (_add_data, _add_ranks, _add_sketch, _add_report, _add_text)
    command("quantiles", "print quantiles of values or of stored sketches", *reporting)
    command("describe", "print count, min, percentiles and max", *reporting)
    command("build", "store a sketch for each key and column", _add_data, _add_sketch, _add_store, _add_text)
    command("merge", "roll stored sketches up to fewer keys", _add_data, _add_store)
    command("demo", "compare sketched with exact delays of 336,776 flights")
    options = parser.parse_args(argv)
    if options.overwrite and options.output is None:
        commands.choices[options.command].error("--overwrite needs --output")
    if options.error is not None and (options.kind or options.k is not None):
        commands.choices[options.command].error("--error and --exact choose the sketch, so they take no --kind or --k")
    if options.format is None and options.command not in ("build", "merge"):
        ending = os.path.splitext(options.output or "")[1].lower()
        if ending == ".parquet":
            commands.choices[options.command].error("a report is a table, CSV or JSON; only sketches are Parquet")
        options.format = {".csv": "csv", ".json": "json"}.get(ending, "table")
    return options


def _add_data(parser: argparse.ArgumentParser) -> None:
    defaults = {"describe": "the sketch columns, or else the numeric ones", "merge": "every sketch column"}
    default = defaults.get(parser.get_default("command"))
    parser.add_argument(
        "paths", nargs="+", metavar="PATH", help="a file, folder, table, glob or URI; - is standard input"
    )
    parser.add_argument(
        "-c",
        "--column",
        action="append",
        default=[],
        required=default is None,
        metavar="NAME",
        help="repeated or comma-separated" + (f" (default: {default})" if default else ""),
    )
    parser.add_argument(
        "-b", "--by", action="append", default=[], metavar="NAME", help="keys to group by, repeated or comma-separated"
    )
    parser.add_argument("--input-format", choices=("parquet", "csv", "jsonl"), help="(default: by name and content)")
    parser.add_argument("--memory", metavar="SIZE", help="the budget for rows and sketches, as in 2g (default: 160m)")


def _add_ranks(parser: argparse.ArgumentParser) -> None:
    asked = parser.get_default("command") == "quantiles"
    default = "0.5,0.9,0.99" if asked else "0.25,0.5,0.75,0.9,0.95,0.99,0.999"
    parser.add_argument(
        "-r", "--ranks", type=_parse_ranks, default=default, metavar="R,R", help=f"from 0 to 1 (default: {default})"
    )
    if asked:
        parser.add_argument("--criterion", choices=CRITERIA, default="inclusive", help="(default: inclusive)")
        parser.add_argument("--bounds", action="store_true", help="also print values between which each true one lies")
    accuracy = parser.add_mutually_exclusive_group()
    accuracy.add_argument(
        "--error",
        type=_parse_error,
        metavar="E",
        help="by how much a rank may be off, such as 0.0001 (default: 0.001, and less in the tails)",
    )
    accuracy.add_argument(
        "--exact", action="store_const", const=0.0, dest="error", help="the values that a sort would give"
    )


def _add_sketch(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sketch")
    default = "kll" if parser.get_default("command") == "build" else "what --error needs"
    group.add_argument("--kind", type=str.lower, choices=KINDS, help=f"req is best for high tails (default: {default})")
    group.add_argument("--k", type=int, help="larger is more accurate (default: the kind's own)")
    group.add_argument("--weight", metavar="NAME", help="a column that says how many times each row counts")


def _add_report(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--format", choices=("table", "csv", "json"), help="(default: by --output's name, or table)")
    group.add_argument("-o", "--output", type=_parse_path, metavar="FILE", help="(default: standard output)")
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def _add_store(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", type=_parse_path, metavar="FILE", required=True, help="the Parquet file to write"
    )
    group.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def _add_text(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("CSV and JSON Lines", "Needed only where a file leaves doubt.").add_argument
    add("--encoding", type=_parse_encoding, metavar="NAME", help="such as cp1252 or shift_jis")
    add(
        "--delimiter",
        type=_parse_delimiter,
        metavar="CHAR",
        help="a character, or comma, semicolon, tab, pipe or space",
    )
    add("--decimal", type=_parse_mark, metavar="{point,comma}", help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy"), help="whether 01/02/2024 starts with the day or the month")
    add(
        "--header-line",
        type=_parse_count,
        metavar="N",
        help="the line of the names; with 0 the columns are c1, c2, ...",
    )
    add("--footer-rows", type=_parse_count, metavar="N", help="rows to leave out at the end of each CSV file")
    add("--totals", choices=("skip", "keep"), help="whether rows that sum up others are left out or counted")
    add(
        "--ragged-rows",
        action="store_true",
        default=None,
        help="every comma or blank ends a field, whatever a row's width suggests",
    )
    add("--zero", action="append", default=[], metavar="TEXT", help="a spelling of 0, such as a dash; repeatable")
    add(
        "--unit",
        action="append",
        default=[],
        type=_parse_unit,
        metavar="TEXT",
        help="beside numbers, as ms; repeatable",
    )
    add("--null", action="append", default=[], metavar="TEXT", help="one more spelling of a missing value; repeatable")
    add("--type", action="append", default=[], type=_parse_type, metavar="NAME=TYPE", help="read as double or string")


def _add_spark(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Spark", "Without --master, --remote or --conf, a command runs in this process.")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--master", metavar="URL", help="a Spark master, such as local[4], yarn or spark://HOST:7077")
    where.add_argument("--remote", metavar="URL", help="a Spark Connect server, as sc://HOST:15002")
    group.add_argument(
        "--conf", action="append", default=[], type=_parse_setting, metavar="KEY=VALUE", help="repeatable"
    )
    group.add_argument("--verbose", action="store_true", help="show Spark's log, and a traceback on failure")


def _parse_ranks(text: str) -> list[float]:
    try:
        ranks = [float(part) for part in text.split(",")]
    except ValueError:
        ranks = []
    if not ranks or not all(0 <= rank <= 1 for rank in ranks):
        raise argparse.ArgumentTypeError(f"ranks are numbers from 0 to 1, as in 0.5,0.99, not {text!r}")
    return list(dict.fromkeys(ranks))


def _parse_error(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a share of the rank from 0 to below 1, as in 0.0001, not {text!r}")


def _parse_path(text: str) -> str:
    if not text or text == "-":
        raise argparse.ArgumentTypeError("name a file")
    return text


def _parse_encoding(text: str) -> str:
    try:
        "".encode(text)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a known encoding, as cp1252 and utf-16 are") from None
    return codecs.lookup(text).name


def _parse_delimiter(text: str) -> str:
    character = _DELIMITERS.get(text.lower(), text)
    if len(character) != 1 or not character.isascii() or character.isalnum() or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one ASCII punctuation mark, or tab or space, not {text!r}")
    return character


def _parse_mark(text: str) -> str:
    if text not in _MARKS:
        raise argparse.ArgumentTypeError(f"give point or comma, not {text!r}")
    return _MARKS[text]


def _parse_unit(text: str) -> str:
    unit = text.strip()
    if not unit or unit[0] in "0123456789+-.,()":
        raise argparse.ArgumentTypeError(f"give what stands beside the numbers, such as ms or USD, not {text!r}")
    return unit


def _parse_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0 up, not {text!r}")
    return int(text)


def _parse_type(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    if not name or kind not in ("double", "string"):
        raise argparse.ArgumentTypeError(f"give NAME=double or NAME=string, not {text!r}")
    return name, kind


def _parse_setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"give KEY=VALUE, not {text!r}")
    return key, value
