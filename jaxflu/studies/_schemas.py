"""The schema of each table of a config."""

from collections.abc import Iterator

import pydantic

from ._analyse_section import AnalyseSection
from ._config import schemas_in, types_in
from ._data_section import DataSection
from ._ensemble_section import EnsembleSection
from ._fit_sections import FitSection, ObservationSection
from ._optimise_sections import OptimiseSection
from ._sections import ModelSection, SolverSection, TimeSection, TopLevel
from ._sensitivity import SensitivitySection
from ._structure import SeveritySection, StratifySection, VaccinationSection

SCHEMAS: dict[str, type[pydantic.BaseModel]] = {
    "": TopLevel,
    "model": ModelSection,
    "time": TimeSection,
    "solver": SolverSection,
    "stratify.NAME": StratifySection,
    "vaccination": VaccinationSection,
    "severity": SeveritySection,
    "data": DataSection,
    "observation": ObservationSection,
    "fit": FitSection,
    "analyse": AnalyseSection,
    "sensitivity": SensitivitySection,
    "ensemble": EnsembleSection,
    "optimise": OptimiseSection,
}


def tables_within(
    schema: type[pydantic.BaseModel], name: str
) -> Iterator[tuple[str, type[pydantic.BaseModel]]]:
    """The table `name` and each table inside it, by dotted name. NAME is one that a user gives."""
    yield name, schema
    for key, field in schema.model_fields.items():
        named = ".NAME" if dict in types_in(field.annotation) else ""
        for inner in schemas_in(field.annotation):
            yield from tables_within(inner, f"{name}.{key}{named}")
