"""The two stream tags, `slot_info` and `frame_info`, whose values are PMT dictionaries."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt

from nfbpd_core import Estimate, Path
from nfbpd_core.estimate import NOISY, STATISTICS
from nfbpd_core.frames import FrameId, Result, SlotId

SLOT_INFO, FRAME_INFO = pmt.intern("slot_info"), pmt.intern("frame_info")
_PATH_FIELDS = tuple(field.name for field in dataclasses.fields(Path))
_OTHERS = (
    "slots_used",
    "poor_fit",
    "paths",
    "users",
    "response",
    "interferers",
    "not_yet_known",
    *NOISY,
)
_KEYS = {key: pmt.intern(key) for key in (*SlotId._fields, *STATISTICS, *_PATH_FIELDS, *_OTHERS)}


def _dictionary(entries: dict[str, Any]) -> Any:
    result = pmt.make_dict()
    for key, value in entries.items():
        result = pmt.dict_add(result, _KEYS[key], value)
    return result


def _get(dictionary: Any, key: str, convert: Callable[[Any], Any], missing: Any) -> Any:
    value = pmt.dict_ref(dictionary, _KEYS[key], pmt.PMT_NIL)
    return missing if pmt.is_null(value) else convert(value)


def _integers(name: SlotId | FrameId) -> dict[str, Any]:
    return {key: pmt.from_uint64(value) for key, value in name._asdict().items()}


def _tags(block: Any, port: int, count: int, key: Any) -> dict[int, Any]:
    first = block.nitems_read(port)
    return {tag.offset - first: tag.value for tag in block.get_tags_in_window(port, 0, count, key)}


def tag_slots(block: Any, names: Sequence[SlotId]) -> None:
    """Tag the slots about to be written. Inside a run of one frame, counting on does as well."""
    first = block.nitems_written(0)

    def in_run(earlier: int) -> bool:
        a, b = names[earlier], names[earlier + 1]
        return (a.user, a.frame, a.slot + 1, a.stream) == b[:4]

    for index, name in enumerate(names):
        if index in (0, len(names) - 1) or not (in_run(index - 1) and in_run(index)):
            block.add_item_tag(0, first + index, SLOT_INFO, _dictionary(_integers(name)))


class SlotNames:
    """Names the slots on input 0. An untagged one counts on from the last tag."""

    def __init__(self, block: Any, num_slots: int) -> None:
        self._block, self._num_slots = block, num_slots
        self._next = SlotId()
        self._timed = False  # the last tag gave a time; if not, our own clock does

    def read(self, count: int) -> Iterator[SlotId]:
        """A name is used up once the next is asked for, so a caller may stop and try again."""
        tags = _tags(self._block, 0, count, SLOT_INFO)
        for index in range(count):
            name = self._next
            if index in tags:
                name = SlotId(*(_get(tags[index], k, pmt.to_uint64, 0) for k in SlotId._fields))
                self._timed = pmt.dict_has_key(tags[index], _KEYS["time_ns"])
                if name.slot >= self._num_slots:
                    raise ValueError(f"a tag names slot {name.slot} of {self._num_slots}")
            self._next = name
            yield name if self._timed else name._replace(time_ns=time.time_ns())
            self._next = name.following(self._num_slots)


class Item(NamedTuple):
    """An (M, N) stream item with its tag. Weights also have `users` and `response`."""

    id: FrameId
    estimate: Estimate
    users: tuple[int, ...] = ()  # those who were served together
    response: np.ndarray | None = None  # w^H h at each subcarrier, by the estimate

    @property
    def result(self) -> Result:
        return Result(self.id, self.estimate)


def _table(paths: Sequence[Path]) -> Any:
    columns = {key: [getattr(path, key) for path in paths] for key in _PATH_FIELDS}
    return _dictionary({k: pmt.init_f64vector(len(v), v) for k, v in columns.items()})


def _paths(table: Any) -> tuple[Path, ...]:
    """A table need not have the fields that a `Path` has defaults for."""
    columns = {key: _get(table, key, pmt.f64vector_elements, ()) for key in _PATH_FIELDS}
    given = {key: values for key, values in columns.items() if values or key in _PATH_FIELDS[:3]}
    return tuple(
        Path(**dict(zip(given, row, strict=True))) for row in zip(*given.values(), strict=False)
    )


def frame_info(item: Item) -> Any:
    estimate = item.estimate
    entries = {
        **_integers(item.id),
        **{key: pmt.from_double(getattr(estimate, key)) for key in STATISTICS},
        "slots_used": pmt.from_long(estimate.slots_used),
        "poor_fit": pmt.from_bool(estimate.poor_fit),
        "paths": _table(estimate.paths),
    }
    for key in NOISY:
        if indices := getattr(estimate, key):
            entries[key] = pmt.init_u16vector(len(indices), indices)
    if estimate.interferers:
        entries["interferers"] = _table(estimate.interferers)
    if estimate.not_yet_known:
        entries["not_yet_known"] = pmt.to_pmt(estimate.not_yet_known)
    if item.response is not None:
        entries["users"] = pmt.init_u16vector(len(item.users), item.users)
        entries["response"] = pmt.init_c32vector(len(item.response), item.response.tolist())
    return _dictionary(entries)


def write_item(block: Any, port: int, output: np.ndarray, index: int, item: Item) -> Any:
    """Put an item and its tag on an output; return the tag's value."""
    output[index] = item.estimate.channel.reshape(-1)
    value = frame_info(item)
    block.add_item_tag(port, block.nitems_written(port) + index, FRAME_INFO, value)
    return value


def _parse(value: Any, values: np.ndarray) -> Item:
    noise, snr_db, predicted = (_get(value, key, pmt.to_double, math.nan) for key in STATISTICS)
    estimate = Estimate(
        values,
        _get(value, "paths", _paths, ()),
        noise,
        snr_db,
        predicted,
        _get(value, "poor_fit", pmt.to_bool, False),
        _get(value, "slots_used", pmt.to_long, 0),
        **{key: tuple(_get(value, key, pmt.u16vector_elements, ())) for key in NOISY},
        interferers=_get(value, "interferers", _paths, ()),
        not_yet_known=_get(value, "not_yet_known", pmt.to_python, ()),
    )
    return Item(
        FrameId(*(_get(value, key, pmt.to_uint64, 0) for key in FrameId._fields)),
        estimate,
        tuple(_get(value, "users", pmt.u16vector_elements, ())),
        _get(value, "response", lambda v: np.array(pmt.c32vector_elements(v), np.complex64), None),
    )


class Items:
    """Reads one input's items with their `frame_info`. An untagged one is the next frame."""

    def __init__(self, block: Any, port: int, shape: tuple[int, ...]) -> None:
        self._block, self._port, self._shape = block, port, shape
        self._last = -1, FrameId(frame=-1)  # offset and name of the last tag
        self.tagged = False  # the item last read

    def peek(self, values: np.ndarray, index: int = 0, copy: bool = False) -> Item:
        """Without `copy`, the item's array is valid only until it is consumed."""
        offset = self._block.nitems_read(self._port) + index
        array = (values[index].copy() if copy else values[index]).reshape(self._shape)
        tags = self._block.get_tags_in_range(self._port, offset, offset + 1, FRAME_INFO)
        self.tagged = bool(tags)
        if tags:
            item = _parse(tags[-1].value, array)
            self._last = offset, item.id
            return item
        since, name = self._last
        since = since if offset >= since else -1  # the scheduler counts afresh after a stop
        return Item(name._replace(frame=name.frame + offset - since), Estimate(array))
