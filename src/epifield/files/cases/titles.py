"""Names for regions that a scenario knows by their codes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError, quietly
from ..tabular.tables import column_name, read_table


def region_titles(spec: Mapping[str, Any], folder: Path, regions: Sequence[str]) -> list[str]:
    """Such as "Milano (015)", if a column of the case table has one word for each code. Else the codes."""
    if "region" not in spec or not all(any(map(str.isdigit, region)) for region in regions):
        return list(regions)
    try:
        with quietly():
            table = read_table(spec, folder, [], regions)
            index = table.regions(column_name(spec, "region"), regions).index
    except InputError:
        return list(regions)
    table, index = table.where(index >= 0), index[index >= 0].tolist()
    best: dict[int, str] = {}
    for column in range(len(table.sheet.header)):
        pairs = set(zip(index, table.texts(column), strict=True))
        names = dict(pairs)
        is_one_to_one = len(pairs) == len(names) == len(set(names.values()))
        are_words = all(name and not any(map(str.isdigit, name)) for name in names.values())
        # Of a name and its abbreviation, the longer.
        if is_one_to_one and are_words and len("".join(names.values())) > len("".join(best.values())):
            best = names
    return [f"{best[row]} ({code})" if row in best else code for row, code in enumerate(regions)]
