"""Configs as people type them: TOML files and flags, with units."""

import codecs
import contextlib
import dataclasses
import json
import logging
import math
import os
import re
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks, limits
from ..config import LAYOUTS, PILOT_NAMES, SystemConfig
from .arrays import load_array

KEYS = tuple(field.name for field in dataclasses.fields(SystemConfig))

# Powers of ten, by the ending of the key. Case is ignored: nobody means millihertz here.
_UNITS = {
    "hz": {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9, "thz": 12},
    "m": {"m": 0, "cm": -2, "mm": -3, "um": -6},
    "s": {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12},
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*([a-z]*)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_config(path: str | os.PathLike[str], **overrides: Any) -> SystemConfig:
    """Read a TOML file whose keys are `SystemConfig`'s. Keyword arguments win over it."""
    return build_config(path, overrides, {})


def build_config(
    path: str | os.PathLike[str] | None, overrides: dict[str, Any], fallbacks: dict[str, Any]
) -> SystemConfig:
    """`overrides` win over the file, and the file over `fallbacks`."""
    values, places = _read(Path(path)) if path else ({}, {})
    for key, value in overrides.items():
        values[checks.choice("key", key, KEYS)] = parse_value(key, value, Path())
        places.pop(key, None)
    try:
        return SystemConfig(**(fallbacks | _implied(fallbacks | values) | values))
    except ValueError as error:
        blamed = [places[word] for word in re.findall(r"\w+", str(error)) if word in places]
        raise ValueError(f"{blamed[0]}: {error}" if blamed else str(error)) from None


def _implied(values: dict[str, Any]) -> dict[str, Any]:
    """Sizes that follow from the array and the layout, so that nobody types them twice."""
    sizes = {}
    with contextlib.suppress(TypeError, ValueError):  # the config names what is wrong
        if np.shape(values.get("array_shape", ())) == (2,):
            sizes["num_antennas"] = math.prod(map(int, values["array_shape"]))
        elif np.shape(values.get("antenna_positions_m", ()))[1:] == (3,):
            sizes["num_antennas"] = len(values["antenna_positions_m"])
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
    """Turn what was typed into what `SystemConfig` takes. Files are looked for in `folder`."""
    if key in ("pilots", "calibration", "antenna_positions_m", "antenna_groups"):
        return _parse_array(key, value, folder)
    if not isinstance(value, str):
        return value
    if isinstance(getattr(SystemConfig, key), bool):
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    if key in ("guard_subcarriers", "dead_rf_chains"):
        return [parse_quantity(key, part) for part in value.split(",") if part.strip()]
    if key == "array_shape":
        return [parse_quantity(key, part) for part in re.split("[,x]", value.lower().strip("[]()"))]
    if key == "combiner_layout":
        return checks.choice(key, value.strip().lower(), LAYOUTS)
    return parse_quantity(key, value)


def _parse_array(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, dict) and set(value) == {"real", "imag"}:
        real, imag = (checks.numeric_array(key, value[part]) for part in ("real", "imag"))
        if real.shape != imag.shape:
            raise ValueError(f"{key} has real and imag of different lengths")
        return real + 1j * imag
    if not isinstance(value, str):
        return value
    if key == "pilots" and not Path(value).suffix:
        return checks.choice(key, value.strip().lower().replace("_", "-"), PILOT_NAMES)
    return np.squeeze(load_array(folder / Path(value).expanduser()))


def config_to_json(config: SystemConfig) -> dict[str, Any]:
    """Values that `config_from_json` reads back to an equal config."""
    values = {key: getattr(config, key) for key in KEYS}
    for key in ("pilots", "calibration"):
        if isinstance(values[key], tuple):
            array = np.array(values[key])
            values[key] = {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return values


def config_to_toml(config: SystemConfig) -> str:
    def literal(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {json.dumps(v)}" for key, v in value.items()) + "}"
        return json.dumps(value)

    values = config_to_json(config).items()
    return "".join(f"{key} = {literal(value)}\n" for key, value in values if value is not None)


def config_from_json(values: dict[str, Any]) -> SystemConfig:
    arrays = {k: _parse_array(k, v, Path()) for k, v in values.items() if isinstance(v, dict)}
    return SystemConfig(**(values | arrays))


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # A legacy code page can only matter in comments; elsewhere the parser names the line.
    return data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def _read(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The file's values, and where each stands."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limits.MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is over {limits.MAX_CONFIG_BYTES} bytes, too large for a config")
    text = _decode(data)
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
        logging.getLogger("nfbpd").warning("%s sets nothing, so the defaults apply", path)
    values, places = {}, {}
    for typed, value in table.items():
        start = re.compile(rf"""\s*\[*\s*["']?{re.escape(typed)}["']?\s*[=.\]]""")
        number = next((i for i, line in enumerate(lines, 1) if start.match(line)), 1)
        try:
            key = checks.choice("key", re.sub(r"[-\s]", "_", typed.strip().lower()), KEYS)
            if key in values:
                raise ValueError(f"{key} is given twice")
            values[key] = parse_value(key, value, path.parent)
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        places[key] = f"{path}, line {number}"
    return values, places
