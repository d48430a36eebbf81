"""What one column of one file holds. A survey sees every value before any is converted, so none is guessed at."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP
from sparksketch.readers.text import code_pages, numbers, times
from sparksketch.readers.text.chunks import Witness, as_mask, excerpt, first_witness, matching
from sparksketch.readers.text.plain import PlainNumbers

MISSING = ("na", "n/a", "#n/a", "<na>", "null", "none", "nan", "-nan", "nat", "\\n")
_FIRST_LOOK = 1000  # cells of a block of plain numbers that get every test
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass
class Survey:
    name: str
    where: str
    is_key: bool = False
    forced: str | None = None  # by --type
    nulls: Sequence[str] = ()
    zeros: Sequence[str] = ()
    units: Sequence[str] = ()
    mark: str | None = None
    order: str | None = None
    is_json: bool = False  # whose numbers have a point and no commas
    point_is_usual: bool = True  # so that 1.234 needs no more evidence
    present: int = 0
    numeric: int = 0
    numberlike: int = 0  # values that are not numbers, but that a person takes for one
    first: dict[str, Witness] = field(default_factory=dict)  # for each kind of value, the first one seen

    def add(self, lines: Array, cells: pa.Array, plain: PlainNumbers | None) -> pa.Array:
        """Take note of some cells, and return them with NULL for what is missing: as doubles, or as trimmed text."""
        if plain is None or len(cells) <= _FIRST_LOOK or self.is_text or self.nulls or self.zeros or self.units:
            return self._add_distinct(lines, cells)
        if not self._tells_nothing_new(plain):
            counts = self.present, self.numeric
            self._add_distinct(lines[:_FIRST_LOOK], cells[:_FIRST_LOOK])
            self.present, self.numeric = counts
            if not self._tells_nothing_new(plain):
                return self._add_distinct(lines, cells)
        count = len(cells) - plain.doubles.null_count
        self.present, self.numeric = self.present + count, self.numeric + count
        return plain.doubles

    def _tells_nothing_new(self, plain: PlainNumbers) -> bool:
        """Whether all that these numbers could show about the column has been noted."""
        needed = ["number", "unit ", *([] if plain.are_integers else ["only .", "fraction ."])]
        if plain.has_padding:
            needed.append("padded")
        sizes = np.abs(plain.doubles.drop_null().to_numpy())
        return all(kind in self.first for kind in needed) and bool((sizes < 2**53).all())

    def _add_distinct(self, lines: Array, cells: pa.Array) -> pa.DictionaryArray:
        """Each distinct cell is looked at once. Arrow numbers them in the order of their first appearance."""
        encoded = cells.dictionary_encode(null_encoding="encode")
        codes = encoded.indices.to_numpy()
        lines = lines[np.diff(np.maximum.accumulate(codes), prepend=-1) > 0]
        text = self._cleaned(lines, encoded.dictionary)
        is_present = as_mask(text.is_valid())
        lines, values, counts = lines[is_present], text.drop_null(), np.bincount(codes, minlength=len(text))[is_present]
        self.present += int(counts.sum())
        if len(values) and self.forced != "string":
            if self.is_text:
                self._add_keys(lines, values)
            else:
                self._add_values(lines, values, counts)
        return pa.DictionaryArray.from_arrays(encoded.indices, text)

    def _cleaned(self, lines: Array, cells: pa.Array) -> pa.Array:
        try:
            text = cells.cast(pa.string())
        except pa.ArrowInvalid:
            text, undecoded = code_pages.outlined(cells)
            self._note("undecoded", undecoded, lines, cells)
            self._note("undecoded number", undecoded & matching(text, numbers.NUMBERLIKE), lines, cells)
        is_verbatim = self.is_json and self.is_text  # there, quotes make the spaces and "" deliberate
        if not is_verbatim:
            text = pc.utf8_trim_whitespace(text)
        if self.zeros and not self.is_text:
            text = pc.if_else(pc.is_in(text, pa.array([zero.strip() for zero in self.zeros])), "0", text)
        nulls = list(self.nulls) if is_verbatim else [*self.nulls, ""]
        missing = pc.is_in(text, pa.array(nulls, pa.string()))
        if not self.is_text:  # as a key, NA is North America
            missing = pc.or_(missing, pc.is_in(pc.ascii_lower(text), pa.array(MISSING)))
        return pc.if_else(missing, pa.scalar(None, pa.string()), text)

    @property
    def is_text(self) -> bool:
        return self.forced == "string" or (self.is_key and not self.forced)

    def _note(self, kind: str, flags: Array, lines: Array, values: pa.Array) -> None:
        if kind not in self.first and (witness := first_witness(flags, lines, values)):
            self.first[kind] = witness

    def _add_keys(self, lines: Array, values: pa.Array) -> None:
        """A key is a number only if printing the number gives the key back."""
        if "text" in self.first:
            return
        whole = matching(values, r"^(?:0|-?[1-9]\d*)$") & as_mask(numbers.is_within(values, 2**63 - 1))
        self._note("number", whole, lines, values)
        self._add_others(~whole, lines, values)

    def _add_values(self, lines: Array, values: pa.Array, counts: Array) -> None:
        tidy, number = values, matching(values, numbers.PLAIN)
        if number.all():
            point, comma = number, None
        elif self.is_json:
            tidy = numbers.tidied(values, self.units) if self.units else numbers.without_plus(values)
            number = matching(tidy, numbers.PLAIN)
            point, comma = number, None
        else:
            tidy = numbers.tidied(values, self.units)
            point, comma = (matching(tidy, numbers.pattern(mark)) for mark in ".,")
            number = point | comma
        self._note_units(number, lines, values, has_units=tidy is not values)
        self.numeric += int(counts[number].sum())
        self._note("number", number, lines, values)
        self._note("padded", matching(values, r"^0\d+$"), lines, values)
        marked = number & ~matching(tidy, numbers.INTEGER)
        if marked.any():
            comma = matching(tidy, numbers.pattern(",")) if comma is None else comma
            either = matching(tidy, numbers.EITHER_WAY)
            self._note("only .", point & ~comma, lines, values)
            self._note("only ,", comma & ~point, lines, values)
            for mark in ".,":
                self._note(f"either {mark}", either & as_mask(pc.match_substring(tidy, mark)), lines, values)
        long = bool((pc.max(pc.binary_length(tidy)).as_py() or 0) > 15)
        for mark in ".,":
            plain = numbers.without_grouping(tidy, mark) if marked.any() else tidy
            whole = matching(plain, numbers.INTEGER) if marked.any() else number
            self._note(f"fraction {mark}", number & ~whole, lines, values)
            if long and whole.any():
                for bits, limit in ((53, 2**53), (63, 2**63 - 1)):
                    fits = as_mask(numbers.is_within(plain, limit))
                    self._note(f"past {bits} {mark}", whole & ~fits, lines, values)
        self._add_others(~number, lines, values)
        if "text" in self.first:
            self._add_numberlike(~number & matching(values, numbers.NUMBERLIKE), lines, values, counts)

    def _note_units(self, number: Array, lines: Array, values: pa.Array, *, has_units: bool) -> None:
        if not has_units and "unit " in self.first:
            return
        amounts = number & ~matching(values, numbers.ZERO)  # zero is the same in every unit
        if has_units and amounts.any():
            units = numbers.units(values, self.units)
            for unit in pc.unique(units.filter(pa.array(amounts))).to_pylist():
                self._note(f"unit {unit}", amounts & as_mask(pc.equal(units, unit)), lines, values)
        else:
            self._note("unit ", amounts, lines, values)

    def _add_numberlike(self, flags: Array, lines: Array, values: pa.Array, counts: Array) -> None:
        if not flags.any():
            return
        self.numberlike += int(counts[flags].sum())
        self._note("numberlike", flags, lines, values)
        if len(self._kinds_starting("unknown unit ")) < 2:  # two are enough to know that no --unit will do
            lines, values = lines[flags], values.filter(pa.array(flags))
            units = numbers.unknown_units(values)
            for unit in pc.unique(units)[:2].to_pylist():
                self._note(f"unknown unit {unit}", as_mask(pc.equal(units, unit)), lines, values)

    def _kinds_starting(self, prefix: str) -> list[str]:
        return sorted(kind for kind in self.first if kind.startswith(prefix))

    @property
    def evident_units(self) -> list[str]:
        """The kinds of value that differ in their unit. A bare amount may stand among those with a currency sign."""
        kinds = self._kinds_starting("unit ")
        only_currencies = all(unicodedata.category(sign) == "Sc" for kind in kinds for sign in kind[len("unit ") :])
        return [kind for kind in kinds if kind != "unit " or not only_currencies]

    def advice(self, value: str | bytes) -> str:
        """What to do about a value that is not a number. One with digits holds data, which --null would drop."""
        text = value if isinstance(value, str) else value.decode(errors="replace")
        if "time" in self.first and "number" not in self.first and re.search(r"[1-9]", text):
            return "correct it, or write it as 2024-12-31"
        has_number = re.search(r"[^\D0]|^\D*0\D*$", text) is not None  # unlike the null date 0000-00-00
        if not has_number or re.fullmatch(r"#DIV/0!|Err:\d+", text):
            as_zero = f"; if it means 0, pass --zero={excerpt(text)}" if re.search(r"(?i)^\W+$|nil|zero", text) else ""
            return f"if it means a missing value, pass --null={excerpt(text)}{as_zero}"
        unit = numbers.unknown_units(pa.array([text]))[0].as_py()
        if (
            unit
            and self._kinds_starting("unknown unit ") == [f"unknown unit {unit}"]
            and not self._kinds_starting("unit ")
        ):
            return f"to read the numbers without their unit, pass --unit={excerpt(unit)}"
        return "write the column as plain numbers, all in one unit"

    def _add_others(self, others: Array, lines: Array, values: pa.Array) -> None:
        if "text" in self.first or not others.any():
            return
        lines, values = lines[others], values.filter(pa.array(others))
        read = times.read(values)
        day_first, month_first = read.valid["dmy"], read.valid["mdy"]
        # With a year of two digits, it is as likely to be a version or a code.
        real = (day_first | month_first) & (~read.short | (self.order is not None))
        differs = day_first & month_first & (read.micros["dmy"] != read.micros["mdy"])
        for kind, flags in {
            "text": ~real,
            "short": read.short & (day_first | month_first),
            "time": real,
            "only dmy": real & ~month_first,
            "only mdy": real & ~day_first,
            "either order": real & differs & ~read.dotted,
            "clock": real & read.timed,
            "zoned": real & read.zoned,
            "local": real & ~read.zoned,
        }.items():
            self._note(kind, flags, lines, values)

    def decide_type(self, hint: str | None = None) -> pa.DataType:
        """The column's type, or an error that says what is in doubt. `hint` is the decimal mark of other columns."""
        first = self.first
        if "undecoded" in first:
            raise self._error(
                "undecoded",
                "is not UTF-8, and the file does not name its code page: pass --encoding, such as --encoding cp1252 "
                "for Western European Windows",
            )
        if not self.present:
            return pa.null()
        mixed = "number" in first and "time" in first
        if self.forced == "string" or (self.is_text and ("text" in first or mixed)):
            return pa.string()
        if "text" in first:
            if first["text"] == first.get("short"):
                raise self._error("text", "has a year of two digits: pass --date-order dmy or --date-order mdy")
            what = "a number" if "number" in first else "a date" if "time" in first else "a number or a date"
            advice = self.advice(first["text"].value)
            as_text = "" if "number" in first else f"; to sketch text, pass --type {self.name}=string"
            raise self._error("text", f"is not {what}: {advice}{as_text}")
        if "time" in first:
            if mixed or self.forced:
                raise self._error("time", f"is a date, {self._counterexample('number') if mixed else 'not a double'}")
            return self._time_type()
        return pa.int64() if self.is_text else self._number_type(hint)

    @property
    def evident_mark(self) -> str | None:
        marks = [mark for mark in ".," if f"only {mark}" in self.first]
        return marks[0] if len(marks) == 1 and "text" not in self.first else None

    def _number_type(self, hint: str | None) -> pa.DataType:
        first = self.first
        units = self.evident_units
        if len(units) > 1:
            raise self._error(units[1], f"has one unit, {self._counterexample(units[0])}")
        if self.is_json:
            self.mark = "."
        elif self.mark is not None:
            if (other := "only ," if self.mark == "." else "only .") in first:
                raise self._error(other, f"is not a number with --decimal {_MARK_NAMES[self.mark]}")
        elif "only ." in first and "only ," in first:
            raise self._error(
                "only ,", f"has a decimal comma, {self._counterexample('only .')}: write them all one way"
            )
        else:
            self.mark = self.evident_mark or hint or self._assumed_mark()
        fraction, past_63 = f"fraction {self.mark}", f"past 63 {self.mark}"
        if self.forced:
            return pa.float64()
        if past_63 in first:
            raise self._error(past_63, f"does not fit in 64 bits: to round it, pass --type {self.name}=double")
        if fraction in first:
            self.refuse_rounding(self._counterexample(fraction))
        return pa.float64() if fraction in first else pa.int64()

    def refuse_rounding(self, reason: str) -> None:
        if (kind := f"past 53 {self.mark}") in self.first and not self.forced:
            raise self._error(kind, f"needs integers to be exact, {reason}: to round, pass --type {self.name}=double")

    def _assumed_mark(self) -> str:
        for kind in ("either ,", *([] if self.point_is_usual else ["either ."])):
            if kind in self.first:
                grouping, decimal = ("point", "comma") if kind == "either ," else ("comma", "point")
                raise self._error(
                    kind,
                    f"is ambiguous: pass --decimal {decimal} if its {decimal} starts a fraction, "
                    f"or --decimal {grouping} if it separates thousands",
                )
        return "."

    def _time_type(self) -> pa.DataType:
        first, orders = self.first, [order for order in ("dmy", "mdy") if f"only {order}" in self.first]
        if self.order is not None:
            if wrong := [order for order in orders if order != self.order]:
                raise self._error(f"only {wrong[0]}", f"is not a date with --date-order {self.order}")
        elif len(orders) > 1:
            raise self._error(
                "only mdy", f"starts with the month, {self._counterexample('only dmy')}: write them all one way"
            )
        elif not orders and "either order" in first:
            advice = "pass --date-order dmy if the day comes first, or --date-order mdy if the month does"
            raise self._error("either order", f"is ambiguous: {advice}")
        self.order = self.order or (orders[0] if orders else "dmy")
        if "zoned" in first and "local" in first:
            raise self._error("local", f"has no time zone, {self._counterexample('zoned')}: write them all one way")
        return INSTANT if "zoned" in first else LOCAL_TIMESTAMP if "clock" in first else pa.date32()

    def convert(self, added: pa.Array, kind: pa.DataType) -> pa.Array:
        """What `add` returned, in the type that the decided surveys of all files share."""
        if pa.types.is_floating(added.type):
            return added.cast(kind)
        return self._converted(added.dictionary, kind).take(added.indices)

    def _converted(self, text: pa.Array, kind: pa.DataType) -> pa.Array:
        if kind == pa.string() or text.null_count == len(text):
            return text if kind == pa.string() else pa.nulls(len(text), kind)
        if pa.types.is_temporal(kind):
            return times.convert(text, self.order or "dmy", kind)
        return numbers.without_grouping(numbers.tidied(text, self.units), self.mark or ".").cast(kind)

    def _counterexample(self, kind: str) -> str:
        return f"but line {self.first[kind].line} has {excerpt(self.first[kind].value)}"

    def _error(self, kind: str, fault: str) -> SketchError:
        line, value = self.first[kind]
        return SketchError(f"{self.where}, line {line}, column {self.name!r}: {excerpt(value)} {fault}")
