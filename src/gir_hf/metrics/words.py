"""Count the word errors between two transcripts, in any script, however they write their numbers."""

import math
import unicodedata
from contextlib import suppress
from functools import cache

import regex
from rapidfuzz.distance import Levenshtein
from unicode_rbnf import RbnfEngine
from unicode_rbnf.engine import RbnfError

REMARK = regex.compile(r"\[[^]]*\]|<[^>]*>|\([^)]*\)")  # such as [laughs]
# Joiners and soft hyphens, and the vowel points that Arabic and Hebrew mostly leave unwritten.
OPTIONAL = regex.compile(r"[\p{Cf}\u0640]|(?=\p{Mn})[\u0590-\u06ff]")
UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
WORD = regex.compile(rf"(?=[{UNSPACED}])[\p{{L}}\p{{N}}]\p{{M}}*|(?:(?![{UNSPACED}])[\p{{L}}\p{{N}}]\p{{M}}*)+")
NUMBER = regex.compile(r"(?<!\d)(\d{1,3}(?:,\d{3}){1,4}|\d{1,15})(?!\d)((?:st|nd|rd|th)\b)?")


def words(text: str) -> list[str]:
    """In lower case and without punctuation. In a script without spaces, each letter with its marks is a word."""
    return WORD.findall(OPTIONAL.sub("", unicodedata.normalize("NFKC", text).casefold()))


@cache
def _speller(language: str) -> RbnfEngine:
    return RbnfEngine.for_language(language)


def _spellings(number: int, language: str) -> list[str]:
    """The ways to say it, the usual one first: by gender and case, as an ordinal, as a year."""
    with suppress(ValueError, RbnfError):  # Unicode has no rules for this language
        speller = _speller(language)
        styles = [name for name, rules in speller.rulesets.items() if not rules.is_private]
        others = speller.format_number(number, ruleset_names=styles).text_by_ruleset.values()
        return [speller.format_number(number).text, *others]
    return [str(number)]


def _spelled_out(text: str, other: str, language: str) -> list[str]:
    """The words of `text`, with each number said as `other` says it, or else in the usual way."""
    others = f" {' '.join(words(other))} "

    def spell(digits: regex.Match[str]) -> str:
        ways = [f" {' '.join(words(way))} " for way in _spellings(int(digits[1].replace(",", "")), language)]
        return max((way for way in ways if way in others), key=len, default=ways[0])

    return words(NUMBER.sub(spell, text))


def error_rate(heard: str, said: str, language: str) -> float:
    """The fewest words to insert, delete or replace, for each word that was said. NaN if none was."""
    heard, said = REMARK.sub(" ", heard), REMARK.sub(" ", said)
    said_words = _spelled_out(said, heard, language)
    heard_words = _spelled_out(heard, " ".join(said_words), language)
    return Levenshtein.distance(heard_words, said_words) / len(said_words) if said_words else math.nan
