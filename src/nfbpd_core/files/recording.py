"""Slots and estimates as SigMF recordings; docs/nfbpd.sigmf-ext.md describes format 1.

The metadata is valid from the first moment. While recording, each frame's annotation goes to a
journal beside it, and closing folds the journal in. So a recording that is cut off still opens.
"""

import base64
import contextlib
import functools
import json
import logging
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..config import SystemConfig
from ..estimate import from_json, to_json
from ..frames import Frame, FrameId, Result, usable_slots
from ..model.combiner import check_combiner, combiner_checksum
from ..util import checks, limits
from ..util.caches import Recent
from .config_file import config_from_json, config_to_json
from .output import check_outputs, writing
from .sigmf_files import base_name, open_dataset
from .stored import reading

log = logging.getLogger("nfbpd")

FORMAT = 1
_STORED_COMBINERS = 2 * limits.MAX_CYCLE  # that are not stored again
_AXES = {"slots": "frame,slot,subcarrier,rf_chain", "estimates": "frame,subcarrier,antenna"}
_ENDINGS = (".sigmf-meta", ".sigmf-data", ".nfbpd-journal")


def _files(path: str | os.PathLike[str]) -> list[Path]:
    return [Path(f"{base_name(Path(path).expanduser())}{ending}") for ending in _ENDINGS]


def _item_shape(content: str, config: SystemConfig) -> tuple[int, ...]:
    return config.frame_shape if content == "slots" else config.channel_shape


class Recorder:
    """Writes "slots" or "estimates". Nothing on disk changes before the first call to `open`."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        content: str,
        config: SystemConfig,
        combiner: np.ndarray,
        overwrite: bool = False,
    ) -> None:
        self._meta, self._data, self._journal = _files(path)
        check_outputs([self._meta, self._data, self._journal], overwrite)
        self._metadata = _describe(content, config, combiner)
        self._samples = math.prod(_item_shape(content, config))
        self._streams: list[BinaryIO] = []
        self.frames, self._stored = 0, Recent[int, bool](_STORED_COMBINERS)

    def open(self) -> None:
        """Begin, or go on after `close`."""
        if not self.frames:
            with writing([self._meta, self._data, self._journal], overwrite=True) as staged:
                staged[self._meta].write_text(json.dumps(self._metadata, indent=1))
        mode = "ab" if self.frames else "wb"
        self._streams = [open(path, mode, buffering=0) for path in (self._journal, self._data)]  # type: ignore[misc]  # noqa: SIM115

    def write(self, name: FrameId, values: np.ndarray, **details: Any) -> None:
        note = {
            "core:sample_start": self.frames * self._samples,
            "core:sample_count": self._samples,
            **{f"nfbpd:{key}": value for key, value in (name._asdict() | details).items()},
        }
        payloads = f"{json.dumps(note)}\n".encode(), np.ascontiguousarray(values, "<c8").tobytes()
        try:
            for stream, payload in zip(self._streams, payloads, strict=True):
                rest = memoryview(payload)
                while rest:
                    rest = rest[stream.write(rest) :]
        except OSError as error:
            raise OSError(
                f"cannot write {self._data}: {error.strerror}; {self.frames} frames are safe"
            ) from None
        self.frames += 1

    def write_frame(self, frame: Frame, **details: Any) -> None:
        """A combiner's weights go with the first frame that has it, and its checksum with each."""
        if frame.combiner is not None:
            checksum = details["combiner"] = combiner_checksum(frame.combiner)
            if not self._stored.get(checksum):
                packed = zlib.compress(frame.combiner.astype("<c8").tobytes(), 1)
                details["weights"] = base64.b64encode(packed).decode()
        if frame.allowance:
            details["allowance"] = frame.allowance
        if frame.order is not None:
            details |= {"order": frame.order, "has_overtaken": frame.has_overtaken}
        self.write(frame.id, frame.observations, **details)
        if "weights" in details:
            self._stored.put(details["combiner"], True)

    def write_result(self, result: Result) -> None:
        estimate = result.estimate
        self.write(
            result.id, estimate.channel, slots=estimate.slots_used, estimate=to_json(estimate)
        )

    def close(self) -> None:
        if not self._streams:
            return
        while self._streams:
            self._streams.pop().close()
        try:
            os.truncate(self._data, self.frames * self._samples * 8)
            self._fold_journal()
        except OSError as error:
            log.warning(
                "cannot finish %s (%s); keep %s beside it", self._meta, error, self._journal
            )

    def _fold_journal(self) -> None:
        earlier = json.loads(self._meta.read_bytes())["annotations"]
        head = json.dumps({key: self._metadata[key] for key in ("global", "captures")}, indent=1)
        with writing([self._meta], overwrite=True) as staged, staged[self._meta].open("w") as out:
            out.write(f'{head[:-2]},\n "annotations": [')
            with self._journal.open() as journal:
                lines = (line for source in (map(json.dumps, earlier), journal) for line in source)
                for index, line in zip(range(self.frames), lines, strict=False):
                    out.write(f"{',' if index else ''}\n  {line.strip()}")
            out.write("\n ]\n}\n")
        self._journal.unlink()


def _describe(content: str, config: SystemConfig, combiner: np.ndarray) -> dict[str, Any]:
    import sigmf

    description = sigmf.SigMFFile(
        global_info={
            "core:datatype": "cf32_le",
            "core:recorder": "gr-nfbpd",
            "core:description": f"{content}, in the order {_AXES[content]}",
            "core:extensions": [{"name": "nfbpd", "version": "1.3.0", "optional": True}],
            "nfbpd:format": FORMAT,
            "nfbpd:content": content,
            "nfbpd:axes": _AXES[content],
            "nfbpd:item_shape": list(_item_shape(content, config)),
            "nfbpd:config": config_to_json(config),
            "nfbpd:combiner": base64.b64encode(combiner.astype("<c8").tobytes()).decode(),
        }
    )
    # SigMF's schema stops at 1 THz; the config holds the carrier in any case.
    carrier = {"core:frequency": config.carrier_hz} if config.carrier_hz <= 1e12 else {}
    description.add_capture(0, carrier)
    description.validate()
    return json.loads(description.dumps())


class Recording:
    """A recording, up to its last whole frame. `items` is memory-mapped."""

    def __init__(self, path: str | os.PathLike[str], name: str | None = None) -> None:
        """`name` chooses in an archive of several."""
        self.path = Path(path).expanduser()
        with reading(self.path):
            samples, metadata = open_dataset(self.path, name)
            info = metadata["global"]
            if "nfbpd:format" not in info:
                raise ValueError("it is SigMF, but not a recording of slots or estimates")
            if info["nfbpd:format"] != FORMAT:
                raise ValueError(f"it has format {info['nfbpd:format']!r}; upgrade gr-nfbpd")
            self.content = checks.choice("content", info["nfbpd:content"], _AXES)
            self.config = config_from_json(info["nfbpd:config"])
            combiner = np.frombuffer(base64.b64decode(info["nfbpd:combiner"]), "<c8")
            self.combiner = check_combiner(
                self.config, combiner.reshape(self.config.combiner_shape)
            )
            shape = _item_shape(self.content, self.config)
            notes = metadata.get("annotations", []) + _read_journal(_files(path)[2])
            by_start = {note["core:sample_start"]: note for note in notes if "nfbpd:frame" in note}
            size = math.prod(shape)
            self._notes = [by_start.get(i * size, {}) for i in range(len(samples) // size)]
            self.items = samples[: len(self._notes) * size].reshape(-1, *shape)
            self.ids = [
                FrameId(*(int(note[f"nfbpd:{key}"]) for key in FrameId._fields))
                if note
                else FrameId(frame=index)
                for index, note in enumerate(self._notes)
            ]
        if not all(self._notes):
            log.warning("%s has lost its journal; frames without one are counted as user 0", path)

    def frames(self) -> Iterator[Frame]:
        """A frame's `combiner` is None for the recording's own."""
        self.require("slots")
        parts = zip(self.ids, self.items, self._combiners(), self._notes, strict=True)
        for name, item, combiner, note in parts:
            observations = np.array(item, np.complex64, order="C")
            present = usable_slots(self.config, observations)
            allowance, order = note.get("nfbpd:allowance"), note.get("nfbpd:order")
            with reading(self.path):
                if allowance is not None:
                    allowance = checks.number("nfbpd:allowance", allowance, 1)
                if order is not None:
                    order = checks.whole("nfbpd:order", order, 0)
            has_overtaken = bool(note.get("nfbpd:has_overtaken"))
            yield Frame(name, observations, present, combiner, allowance, order, has_overtaken)

    @property
    def has_several_combiners(self) -> bool:
        return any("nfbpd:combiner" in note for note in self._notes)

    def _combiners(self) -> Iterator[np.ndarray | None]:
        texts, unpack = {}, functools.lru_cache(maxsize=8)(self._unpack)
        for index, note in enumerate(self._notes):
            with reading(self.path):
                checksum = note.get("nfbpd:combiner")
                if "nfbpd:weights" in note:
                    texts[checksum] = note["nfbpd:weights"]
                if checksum is not None and checksum not in texts:
                    raise ValueError(f"frame {index} names a combiner that is not stored")
                combiner = None if checksum is None else unpack(texts[checksum], checksum)
            yield combiner

    def _unpack(self, text: str, checksum: int) -> np.ndarray:
        try:
            data = zlib.decompressobj().decompress(base64.b64decode(text), self.combiner.nbytes)
        except zlib.error:
            data = b""
        if len(data) != self.combiner.nbytes or zlib.crc32(data) != checksum:
            raise ValueError(f"the weights of the combiner with checksum {checksum} are damaged")
        return check_combiner(self.config, np.frombuffer(data, "<c8").reshape(self.combiner.shape))

    def results(self) -> Iterator[Result]:
        self.require("estimates")
        for name, item, note in zip(self.ids, self.items, self._notes, strict=True):
            details, slots = note.get("nfbpd:estimate", {}), note.get("nfbpd:slots", 0)
            yield Result(name, from_json(details, np.array(item, np.complex64), slots))

    def settings(self) -> list[dict[str, Any]]:
        """For slots: the estimator's settings at each frame, as far as they were recorded.

        A `method` that names code is left out, so that a recording never chooses what is imported.
        """
        with reading(self.path):
            settings = [dict(note.get("nfbpd:settings", {})) for note in self._notes]
        named = [
            each.pop("method") for each in settings if checks.names_code(str(each.get("method")))
        ]
        if named:
            text = "%s was recorded with %.80r, which runs only if --method names it"
            log.warning(text, self.path, named[0])
        return settings

    def require(self, content: str) -> None:
        if self.content != content:
            raise ValueError(f"{self.path} holds {self.content}, but {content} are needed here")


def _read_journal(path: Path) -> list[dict[str, Any]]:
    notes = []
    with contextlib.suppress(FileNotFoundError), path.open("rb") as journal:
        notes = [json.loads(line) for line in journal if line.endswith(b"\n")]
    return notes
