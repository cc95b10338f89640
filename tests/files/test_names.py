"""Names in tables find their regions, and never another's."""

import pytest

from epifield.errors import InputError
from epifield.files.tabular.names import match, read_aliases

MAP = ["Guéckédou", "Port Loko", "N'Zérékoré", "Łódź", "Yomou", "Western Area Urban", "Ward 12", "किला"]


def places(names, known=MAP, aliases=None):
    return match(names, known, aliases).index.tolist()


def test_accents_spaces_and_punctuation_are_overlooked():
    assert places(["Gueckedou", "PortLoko", "Port.Loko", "NZEREKORE", "Lodz", "ward12"]) == [0, 1, 1, 2, 3, 6]


def test_other_letters_vowel_signs_and_numbers_are_not():
    assert places(["Yamou", "Ward 1-2", "कल", "", "-"]) == [-1] * 5
    assert places(["1.10", "-11"], ["1.1", "110", "11"]) == [-1, -1]


def test_regions_that_look_alike_need_their_own_spelling():
    assert places(["Pará", "PARÀ", "Para"], ["Pará", "Parà"]) == [0, 1, -1]
    assert places(["01", "1"], ["1", "01"]) == [1, 0]
    with pytest.raises(InputError, match="could be"):
        places(["001"], ["1", "01"])


def test_aliases_come_first():
    assert places(["YAMOU", "Yomou", "Łódź"], aliases={"Yamou": "yomou", "Łódź": "PortLoko"}) == [4, 4, 1]
    assert places(["Para", "Pará"], ["Pará", "Other"], {"Para": "Other"}) == [1, 0]
    with pytest.raises(InputError, match="Did you mean 'Yomou'"):
        places(["Yamou"], aliases={"Yamou": "Yomu"})
    with pytest.raises(InputError, match="table of names"):
        read_aliases({"St": {"Louis": "Yomou"}})


def test_strays_come_with_the_nearest_name_and_the_remedy():
    said = match(["Yamou", "WesternUrban", "Total", "Lodz"], MAP).strays()
    assert "'WesternUrban' (did you mean 'Western Area Urban'?), 'Total'." in said
    assert 'aliases = { "Yamou" = "Yomou" }' in said
