"""A study file, checked and expanded into its points."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from wpcn_jax.io import files, units
from wpcn_jax.studies.definition import ranges
from wpcn_jax.studies.definition.chart import Chart
from wpcn_jax.studies.definition.conflicts import refuse_conflicts
from wpcn_jax.studies.definition.data_files import DataFiles
from wpcn_jax.studies.definition.expansion import expand, fixed_and_grid
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.tables import known_tables
from wpcn_jax.studies.definition.user_tables import UserValue, user_values
from wpcn_jax.user_code.loading import Code, load

_MOST_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked study file: every combination of a grid of settings, ready for `sweep`.

    Make one with `read` or `from_dict`. The manual's page on sweeps lists the keys.

    Attributes:
        source: The tables that it was made from.
        points: The combinations, in the grid's order and without repeats. Each has the study's
            keys as attributes, in SI units.
        chart: What its figure shows, from `[plot]`.
        data_files: The reader of the files that it names.
        user_values: The user's own code that it names.

    Example:
        >>> import wpcn_jax as wpcn
        >>> tables = {"epochs": 1000, "channel": {"path_loss_db": 60}, "network": {"noise": 1e-12}}
        >>> study = wpcn.Study.from_dict(tables | {"grid": {"p_avg": ["500 mW", "30 dBm"]}})
        >>> [point.p_avg for point in study.points]
        [0.5, 1.0]
    """

    source: Mapping[str, Any]
    points: tuple[Point, ...] = dataclasses.field(repr=False)
    chart: Chart = dataclasses.field(default_factory=Chart, repr=False)
    data_files: DataFiles = dataclasses.field(
        default_factory=lambda: DataFiles(Path()), repr=False, compare=False
    )
    user_values: tuple[UserValue, ...] = dataclasses.field(default=(), repr=False)

    @classmethod
    def read(cls, path: files.PathLike) -> Self:
        """Read a study file. Any `code` that it names is run.

        Args:
            path: A TOML file. The paths in it start at its folder.

        Returns:
            The checked study.
        """
        file = files.existing_file(path)
        with files.naming(path):
            if file.stat().st_size > _MOST_BYTES:
                raise ValueError(f"it is past the limit of {_MOST_BYTES >> 20} MiB. Is it a study?")
            try:
                tables = tomllib.loads(files.decode(file.read_bytes()).replace("\xa0", " "))
            except tomllib.TOMLDecodeError as error:
                raise ValueError(
                    f"it is not valid TOML: {error}. Numbers take a decimal point, and a value "
                    'with a unit takes straight quotes, as in "10 uW". Paths take forward slashes.'
                ) from None
            return cls._of(tables, file.absolute().parent)

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> Self:
        """Make a study from a dictionary.

        Args:
            tables: The layout of a study file. Arrays and ranges count as lists, and paths start
                at the working directory.

        Returns:
            The checked study.
        """
        return cls._of(tables, Path.cwd())

    @classmethod
    def _of(cls, tables: Mapping[str, Any], folder: Path) -> Self:
        """The study of these tables. Paths of data and of code start at `folder`."""
        source, data_files = known_tables(tables), DataFiles(folder)
        loaded: dict[Path, Any] = {}
        users = user_values(source, lambda kind, name, reference: load(reference, folder, loaded))
        points = expand(source, users, data_files, refuse_conflicts)
        fixed, grid = fixed_and_grid(source)
        given = {key: [value] for key, value in fixed.items() if value is not None} | grid
        typed = {key: ranges.typed_unit(given[key]) for key in units.PARSERS if key in given}
        chart = Chart.of(source["plot"], points, grid, users, typed)
        return cls(source, points, chart, data_files, tuple(users))


def stored_points(manifest: Mapping[str, Any]) -> tuple[Point, ...]:
    """The points of a result folder's study. No file is read, and no code is run."""
    records = manifest.get("code", [])
    codes = {(r["table"], r["name"]): Code(None, r["entry"], r["sha256"]) for r in records}
    source = known_tables(manifest["study"])
    users = user_values(source, lambda kind, name, _: codes[kind, name])
    return expand(source, users, DataFiles.recorded(manifest.get("files", [])), lambda _: None)
