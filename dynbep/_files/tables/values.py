"""The value of a key: a number, a list, or an array in a file."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from ..array_files import CONTAINERS, read_array
from ..layout import OPTIONS, Layout, TwoReadings
from ..numerals import to_number
from ..suggestions import did_you_mean
from .keys import Located, Undecided, WrongSize, check_keys, sentence
from .sizes import MATRICES

_WITH_PLACE = re.compile(rf"(.*(?:{'|'.join(map(re.escape, CONTAINERS))})):(.*)", re.IGNORECASE)


class Values(NamedTuple):
    """Paths start at `folder`. `layouts` has, by key, the readings that are being tried."""

    folder: Path
    layouts: dict[str, Layout]

    def read(self, name: str, value: object, key: str) -> object:
        if name in ("title", "check", "isotropic"):
            if not isinstance(value, str if name == "title" else bool):
                raise Located(f"`{key}` must be {'text in quotes' if name == 'title' else 'true or false'}.")
            return value
        if isinstance(value, dict):
            check_keys(value, ["file", "variable", "sheet", "range", *OPTIONS], ["file"], key)
            place = "!".join(str(value[part]) for part in ("variable", "sheet", "range") if part in value)
            layout = {option: value[option] for option in OPTIONS if option in value}
            for option, given in layout.items():
                if repr(given) not in map(repr, OPTIONS[option]):  # 1 is not true
                    raise Located(
                        f"`{key}.{option}` must be {' or '.join(map(json.dumps, OPTIONS[option]))}."
                    )
            return self._from_file(name, key, str(value["file"]), place or None, layout)
        if isinstance(value, str) and to_number(value) is None:
            named = _WITH_PLACE.fullmatch(value)
            file, variable = named.groups() if named else (value, None)
            return self._from_file(name, key, file, variable, {})
        numbers = _inline(value, key)
        return numbers if name in (*MATRICES, "groups") else _as_vector(numbers)

    def _from_file(self, name: str, key: str, file: str, variable: str | None, layout: Layout) -> object:
        path = self.folder / file.strip().replace("\\", "/")
        try:
            if not path.exists():
                names = [each.name for each in path.parent.iterdir()][:1000] if path.parent.is_dir() else []
                hint = did_you_mean(path.name, names) or "Paths start at the problem file."
                raise ValueError(f"there is no such file. {hint}")
            layout = {**layout, **self.layouts.get(key, {})}
            return read_array(path, name not in MATRICES, variable, name, layout)
        except TwoReadings as doubt:
            raise Undecided(f"`{key}` names {path}, but {sentence(doubt)}", key, doubt) from None
        except (ValueError, OSError) as error:
            # A reading under which the file holds no table of the needed shape is not the one that was meant.
            kind = WrongSize if key in self.layouts else Located
            raise kind(f"`{key}` names {path}, but {sentence(error)}") from None


def _inline(value: object, key: str) -> object:
    if isinstance(value, list):
        return [
            entry if type(entry) is float else _inline(entry, f"{key}[{k}]") for k, entry in enumerate(value)
        ]
    number = to_number(value) if isinstance(value, str) and "," not in value else value
    if type(number) not in (int, float) or (type(number) is int and abs(number) > 1e308):
        raise Located(f"`{key}` is {value!r:.40}, which is not a number.")
    return number


def _as_vector(numbers: object) -> object:
    """A vector may be written as a table of one row or one column. Anything else is left as it is."""
    if not isinstance(numbers, list) or not all(isinstance(row, list) for row in numbers):
        return numbers
    is_line = len(numbers) == 1 or all(len(row) == 1 for row in numbers)
    return [entry for row in numbers for entry in row] if is_line else numbers
