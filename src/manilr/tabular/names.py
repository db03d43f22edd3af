"""What the name of a column suggests. The values have the last word, in `codes` and `times`."""

import re
from collections.abc import Sequence
from enum import Enum, auto


def vocabulary(words: str) -> frozenset[str]:
    return frozenset(words.split())


_IDS = vocabulary("id uid uuid guid key isbn issn sku userid itemid movieid rowid geoid objectid")
_LONG_CODES = vocabulary(
    "zip zipcode postcode postalcode postal plz cep pincode zcta fips phone telephone tel telefon "
    "telefono teléfono téléphone mobile fax ssn ean upc gtin barcode iban pmid npi cik naics"
)
_NUMBERS = vocabulary("no nr num number nbr nummer numero número #")
_ROW_NUMBERS = _NUMBERS | vocabulary("index idx row rownames obs seq record")
# Things that are numbered in order to tell them apart
_ENTITIES = vocabulary(
    "account acct animal applicant article badge batch card case claim client contract cust "
    "customer document emp employee flight house household invoice item licence license loan lot "
    "member model order part participant patient person plate plot policy product receipt record "
    "ref reference registration respondent roll room run sample serial site station store student "
    "subject ticket tracking transaction trial user well"
)
# Those whose bare name is not also that of an amount, as "loan" and "claim" are
_ACTORS = vocabulary(
    "account client customer employee invoice participant patient respondent sample serial site "
    "station store student subject"
)
_GROUPS = vocabulary("country county region species")
_HEADINGS = _GROUPS | vocabulary("area city code company date gene geo label state")
_OF_QUANTITY = vocabulary("of per avg mean total count has is")
_GLUED = re.compile(r"([a-z]+?)(id|no|nr|num|number|nummer|code)")


class Hint(Enum):
    """What a name says of a column of whole numbers."""

    NOTHING = auto()
    ID = auto()  # sample_id, customer_no
    LONG_CODE = auto()  # phone or zip, which could also head a flag
    ACTOR = auto()  # patient, which could too
    CODE = auto()  # region_code
    ROW_NUMBER = auto()  # "No" or "index", unless that is a gas or a price index
    NUMBER = auto()  # "docket number", but also "atomic number"


def words_of(name: str) -> list[str]:
    """Split a column name such as "userId" or "Book-Rating" into lower-case words."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def hint_of(name: str) -> Hint:
    """Go by the last word, which is the noun: "phone calls" are calls."""
    words = [re.sub(r"(?<=\D)\d+$", "", w) if w[:2] != "no" else w for w in words_of(name)]
    if not words or words == ["unnamed", "0"]:  # the latter is pandas' index, read back
        return Hint.ID if words else Hint.NOTHING
    glued = _GLUED.fullmatch(words[-1])
    if glued and words[-1] not in _IDS and glued[1] in _ENTITIES | _LONG_CODES | _HEADINGS:
        words[-1:] = glued.groups()
    *before, noun = words
    if noun in _IDS or words[0] in ("id", "uuid") or words in (["user"], ["item"], ["name"]):
        return Hint.ID
    if _OF_QUANTITY.intersection(before):
        return Hint.NOTHING
    numbered = noun in _NUMBERS or noun == "code"
    if noun in _LONG_CODES or (numbered and _LONG_CODES.intersection(before)):
        return Hint.LONG_CODE
    if noun == "code" or words[0] in ("code", "cod", "codigo", "código"):
        return Hint.LONG_CODE if words[1:] == ["postal"] else Hint.CODE
    if not before:
        if noun in _ROW_NUMBERS:
            return Hint.ROW_NUMBER
        if noun in _GROUPS:
            return Hint.CODE
        return Hint.ACTOR if noun in _ACTORS else Hint.NOTHING
    if not numbered or is_formula(name):
        return Hint.NOTHING
    return Hint.ID if before[-1] in _ENTITIES | {"row", "id", "s", "sl", "sr"} else Hint.NUMBER


def is_formula(name: str) -> bool:
    """Whether the name ends in nitric oxide, and is not merely all in capitals."""
    return name.strip() == "NO" or (name.endswith("NO") and not name.isupper())


def nitric_oxide(names: Sequence[str]) -> list[int]:
    """The columns called "NO" or "no" in a table that has the other oxides too."""
    plain = [name.strip().lower() for name in names]
    oxides = {"no2", "nox"}.intersection(plain)
    return [at for at, name in enumerate(plain) if oxides and name == "no" and names[at] != "No"]


def is_heading(name: str) -> bool:
    """Whether this is what people call a column of labels, and so no label itself."""
    plain = " ".join(word for word in words_of(name) if word != "name")
    return hint_of(name) is not Hint.NOTHING or plain in _HEADINGS | _ENTITIES
