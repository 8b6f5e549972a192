"""The two stream tags, `slot_info` and `frame_info`, whose values are PMT dictionaries."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt

from nfbpd_core import Estimate, Path
from nfbpd_core.estimate import IQ_KEYS, NOISY, STATISTICS
from nfbpd_core.frames import FrameId, Result, Run, SlotId
from nfbpd_core.util import limits
from nfbpd_core.util.copying import copy_into

from .outbox import Outbox

SLOT_INFO, FRAME_INFO = pmt.intern("slot_info"), pmt.intern("frame_info")
IQ = pmt.intern("iq")  # a message port, and a key of both tags
COMBINER = pmt.intern("combiner")  # a message port, and a tag on samples
_PATH_FIELDS = tuple(field.name for field in dataclasses.fields(Path))
_RANGE = "distance_range_m"
_PATH_NUMBERS = tuple(name for name in _PATH_FIELDS if name != _RANGE)
_OTHERS = (
    "slots_used",
    "poor_fit",
    "paths",
    "users",
    "evm_db",
    "response",
    "interferers",
    "not_yet_known",
    "first_sample",
    "aimed_at",
    "iq",
    *NOISY,
    *IQ_KEYS,
)
_KEYS = {key: pmt.intern(key) for key in (*SlotId._fields, *STATISTICS, *_PATH_FIELDS, *_OTHERS)}


def _dictionary(entries: dict[str, Any], base: Any = None) -> Any:
    result = pmt.make_dict() if base is None else base
    for key, value in entries.items():
        result = pmt.dict_add(result, _KEYS[key], value)
    return result


def _get(dictionary: Any, key: str, convert: Callable[[Any], Any], missing: Any) -> Any:
    value = pmt.dict_ref(dictionary, _KEYS[key], pmt.PMT_NIL)
    return missing if pmt.is_null(value) else convert(value)


@functools.lru_cache(maxsize=limits.MAX_USERS)
def _frame_name(user: int, frame: int, stream: int) -> Any:
    """What all tags of one frame begin with."""
    values = map(pmt.from_uint64, (user, frame, stream))
    return _dictionary(dict(zip(("user", "frame", "stream"), values, strict=True)))


def slot_info(name: SlotId) -> Any:
    own = {"slot": pmt.from_uint64(name.slot), "time_ns": pmt.from_uint64(name.time_ns)}
    if name.combiner:
        own["combiner"] = pmt.from_uint64(name.combiner)
    return _dictionary(own, _frame_name(name.user, name.frame, name.stream))


def numbers(**values: int) -> Any:
    return _dictionary({key: pmt.from_uint64(value) for key, value in values.items()})


def read_number(value: Any, key: str = "") -> int | None:
    """A whole number from 0, or that under this key of a dictionary; None for anything else."""
    try:
        return int(_get(value, key, pmt.to_uint64, None) if key else pmt.to_uint64(value))
    except (ValueError, TypeError, RuntimeError):
        return None


def name_info(name: FrameId, **levels: float) -> Any:
    """The `frame_info` of data, which has no estimate."""
    own = {key: pmt.from_double(value) for key, value in levels.items()}
    return _dictionary(own | {"time_ns": pmt.from_uint64(name.time_ns)}, _frame_name(*name[:3]))


def read_data_info(value: Any) -> tuple[int, float | None]:
    """The user of such data, and its EVM if that was measured."""
    return _get(value, "user", pmt.to_uint64, 0), _get(value, "evm_db", pmt.to_double, None)


def iq_info(user: int, state: dict[str, float]) -> Any:
    return _dictionary({"user": pmt.from_uint64(user)}, _levels(state))


def read_iq_info(value: Any) -> tuple[int, dict[str, float]]:
    return _get(value, "user", pmt.to_uint64, 0), _read_levels(value)


def _levels(values: dict[str, float]) -> Any:
    return _dictionary({key: pmt.from_double(values[key]) for key in IQ_KEYS if key in values})


def _read_levels(value: Any) -> dict[str, float]:
    found = {key: _get(value, key, pmt.to_double, None) for key in IQ_KEYS}
    return {key: level for key, level in found.items() if level is not None}


def put_run(outbox: Outbox, run: Run) -> None:
    """On output 0. Between its first and last slots, counting on does as well as tags."""
    first = slot_info(run.first)
    if run.iq:
        first = pmt.dict_add(first, IQ, iq_info(run.first.user, run.iq))
    tags = [(0, SLOT_INFO, first, None if run.iq else run.first)]
    if run.last_ns != run.first.time_ns:
        tags.append((len(run.values) - 1, SLOT_INFO, slot_info(run.last), run.last))
    outbox.put(0, run.values, tags)


def tag_slots(block: Any, names: Sequence[SlotId]) -> None:
    """Tag the slots about to be written. Inside a run of one frame, counting on does as well."""
    for index, name in enumerate(names):
        is_inside = 0 < index < len(names) - 1 and _follows(name, names[index - 1], 1)
        if not (is_inside and _follows(names[index + 1], name, 1)):
            block.add_item_tag(0, block.nitems_written(0) + index, SLOT_INFO, slot_info(name), name)


def _follows(later: SlotId, earlier: SlotId, by: int) -> bool:
    goes_on = (earlier.user, earlier.frame, earlier.slot + by, earlier.stream) == later[:4]
    return goes_on and earlier.combiner == later.combiner


class SlotNames:
    """Names the slots on input 0. An untagged one counts on from the last tag."""

    def __init__(self, block: Any, num_slots: int) -> None:
        self._block, self._num_slots = block, num_slots
        self._next = SlotId()
        self.iq: dict[int, dict[str, float]] = {}  # the newest that a tag gave, by user
        self._timed = False  # the last tag gave a time; if not, our own clock does

    def read(self, count: int) -> Iterator[SlotId]:
        """A name is used up once the next is asked for, so a caller may stop and try again."""
        return (first for _, first, _, _ in self.runs(count, 1))

    def runs(self, count: int, longest: int) -> Iterator[tuple[int, SlotId, int, int]]:
        """The same for runs within a frame: the first slot's index and name, the length, and the
        last slot's time. Those between have the first one's."""
        start = self._block.nitems_read(0)
        found = self._block.get_tags_in_range(0, start, start + count, SLOT_INFO) if count else ()
        tags = {tag.offset - start: self._read(tag) for tag in found}
        index, later = 0, sorted(tags, reverse=True)
        while index < count:
            self._next, self._timed = tags.get(index, (self._next, self._timed))
            if self._next.slot >= self._num_slots:
                raise ValueError(f"a tag names slot {self._next.slot} of {self._num_slots}")
            while later and later[-1] <= index:
                later.pop()
            first = last = self._next
            timed = last_timed = self._timed
            length = min(count - index, self._num_slots - first.slot, longest)
            if later and (gap := later[-1] - index) < length:
                ends = _follows(tags[later[-1]][0], first, gap)
                length, (last, last_timed) = gap + ends, tags[later[-1]] if ends else (first, timed)
            last_ns = last.time_ns if last_timed else time.time_ns()
            yield index, first if timed else first._replace(time_ns=time.time_ns()), length, last_ns
            index, last = index + length, last._replace(slot=first.slot + length - 1)
            self._next, self._timed = last.following(self._num_slots), last_timed

    def _read(self, tag: Any) -> tuple[SlotId, bool]:
        if note := self._block.note_at(0, tag.offset):
            return note, True
        fields = {key: _get(tag.value, key, pmt.to_uint64, None) for key in SlotId._fields}
        if iq := _get(tag.value, "iq", _read_levels, None):
            self.iq[fields["user"] or 0] = iq
        return SlotId(*(each or 0 for each in fields.values())), fields["time_ns"] is not None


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
    columns = {key: [getattr(path, key) for path in paths] for key in _PATH_NUMBERS}
    table = {key: pmt.init_f64vector(len(values), values) for key, values in columns.items()}
    table[_RANGE] = pmt.make_vector(len(paths), pmt.PMT_NIL)
    for index, path in enumerate(paths):
        pmt.vector_set(table[_RANGE], index, pmt.init_f64vector(2, path.distance_range_m))
    return _dictionary(table)


def _pairs(column: Any) -> list[tuple[float, ...]]:
    pairs = (pmt.vector_ref(column, index) for index in range(pmt.length(column)))
    return [tuple(pmt.f64vector_elements(each)) for each in pairs]


def _paths(table: Any) -> tuple[Path, ...]:
    """A table need not have the fields that a `Path` has defaults for."""
    columns = {key: _get(table, key, pmt.f64vector_elements, ()) for key in _PATH_NUMBERS}
    columns["track_id"] = list(map(int, columns["track_id"]))
    columns[_RANGE] = _get(table, _RANGE, _pairs, ())
    given = {key: values for key, values in columns.items() if values or key in _PATH_FIELDS[:3]}
    return tuple(
        Path(**dict(zip(given, row, strict=True))) for row in zip(*given.values(), strict=False)
    )


def frame_info(item: Item) -> Any:
    estimate = item.estimate
    entries = {
        "time_ns": pmt.from_uint64(item.id.time_ns),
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
    if estimate.aimed_at:
        entries["aimed_at"] = _table(estimate.aimed_at)
    if estimate.iq:
        entries["iq"] = _levels(estimate.iq)
    if estimate.not_yet_known:
        entries["not_yet_known"] = pmt.to_pmt(estimate.not_yet_known)
    if item.response is not None:
        entries["users"] = pmt.init_u16vector(len(item.users), item.users)
        entries["response"] = pmt.init_c32vector(len(item.response), item.response.tolist())
    return _dictionary(entries, _frame_name(*item.id[:3]))


def _tag(item: Item) -> tuple[Any, Callable[[], Any], Item]:
    """Its key, what makes its value, and its note, which does not keep the channel in memory."""
    note = item._replace(estimate=dataclasses.replace(item.estimate, channel=np.empty(0)))
    return FRAME_INFO, functools.partial(frame_info, note), note


def write_item(block: Any, port: int, output: np.ndarray, index: int, item: Item) -> None:
    """Put an item and its tag on an output."""
    channel = np.ascontiguousarray(item.estimate.channel, output.dtype)
    copy_into(output[index:], channel.reshape(output[index].shape or 1))
    block.add_item_tag(port, block.nitems_written(port) + index, *_tag(item))


def put_item(outbox: Outbox, item: Item) -> None:
    """The same for output 0, once it has room."""
    outbox.put(0, item.estimate.channel[None], [(0, *_tag(item))])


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
        aimed_at=_get(value, "aimed_at", _paths, ()),
        iq=_get(value, "iq", _read_levels, {}),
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
        item = self._tagged(offset, array)
        self.tagged = item is not None
        if item:
            self._last = offset, item.id
            return item
        since, name = self._last
        since = since if offset >= since else -1  # the scheduler counts afresh after a stop
        return Item(name._replace(frame=name.frame + offset - since), Estimate(array))

    def _tagged(self, offset: int, array: np.ndarray) -> Item | None:
        if note := self._block.note_at(self._port, offset):
            return note._replace(estimate=dataclasses.replace(note.estimate, channel=array))
        tags = self._block.get_tags_in_range(self._port, offset, offset + 1, FRAME_INFO)
        return _parse(tags[-1].value, array) if tags else None
