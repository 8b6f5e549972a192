"""Configs as people type them: TOML files and flags, with units."""

import contextlib
import dataclasses
import itertools
import json
import logging
import math
import os
import re
import tomllib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from ..config import KEYS, SystemConfig
from ..model.combiner import check_combiner
from ..util import checks, limits
from .arrays import open_setting
from .calibration_file import Calibration, is_calibration, read_calibration
from .stored import StoredArray, ambiguous
from .text_files import decode

log = logging.getLogger("nfbpd")

_DEFAULT_ROWS = SystemConfig.num_slots * SystemConfig.num_rf_chains
_TYPED = (*KEYS, "combiner")

# Powers of ten, by the ending of the key. Case is ignored: nobody means millihertz here.
_UNITS = {
    "hz": {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9, "thz": 12},
    "m": {"m": 0, "cm": -2, "mm": -3, "um": -6},
    "s": {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12},
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*([a-z]*)")
_ARRAYS = {name: each.array_names for name, each in KEYS.items() if each.array_names}
_ARRAYS["combiner"] = "combiner", "a", "w"


def load_config(path: str | os.PathLike[str], **overrides: Any) -> SystemConfig:
    """Read a TOML file whose keys are `SystemConfig`'s. Keyword arguments win over it."""
    return build_config(path, overrides, {})


def build_config(
    path: str | os.PathLike[str] | None, overrides: dict[str, Any], fallbacks: dict[str, Any]
) -> SystemConfig:
    """`overrides` win over the file, and the file over `fallbacks`."""
    values, sources = _read(Path(path)) if path else ({}, {})
    for key, value in overrides.items():
        values[checks.choice("key", key, _TYPED)] = parse_value(key, value, Path())
        sources.pop(key, None)
    if isinstance(values.get("calibration"), Calibration):  # a key of its own wins over the file's
        values = values.pop("calibration")._asdict() | values
    try:
        return _only_reading(values, lambda chosen: _built(chosen, fallbacks))
    except ValueError as error:
        blamed = [sources[word] for word in re.findall(r"\w+", str(error)) if word in sources]
        raise ValueError(f"{blamed[0]}: {error}" if blamed else str(error)) from None


def _built(values: dict[str, Any], fallbacks: dict[str, Any]) -> SystemConfig:
    if "combiner" in values:
        weights = _as_slots(values.pop("combiner"), values, fallbacks)
        sizes = zip(("num_slots", "num_rf_chains", "num_antennas"), weights.shape[-3:], strict=True)
        values = dict(sizes) | _implied(values) | values | {"combiner_weights": weights}
    return SystemConfig(**(fallbacks | _implied(fallbacks | values) | values))


def _only_reading(
    values: dict[str, Any], build: Callable[[dict[str, Any]], SystemConfig]
) -> SystemConfig:
    """The config from these values, with the one reading of each file that fits it."""
    files = {key: each for key, each in values.items() if isinstance(each, StoredArray)}
    built: dict[SystemConfig, tuple[int, ...]] = {}
    errors = []
    for choice in itertools.product(*(range(len(each.readings) or 1) for each in files.values())):
        arrays = {}
        for (key, file), index in zip(files.items(), choice, strict=True):
            array = file.readings[index].values if file.readings else file.whole()
            arrays[key] = array if key == "combiner" else np.squeeze(array)
        try:
            config = build(values | arrays)
            if "combiner" in files and len(files["combiner"].readings) > 1:
                check_combiner(config, None)
            built.setdefault(config, choice)
        except ValueError as error:
            errors.append(error)
    if not built:
        raise errors[0]
    for file, indices in zip(files.values(), zip(*built.values(), strict=True), strict=True):
        if len(set(indices)) > 1:
            raise ambiguous(file.label, [file.readings[each] for each in sorted(set(indices))])
    return next(iter(built))


def _as_slots(combiner: Any, given: dict[str, Any], fallbacks: dict[str, Any]) -> np.ndarray:
    """(P, N_RF, N) from that, from a row for each chain of each slot, or from a plain stream.

    A cycle of several has a first axis more. Real numbers with a first or last axis of two are
    real and imaginary parts.
    """
    weights = checks.numeric_array("combiner", combiner)
    found, known = checks.dimensions(weights.shape), fallbacks | _implied(given) | given
    if np.isrealobj(weights) and weights.ndim in (4, 5) and 2 in (len(weights), weights.shape[-1]):
        real, imag = np.moveaxis(weights, -1 if weights.shape[-1] == 2 else 0, 0)
        weights = real + 1j * imag
    count = known.get("num_antennas", SystemConfig.num_antennas)
    if weights.shape[1:] in ((), (1,)) and isinstance(count, int) and count > 0:
        weights = weights.reshape(-1, count) if weights.size % count == 0 else weights.ravel()
    if weights.ndim == 2:
        rows, slots = len(weights), known.get("num_slots")
        usual = SystemConfig.num_rf_chains if rows == _DEFAULT_ROWS else 1
        chains = known.get("num_rf_chains", isinstance(slots, int) and slots and rows // slots)
        if not chains:
            chains = usual
            log.warning("the combiner is %s; assuming num_rf_chains = %d", found, chains)
        if isinstance(chains, int) and chains > 0 and rows % chains == 0:
            weights = weights.reshape(-1, chains, weights.shape[1])
    order = "num_slots x num_rf_chains x num_antennas"
    if weights.ndim not in (3, 4):
        raise ValueError(
            f"combiner is {found}, but must have three axes, {order}, or those rows in a table; "
            "a cycle of several has a first axis more"
        )
    if weights.shape[-2] > weights.shape[-1] and "num_rf_chains" not in given:
        raise ValueError(
            f"combiner is {found}, which is more RF chains than antennas; the order is {order}"
        )
    return weights


def _implied(values: dict[str, Any]) -> dict[str, Any]:
    """Sizes that follow from the array and the layout, so that nobody types them twice."""
    sizes = {}
    with contextlib.suppress(TypeError, ValueError):  # the config names what is wrong
        if np.shape(values.get("array_shape", ())) == (2,):
            sizes["num_antennas"] = math.prod(map(int, values["array_shape"]))
        elif np.shape(values.get("antenna_positions_m", ()))[1:] == (3,):
            sizes["num_antennas"] = len(values["antenna_positions_m"])
        elif np.ndim(values.get("beam_table", ())) == 2:
            sizes["num_antennas"] = np.shape(values["beam_table"])[1]
    if values.get("combiner_layout") == "digital":
        count = (sizes | values).get("num_antennas", SystemConfig.num_antennas)
        sizes |= {"num_rf_chains": count, "num_slots": 1}
    return {key: size for key, size in sizes.items() if key not in values}


def parse_quantity(name: str, text: str) -> float | int:
    """A number, with a unit if the name ends in one: "100 GHz", "1.5mm", "100e9"."""
    units = _UNITS.get(name.rpartition("_")[2], {})
    plain = text.strip().lower().replace("\N{MICRO SIGN}", "u").replace("_", "")
    match = _QUANTITY.fullmatch(plain)
    if not match or (match[2] and match[2] not in units):
        allowed = f", alone or with one of {', '.join(units)}" if units else ""
        raise ValueError(f"{name} is {text!r}, but must be a number{allowed}")
    if not units and match[1].isdigit():
        return int(match[1])
    return float(Decimal(match[1]).scaleb(units.get(match[2], 0)))


def parse_value(key: str, value: Any, folder: Path) -> Any:
    """Turn what was typed into what `SystemConfig` takes, or open the file in `folder`."""
    if key in _ARRAYS:
        return _parse_array(key, value, folder)
    if not isinstance(value, str):
        return value
    form = KEYS[key].form
    if form == "switch":
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    if form == "numbers":
        return [parse_quantity(key, part) for part in value.split(",") if part.strip()]
    if form == "tables":
        return [_parse_table(key, part) for part in value.split(";") if part.strip()]
    if form == "shape":
        return [parse_quantity(key, part) for part in re.split("[,x]", value.lower().strip("[]()"))]
    return _parse_name(key, value) if form == "name" else parse_quantity(key, value)


def _parse_table(key: str, text: str) -> dict[str, Any]:
    """From pairs such as `comb=4`, between spaces or commas."""
    table: dict[str, Any] = {}
    for pair in re.sub(r"\s*=\s*", "=", text).replace(",", " ").split():
        name, _, value = pair.partition("=")
        if not value:
            raise ValueError(f"{key} has {pair!r}, but must be pairs such as comb=4")
        table[name] = value if value.isalpha() else parse_quantity(name, value)
    return table


def _parse_name(key: str, text: str) -> str:
    """One of the key's choices, whatever its case, hyphens and underscores."""

    def bare(name: str) -> str:
        return re.sub("[-_]", "", name.strip().lower()).replace("centered", "centred")

    choices = KEYS[key].choices
    found = [each for each in choices if bare(each) == bare(text)]
    return found[0] if found else checks.choice(key, text.strip().lower(), choices)


def _parse_array(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, dict) and set(value) == {"real", "imag"}:
        real, imag = (checks.numeric_array(key, value[part]) for part in ("real", "imag"))
        if real.shape != imag.shape:
            raise ValueError(f"{key} has real and imag of different lengths")
        return real + 1j * imag
    if not isinstance(value, str | os.PathLike):
        return value
    if key == "pilots" and not Path(value).suffix:
        return _parse_name(key, str(value))
    if key == "calibration" and is_calibration(folder / Path(value).expanduser()):
        return read_calibration(folder / Path(value).expanduser())
    return open_setting(folder / Path(value).expanduser(), _ARRAYS[key])


def load_combiner(config: SystemConfig, path: str | os.PathLike[str]) -> np.ndarray:
    """A combiner from a file, in the config's shape."""

    def build(values: dict[str, Any]) -> SystemConfig:
        weights = _as_slots(values["combiner"], vars(config), {})
        return dataclasses.replace(config, combiner_weights=weights)

    file = open_setting(path, _ARRAYS["combiner"])
    return _only_reading({"combiner": file}, build).combiner_weights.values


def config_to_json(config: SystemConfig) -> dict[str, Any]:
    """Values that `config_from_json` reads back to an equal config."""
    values = {key: getattr(config, key) for key in KEYS}
    values["beam_table"] = config.beam_table and config.beam_table.values
    values["srs"] = [dataclasses.asdict(each) for each in config.srs]
    for key in ("pilots", "calibration", "passband", "chain_gains", "beam_table"):
        if isinstance(values[key], tuple | np.ndarray):
            values[key] = _parts(np.array(values[key]))
    return values


def _parts(array: np.ndarray) -> dict[str, Any]:
    return {"real": array.real.tolist(), "imag": array.imag.tolist()}


def config_to_toml(config: SystemConfig, combiner_file: str = "") -> str:
    """An own combiner is written out, unless a file is named that holds it."""

    def literal(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {json.dumps(v)}" for key, v in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(literal, value)) + "]"
        return json.dumps(value, ensure_ascii=False)

    values = config_to_json(config)
    if config.combiner_weights:
        values["combiner"] = combiner_file or _parts(config.combiner_weights.values)
    return "".join(f"{k} = {literal(value)}\n" for k, value in values.items() if value is not None)


def config_from_json(values: dict[str, Any]) -> SystemConfig:
    arrays = {k: _parse_array(k, v, Path()) for k, v in values.items() if isinstance(v, dict)}
    return SystemConfig(**(values | arrays))


def _read(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The file's values, and where each stands."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limits.MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is over {limits.MAX_CONFIG_BYTES} bytes, too large for a config")
    text = decode(data)
    lines = text.split("\n")
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        number = int(found[1]) if found else len(text.rstrip("\n").split("\n"))
        raise ValueError(
            f"{path}, line {number}: cannot read {lines[number - 1].strip()[:60]!r} as TOML "
            f"({str(error).partition(' (at')[0]}); write key = value, with units in quotes: "
            '"100 GHz"'
        ) from None

    if not table:
        log.warning("%s sets nothing, so the defaults apply", path)
    values, sources = {}, {}
    for typed, value in table.items():
        start = re.compile(rf"""\s*\[*\s*["']?{re.escape(typed)}["']?\s*[=.\]]""")
        number = next((i for i, line in enumerate(lines, 1) if start.match(line)), 1)
        try:
            key = checks.choice("key", re.sub(r"[-\s]", "_", typed.strip().lower()), _TYPED)
            if key in values:
                raise ValueError(f"{key} is given twice")
            values[key] = parse_value(key, value, path.parent)
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        sources[key] = f"{path}, line {number}"
    return values, sources
