"""The words in headings and labels."""

from __future__ import annotations

import re
import unicodedata

# A heading that has to do with dates: "Date of report", "Meldedatum".
DATE_HEADING = re.compile(r"date|datum|^data$|fecha|jour|^day$|^dia$|^tag$|week|month|^time", re.IGNORECASE)
# The start of a label for a sum of rows: "Grand total", "Insgesamt".
TOTAL_LABEL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble)\b", re.IGNORECASE)

# Where a word ends in "confirmedCases", "MMWRWeek" or "confirmed_cases".
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|[\W_]+")

_UNIT_WORDS = {
    "year": "year|yr|jahr|année|annee|año|anio|ano|anno|jaar",
    "month": "month|monat|mois|mes|mês|mese|maand",
    "week": "week|wk|kw|woche|semaine|semana|settimana",
    "day": "day|date|tag|jour|día|dia|giorno|dag",
}
_UNIT_PREFIXES = "mmwr|iso|cdc|epi[a-z]*|calendar|kalender|melde|report(?:ing)?|year|jahr"
# By unit of time, a word for it, which may be joined to others: "week", "epiweek", "weeknum".
_UNIT_WORD = {
    unit: re.compile(rf"\b(?:{_UNIT_PREFIXES})?(?:{words})s?(?:num|nummer|no)?\b")
    for unit, words in _UNIT_WORDS.items()
}
# What makes a heading that of a quantity, though it has a unit of time: "cases this week", "7 day mean".
_QUANTITY_WORD = re.compile(
    r"\d|\b(per|this|last|past|prev\w*|since|in|new|total|count|rate|cases|deaths|weeks|months|days)\b"
)


def folded(text: object) -> str:
    """Text for comparison, without its differences of case, spacing, apostrophes and Unicode form."""
    lower = unicodedata.normalize("NFC", str(text)).casefold()
    return " ".join(lower.replace("’", "'").split())


def spaced_words(heading: str) -> str:
    """A heading in lower case, with its words apart: `ConfirmedCases` and `confirmed_cases` alike."""
    return _WORD_BREAK.sub(" ", heading).lower().strip()


def mentions_unit(heading: str, unit: str) -> bool:
    """Whether a heading has a word for `unit`, which is "year", "month", "week" or "day"."""
    pattern = _UNIT_WORD[unit]
    # Capitals do not always begin a word: splitting at them would lose the week of "MMWRweek".
    return bool(pattern.search(spaced_words(heading)) or pattern.search(spaced_words(heading.lower())))


def heads_unit_numbers(heading: str, unit: str) -> bool:
    """Whether small numbers under a heading are its weeks or months, say, and not what was counted in them."""
    return mentions_unit(heading, unit) and not _QUANTITY_WORD.search(spaced_words(heading))
