"""The work folder, where each part's finished shards wait, so that a stopped job can resume.

Part 7 keeps `part-000007.source` (a digest of its sources' bytes), `part-000007-N.arrow` and
`.json` for each shard, and at last `part-000007.done`.
"""

import logging
from collections.abc import Callable, Iterable
from itertools import count, groupby, takewhile
from pathlib import Path

import pyarrow as pa
from pydantic import Field

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import remove, write_json, write_text
from gir_hf.core.schemas import Schema, read_stored
from gir_hf.data.encoding import ShardEncoder
from gir_hf.data.format import SCHEMA, Options, Problem, read_arrow, write_arrow
from gir_hf.data.integrity import check_not_zeroed, check_rows, file_checksum
from gir_hf.data.sources import RECORDINGS_PER_SHARD, Part, Recording

log = logging.getLogger(__name__)
WORK = ".work"


class ShardRecord(Schema):
    """The file beside a shard. The first release stored only `skipped`."""

    skipped: list[Problem]
    damaged: list[Problem] = Field(default_factory=list)
    checksum: str | None = None


def read_shard_record(shard: Path) -> ShardRecord:
    """Read what was noted while `shard` was encoded."""
    return read_stored(shard.with_suffix(".json"), ShardRecord)


def source_digests(work: Path) -> list[str]:
    """Give the digest of each part's sources, as they were when it was encoded."""
    return [path.read_text() for path in sorted(work.glob("part-*.source"))]


class PartWork:
    """The files of one part in the work folder."""

    def __init__(self, work: Path, index: int, part: Part, codec: Codec, options: Options) -> None:
        self.stem = work / f"part-{index:06d}"
        self.part = part
        self.codec = codec
        self.options = options

    def encode(self, on_recording: Callable[[], object]) -> None:
        """Encode the shards that are missing, damaged or stale."""
        self._drop_what_cannot_be_kept()
        done = self.stem.with_suffix(".done")
        if done.exists():
            return
        numbered = enumerate(self.part.recordings())
        for index, run in groupby(numbered, key=lambda pair: pair[0] // RECORDINGS_PER_SHARD):
            if not self._shard(index).exists():
                self._encode_shard(self._shard(index), (recording for _, recording in run), on_recording)
        write_text(done, "")

    def _shard(self, index: int) -> Path:
        return self.stem.with_name(f"{self.stem.name}-{index:06d}.arrow")

    def _stored_shards(self) -> list[Path]:
        """Each shard that has either of its files. A job may have been killed between the two."""
        shards = map(self._shard, count())
        return list(takewhile(lambda shard: shard.exists() or shard.with_suffix(".json").exists(), shards))

    def _drop_what_cannot_be_kept(self) -> None:
        source = self.stem.with_suffix(".source")
        shards = self._stored_shards()
        if source.exists():
            has_changed = source.read_bytes() != self.part.content.digest.encode()
        else:  # the first release noted no digest
            has_changed = any(shard.exists() and not self.part.content.is_older_than(shard) for shard in shards)
        if has_changed and shards:
            log.warning("The audio of %s has changed, so it is tokenised again.", self.stem.name)
        dropped = [shard for shard in shards if has_changed or not self._is_whole(shard)]
        if dropped or not shards:
            remove(self.stem.with_suffix(".done"))
        for shard in reversed(dropped):
            remove(shard)
            if has_changed:  # else the record stays, so that the numbers have no gap
                remove(shard.with_suffix(".json"))
        if has_changed or not source.exists():
            write_text(source, self.part.content.digest)

    def _is_whole(self, shard: Path) -> bool:
        num_codebooks = self.options.codebooks or self.codec.default_codebooks
        try:
            if checksum := read_shard_record(shard).checksum:
                return checksum == file_checksum(shard)
            table = read_arrow(shard)
            check_rows(table, count=num_codebooks, size=self.codec.codebooks.size)
            check_not_zeroed(table, count=num_codebooks)
        except (ValueError, KeyError, OSError, pa.ArrowException):
            return False
        return bool(table.schema.equals(SCHEMA))

    def _encode_shard(self, shard: Path, recordings: Iterable[Recording], on_recording: Callable[[], object]) -> None:
        encoder = ShardEncoder(self.codec, self.options)
        record = ShardRecord(skipped=[])
        for recording in recordings:
            group = recording.group(self.options.split_by)
            try:
                reader = recording.open()
                encoder.add(reader, id=recording.id, group=group)
                if reader.warning:
                    record.damaged.append(Problem(id=recording.id, reason=reader.warning))
            except (GIRError, PermissionError) as error:
                record.skipped.append(Problem(id=recording.id, reason=str(error)))
            on_recording()
        write_arrow(shard, encoder.finish())
        record.checksum = file_checksum(shard)
        write_json(shard.with_suffix(".json"), record.model_dump())
