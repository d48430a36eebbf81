"""What the parsers of SQL text share."""

from __future__ import annotations

import re
from collections.abc import Container

from sparksketch.errors import SketchError


class TokenReader:
    def __init__(self, text: str, token: re.Pattern[str], hint: str) -> None:
        """Each group of `token` is a kind of token. `hint` tells what the text can be, after a mistake."""
        self._text, self._token, self._hint = text.strip(), token, hint
        self._at = 0

    def _unexpected(self) -> SketchError:
        rest = self._text[self._at :].strip()
        problem = f"unexpected {rest[:30]!r}" if rest else "it ends too early"
        return SketchError(f"{problem}; {self._hint}")

    def _take(self, *kinds: str, one_of: Container[str] | None = None) -> str | None:
        """Take the next token if it is of one of the kinds, and in upper case is one of `one_of`."""
        token = self._token.match(self._text, self._at)
        if token is None or token.lastgroup not in kinds:
            return None
        value = token[token.lastgroup]
        if one_of is not None and value.upper() not in one_of:
            return None
        self._at = token.end()
        return value
