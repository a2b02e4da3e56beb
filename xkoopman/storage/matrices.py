"""The state-space model of a saved fit, so that its results do not depend on later estimators.

The keys are spelt out here, so that renaming a field elsewhere cannot change the format.
"""

from xkoopman.arrays import Array
from xkoopman.estimation.memory import Memory
from xkoopman.fitting.fit import Parts, Statistics
from xkoopman.statespace.seasonal import SeasonalCycle
from xkoopman.statespace.system import StateSpace, WindowFilter
from xkoopman.storage.archive import Entry, Reader, Writer

_SYSTEM = (
    "A C K Sigma P P_start R B D input_mean lasting_inputs mean drift eigenvalues eigenvectors held"
)
_FILTER = "taps offset"
_CYCLE = "operators mean_operator outputs mean_output refinement harmonic_precision"
_CYCLE_NUMBERS = "lag half_window phase_step step anchor damping"
_STATISTICS = "mean covariance whole amplitude_means amplitude_covariance mode_covariances"
_MEMORY = "steps noise variance"


def write(writer: Writer, parts: Parts) -> Entry:
    _put(writer, "statistics", parts.statistics, _STATISTICS)
    _put(writer, "statistics_memory", parts.statistics.memory, _MEMORY)
    systems = {"system": parts.system, "smoother": parts.for_smoothing}
    return {scope: each and _write_system(writer, scope, each) for scope, each in systems.items()}


def read(reader: Reader, entry: Entry) -> Parts:
    memory = Memory(**_taken(reader, "statistics_memory", _MEMORY))
    statistics = Statistics(**_taken(reader, "statistics", _STATISTICS), memory=memory)
    smoother = _read_system(reader, "smoother", entry["smoother"]) if entry["smoother"] else None
    return Parts(_read_system(reader, "system", entry["system"]), smoother, statistics)


def _write_system(writer: Writer, scope: str, system: StateSpace) -> Entry:
    _put(writer, scope, system, _SYSTEM)
    _put(writer, scope, system.window_filter, _FILTER)
    entry: Entry = {"is_real": system.is_real}
    if system.cycle:
        _put(writer, f"{scope}_cycle", system.cycle, _CYCLE)
        entry["cycle"] = {name: getattr(system.cycle, name) for name in _CYCLE_NUMBERS.split()}
        entry["annual"] = _write_system(writer, f"{scope}_annual", system.annual)
    return entry


def _read_system(reader: Reader, scope: str, entry: Entry) -> StateSpace:
    fields: Entry = _taken(reader, scope, _SYSTEM)
    fields |= {name: fields[name].astype(bool) for name in ("lasting_inputs", "held")}
    if "cycle" in entry:
        fields["cycle"] = SeasonalCycle(**_taken(reader, f"{scope}_cycle", _CYCLE) | entry["cycle"])
        fields["annual_mean"] = _read_system(reader, f"{scope}_annual", entry["annual"])
    window_filter = WindowFilter(**_taken(reader, scope, _FILTER))
    return StateSpace(**fields, window_filter=window_filter, is_real=entry["is_real"])


def _put(writer: Writer, scope: str, source: object, names: str) -> None:
    """Put each array on dimensions that are named for their sizes, as it has no labels."""
    for name in names.split():
        values = getattr(source, name)
        dims = [f"system_axis{at}_of_{size}" for at, size in enumerate(values.shape)]
        writer.put(f"{scope}_{name}", dims, values, {})


def _taken(reader: Reader, scope: str, names: str) -> dict[str, Array]:
    return {name: reader[f"{scope}_{name}"] for name in names.split()}
