"""Split the finished shards into training and validation, and write the corpus."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, remove, write_json, write_text
from gir_hf.data.format import (
    GEOMETRY,
    RECORD,
    SPLITS,
    CorpusRecord,
    JobRecord,
    read_arrow,
    write_split,
)
from gir_hf.data.integrity import Tally, file_checksum
from gir_hf.hub.cards import corpus_card
from gir_hf.tokenizing.parts import digest
from gir_hf.tokenizing.shards import WORK, read_shard_record, source_digests


def validation_groups(groups: set[str], share: float, seed: int) -> set[str]:
    """Choose a seeded `share` of the groups: at least one, and never all."""
    count = min(max(1, round(share * len(groups))), len(groups) - 1) if share else 0
    return set(sorted(groups, key=lambda group: digest([seed, group]))[:count])


def _rows_of(split: str, shards: list[Path], held_out: set[str]) -> Iterator[pa.Table]:
    """The altered copies of a recording that is held out go to neither split."""
    for table in map(read_arrow, shards):
        rows = zip(table["group"].to_pylist(), table["variant"].to_pylist(), strict=True)
        if split == "train":
            keep = [group not in held_out for group, _ in rows]
        else:
            keep = [group in held_out and variant == 0 for group, variant in rows]
        yield table.filter(pa.array(keep, pa.bool_()))


def _checksums(output: Path, shards: list[Path], held_out: set[str]) -> dict[str, str]:
    checksums = {"codebooks": file_checksum(output / GEOMETRY)}
    for split in SPLITS:
        tally = Tally()
        for table in _rows_of(split, shards, held_out):
            tally.add(table)
        checksums[split] = tally.checksum
    return checksums


def assemble(output: Path, codec: Codec, job: JobRecord) -> CorpusRecord:
    """Turn the work folder of `output` into a corpus."""
    options = job.options
    shards = sorted((output / WORK).glob("part-*.arrow"))
    shard_records = [read_shard_record(shard) for shard in shards]
    skipped = [problem for record in shard_records for problem in record.skipped]
    groups = set()
    content = hashlib.sha256(digest([options.validation, options.seed]).encode())
    for shard in shards:
        groups.update(read_arrow(shard)["group"].to_pylist())
        content.update(shard.read_bytes())
    if not groups:
        remove(output / WORK)
        reasons = " ".join(problem.reason for problem in skipped[:3])
        raise GIRError(f"No audio could be read, so no corpus was made. {reasons}")
    held_out = validation_groups(groups, options.validation, options.seed)
    remove(output / "data")  # from an attempt that was killed
    splits = {split: write_split(output, split, _rows_of(split, shards, held_out)) for split in SPLITS}
    with atomic(output / GEOMETRY) as scratch:
        codec.codebooks.first(options.codebooks).save(scratch)
    record = CorpusRecord.model_validate(
        {
            **job.model_dump(),
            "codec": codec.name,
            "codec_revision": codec.revision,
            "num_codebooks": options.codebooks,
            "frame_rate": codec.frame_rate,
            "digest": content.hexdigest()[:16],
            "splits": splits,
            "skipped": skipped,
            "damaged": [problem for record in shard_records for problem in record.damaged],
            "input_content": digest(source_digests(output / WORK)),
            "checksums": _checksums(output, shards, held_out),
        },
    )
    write_text(output / "README.md", corpus_card(record.model_dump(), name=output.name, suffix="arrow"))
    write_json(output / RECORD, record.model_dump())  # last: it marks the corpus as finished
    return record
