"""Turn audio into a corpus, in resumable shards, in one process or several."""

import hashlib
import logging
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from tqdm.auto import tqdm

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, contents, locked, remove, write_json, write_text
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.core.schemas import read_stored
from gir_hf.data.format import (
    FORMAT_VERSION,
    GEOMETRY,
    RECORD,
    SPLITS,
    CorpusRecord,
    JobRecord,
    Options,
    corpus_card,
    read_arrow,
    write_split,
)
from gir_hf.data.integrity import digest, file_checksum
from gir_hf.data.shards import WORK, PartWork, read_shard_record, source_digests
from gir_hf.data.sources import Part, find_parts

log = logging.getLogger(__name__)


def _check_same_job(output: Path, found: JobRecord, wanted: JobRecord) -> None:
    old, new = (
        {"audio": job.input, "codec": job.codec_fingerprint, **job.options.model_dump()} for job in (found, wanted)
    )
    if changed := [key for key in new if old[key] != new[key]]:
        raise GIRError(f"{output} was tokenised with other {', '.join(changed)}. Choose another folder.")


def _claim(output: Path, job: JobRecord, parts: list[Part]) -> None:
    """Start in an empty folder, or make sure that what is there is this same job."""
    job_file = output / WORK / "job.json"
    if (output / RECORD).exists():
        record = read_stored(output / RECORD, CorpusRecord)
        _check_same_job(output, record, job)
        if record.input_content and record.input_content != digest([part.content.digest for part in parts]):
            raise GIRError(f"The audio has changed since {output} was tokenised. Choose another folder.")
        log.info("%s is finished already.", output)
    elif job_file.exists() and any(job_file.parent.glob("part-*.arrow")):
        _check_same_job(output, read_stored(job_file, JobRecord, remedy=f"Delete {output}, and start again."), job)
        log.info("%s is unfinished: resuming.", output)
    elif any(path.name != WORK for path in contents(output)):
        raise GIRError(f"{output} exists and is not a corpus. Choose a new or empty folder.")
    else:
        remove(output / WORK)
        write_json(job_file, job.model_dump())


def _seeded_share(names: set[str], options: Options) -> set[str]:
    """At least one of the names, and never all."""
    count = min(max(1, round(options.validation * len(names))), len(names) - 1) if options.validation else 0
    return set(sorted(names, key=lambda name: digest([options.seed, name]))[:count])


def _hold_out(shards: list[Path], options: Options) -> tuple[str, set[str]]:
    """The column that decides a row's side, and its values that are for validation."""
    groups, ids = ({cell for path in shards for cell in read_arrow(path)[key].to_pylist()} for key in ("group", "id"))
    if len(groups) != 1 or not options.validation:
        return "group", _seeded_share(groups, options)
    if len(ids) == 1:
        log.warning("One recording leaves none for validation, so training cannot judge its sound. Give more files.")
        return "group", set()
    log.warning("All the recordings have the same %s, so single files are held out for validation.", options.split_by)
    return "id", _seeded_share(ids, options)


def _rows_of(split: str, shards: list[Path], column: str, held_out: set[str]) -> Iterator[pa.Table]:
    """The altered copies of a recording that is held out go to neither split."""
    for table in map(read_arrow, shards):
        rows = zip(table[column].to_pylist(), table["variant"].to_pylist(), strict=True)
        if split == "train":
            keep = [name not in held_out for name, _ in rows]
        else:
            keep = [name in held_out and variant == 0 for name, variant in rows]
        yield table.filter(pa.array(keep, pa.bool_()))


def assemble(output: Path, codec: Codec, job: JobRecord) -> CorpusRecord:
    """Split the finished shards into training and validation, and write the corpus."""
    options = job.options
    codebooks = codec.codebooks.first(options.codebooks or codec.default_codebooks)
    shards = sorted((output / WORK).glob("part-*.arrow"))
    shard_records = [read_shard_record(shard) for shard in shards]
    skipped = [problem for record in shard_records for problem in record.skipped]
    if not any(map(len, map(read_arrow, shards))):
        remove(output / WORK)
        reasons = " ".join(problem.reason for problem in skipped[:3])
        raise GIRError(f"No audio could be read, so no corpus was made. {reasons}")
    column, held_out = _hold_out(shards, options)
    remove(output / "data")  # from an attempt that was killed
    tallies = {split: write_split(output, split, _rows_of(split, shards, column, held_out)) for split in SPLITS}
    with atomic(output / GEOMETRY) as scratch:
        codebooks.save(scratch)
    checksums = {split: tally.checksum for split, tally in tallies.items()}
    content = hashlib.sha256(digest([options.validation, options.seed]).encode())
    for shard in shards:
        content.update(shard.read_bytes())
    if column == "id":
        content.update(b"by file")
    record = CorpusRecord.model_validate(
        {
            **job.model_dump(),
            "codec": codec.name,
            "codec_revision": codec.revision,
            "num_codebooks": codebooks.count,
            "frame_rate": codec.frame_rate,
            "digest": content.hexdigest()[:16],
            "splits": {split: tally.size for split, tally in tallies.items()},
            "skipped": skipped,
            "damaged": [problem for record in shard_records for problem in record.damaged],
            "input_content": digest(source_digests(output / WORK)),
            "checksums": checksums | {"codebooks": file_checksum(output / GEOMETRY)},
            "held_out_by": "file" if column == "id" else None,
        }
    )
    write_text(output / "README.md", corpus_card(record, name=output.name, suffix="arrow"))
    write_json(output / RECORD, record.model_dump())  # last: it marks the corpus as finished
    return record


def tokenize(
    sources: list[str], output: Path, codec: Codec, options: Options, *, device: str = "auto", hub: HubOptions
) -> CorpusRecord | None:
    """Make a corpus, or finish the one that an earlier call began. Only the main process gets its record."""
    if codec.codebooks.size > 1 << 15:
        raise GIRError(f"A corpus holds 16-bit codes, and this codec has {codec.codebooks.size} in each codebook.")
    count = codec.codebooks.first(options.codebooks or codec.default_codebooks).count
    options = options.model_copy(update={"codebooks": count})
    parts = find_parts(sources, output, options, hub)
    job = JobRecord(
        format_version=FORMAT_VERSION,
        input=digest([part.identity for part in parts]),
        codec_fingerprint=codec.codebooks.fingerprint,
        options=options,
    )
    processes = start_processes(device)
    is_main = processes.is_main_process
    with locked(output, main_process=is_main):
        if is_main:
            _claim(output, job, parts)
        processes.wait_for_everyone()
        is_finished = (output / RECORD).exists()
        if not is_finished:
            codec.to(processes.device)
            with tqdm(desc="Tokenising", unit=" files", disable=None if is_main else True) as progress:
                for index in range(processes.process_index, len(parts), processes.num_processes):
                    PartWork(output / WORK, index, parts[index], codec, options).encode(progress.update)
        processes.wait_for_everyone()
        if not is_main:
            return None
        record = read_stored(output / RECORD, CorpusRecord) if is_finished else assemble(output, codec, job)
        remove(output / WORK)
        return record
