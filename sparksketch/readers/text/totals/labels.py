"""The words that spreadsheets and people put on a row of totals. A word is a hint; the arithmetic needs none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers.text.chunks import bytes_of, matching

NONE, STATISTIC, AVERAGE, TOTAL, SUBTOTAL = range(5)
_WORDS = {
    SUBTOTAL: (  # and grand totals: nothing else is called so
        "sub[- ]?total[es]?|grand[- ]?totals?|zwischensumme|teilergebnis|gesamtergebnis|gesamtsumme|endsumme|"
        "sous[- ]total|total général|total general|total geral|totale complessivo|subtotaal|eindtotaal|delsumma|"
        "välisumma|mezisoučet|ara toplam|genel toplam|общий итог|小計|小计|総計|總計|总计|소계|총합계"
    ),
    TOTAL: (
        "totals?|all|overall|∑|totaux|totale|totali|totales|totalt|totaal|sum|summe|somme|somma|summa|suma|soma|gesamt|insgesamt|"
        "ergebnis|i alt|yhteensä|kokku|razem|ogółem|celkem|součet|spolu|összesen|ukupno|skupaj|toplam|jumlah|"
        "tổng|tổng cộng|σύνολο|итого|итог|всего|сумма|разом|всього|общо|合計|合计|計|합계|총계|รวม|कुल|"
        'المجموع|الإجمالي|סה"?"כ'
    ),
    AVERAGE: (
        "average|avg|mean|median|ø|mittelwert|durchschnitt|moyenne|promedio|media|média|gemiddelde|medel|medelvärde|"
        "gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr|átlag|ortalama|rata-rata|среднее|平均|平均值|평균"
    ),
    STATISTIC: "min|max|minimum|maximum|count|anzahl|std|stdev|stddev|variance",
}
_ANY_WORD = "|".join(_WORDS.values())


class Labels(NamedTuple):
    kinds: Array
    words: Array  # in lower case
    alone: Array  # whether the word is all that the row's first cell of text holds


def has_label(rows: pa.Array, mark: str) -> Array:
    """Whether a cell starts or ends with one of the words. `mark` is the delimiter, as a pattern."""
    data = bytes_of(rows)
    is_letter = data >= ord("A")
    if not (is_letter[1:] & is_letter[:-1]).any():  # every word has two such bytes in a row
        return np.zeros(len(rows), bool)
    edge = r'[ ":.*()=-]*'
    starts_cell = rf"(?:^|{mark}){edge}(?:{_ANY_WORD})[ \":.*()={mark}\n]"
    ends_cell = rf"[ (](?:{_ANY_WORD}){edge}[{mark}\n]"
    return matching(rows.view(pa.string()), f"(?i){starts_cell}|{ends_cell}")


def read(labelled_rows: pa.Array, mark: str) -> Labels:
    rows = labelled_rows.view(pa.string())  # the patterns pass over bytes that are not UTF-8
    found = pc.extract_regex(rows, rf'(?i)(?:^|[ ":.*()={mark}-])(?P<word>{_ANY_WORD})[ ":.*()={mark}\n-]')
    words = pc.utf8_lower(found.flatten()[0].fill_null(""))
    kinds = np.select([matching(words, f"(?i)^(?:{pattern})$") for pattern in _WORDS.values()], list(_WORDS), NONE)
    alone = matching(
        rows, rf'(?i)^(?:[\d. "{mark}-]*{mark})?[ "*=-]*(?:{_ANY_WORD})(?: *\([^(){mark}]*\))?[ ":.*=-]*[{mark}\n]'
    )
    return Labels(kinds, words.to_numpy(zero_copy_only=False), alone)
