"""Turn audio into a corpus, in one process or several.

Finished shards wait in a work folder, so that a stopped job can resume. There, part 7 keeps `part-000007.source` (a
digest of its sources' bytes), `part-000007-N.arrow` and `.json` for each shard, and at last `part-000007.done`.
"""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from itertools import count, groupby, takewhile
from pathlib import Path

import pyarrow as pa
from pydantic import Field
from tqdm.auto import tqdm

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import Codebooks
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, contents, locked, remove, write_json, write_text
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.core.schemas import Schema, read_stored
from gir_hf.data import format as layout
from gir_hf.data.encoding import ShardEncoder
from gir_hf.data.format import CorpusRecord, JobRecord, Options, Problem, digest, file_checksum, read_arrow, write_arrow
from gir_hf.data.sources import RECORDINGS_PER_SHARD, Part, Recording, find_parts

log = logging.getLogger(__name__)
WORK = ".work"
FRAMES_PER_SHARD = 1 << 22  # in the finished corpus


class ShardRecord(Schema):
    """The file beside a shard in the work folder. The first release stored only `skipped`."""

    skipped: list[Problem]
    damaged: list[Problem] = Field(default_factory=list)
    checksum: str | None = None


def _check_same_job(output: Path, found: JobRecord, wanted: JobRecord) -> None:
    old, new = (
        {"audio": job.input, "codec": job.codec_fingerprint, **job.options.model_dump()} for job in (found, wanted)
    )
    if changed := [key for key in new if old[key] != new[key]]:
        raise GIRError(f"{output} was tokenised with other {', '.join(changed)}. Choose another folder.")


def _claim(output: Path, job: JobRecord, parts: list[Part]) -> None:
    """Start in an empty folder, or make sure that what is there is this same job."""
    job_file = output / WORK / "job.json"
    if (output / layout.RECORD).exists():
        record = read_stored(output / layout.RECORD, CorpusRecord)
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


def _shard_names(stem: Path) -> Iterator[Path]:
    return (stem.with_name(f"{stem.name}-{index:06d}.arrow") for index in count())


def _stored_shards(stem: Path) -> list[Path]:
    """Each shard of a part that has either of its files. A job may have been killed between the two."""
    return list(takewhile(lambda shard: shard.exists() or shard.with_suffix(".json").exists(), _shard_names(stem)))


def _is_whole(shard: Path, codebooks: Codebooks) -> bool:
    try:
        if checksum := read_stored(shard.with_suffix(".json"), ShardRecord).checksum:
            return checksum == file_checksum(shard)
        layout.checked(read_arrow(shard), codebooks, has_checksum=False)
    except (ValueError, OSError, pa.ArrowException):
        return False
    return True


def _drop_stale_shards(stem: Path, part: Part) -> None:
    """Delete a part's shards if its sources have changed, and note what those are now."""
    source = stem.with_suffix(".source")
    if source.exists() and source.read_bytes() == part.content.digest.encode():
        return
    shards = _stored_shards(stem)
    # The first release noted no digest, so its shards are judged by their age.
    if shards and (source.exists() or not all(map(part.content.is_older_than, filter(Path.exists, shards)))):
        log.warning("The audio of %s has changed, so it is tokenised again.", stem.name)
        remove(stem.with_suffix(".done"))
        for shard in reversed(shards):
            remove(shard)
            remove(shard.with_suffix(".json"))
    write_text(source, part.content.digest)


def _encode_shard(shard: Path, recordings: Iterable[Recording], encoder: ShardEncoder, bar: tqdm) -> None:
    record = ShardRecord(skipped=[])
    for recording in recordings:
        group = recording.group(encoder.options.split_by)
        try:
            reader = recording.open()
            encoder.add(reader, id=recording.id, group=group)
            if reader.warning:
                record.damaged.append(Problem(id=recording.id, reason=reader.warning))
        except (GIRError, PermissionError) as error:
            record.skipped.append(Problem(id=recording.id, reason=str(error)))
        bar.update()
    write_arrow(shard, encoder.finish())
    record.checksum = file_checksum(shard)
    write_json(shard.with_suffix(".json"), record.model_dump())


def _encode_part(stem: Path, part: Part, codec: Codec, options: Options, bar: tqdm) -> None:
    """Encode the shards that are missing, damaged or stale."""
    _drop_stale_shards(stem, part)
    codebooks = codec.codebooks.first(options.codebooks)
    stored = _stored_shards(stem)
    whole = {shard for shard in stored if _is_whole(shard, codebooks)}
    if stem.with_suffix(".done").exists() and stored and whole == set(stored):
        return
    remove(stem.with_suffix(".done"))
    by_shard = groupby(enumerate(part.recordings()), key=lambda pair: pair[0] // RECORDINGS_PER_SHARD)
    for shard, (_, numbered) in zip(_shard_names(stem), by_shard, strict=False):
        if shard not in whole:
            _encode_shard(shard, (recording for _, recording in numbered), ShardEncoder(codec, options), bar)
    write_text(stem.with_suffix(".done"), "")


def _seeded_share(names: set[str], options: Options) -> set[str]:
    """At least one of the names, and never all."""
    size = min(max(1, round(options.validation * len(names))), len(names) - 1) if options.validation else 0
    return set(sorted(names, key=lambda name: digest([options.seed, name]))[:size])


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


def _write_split(output: Path, split: str, shards: list[Path], column: str, held_out: set[str]) -> Iterator[pa.Table]:
    """Gather one split's rows into large shards, and give each as it is written.

    The altered copies of a recording that is held out go to neither split.
    """
    names = (output / "data" / f"{split}-{index:05d}.arrow" for index in count())
    waiting = []
    frames = 0
    for shard in shards:
        table = read_arrow(shard)
        rows = zip(table[column].to_pylist(), table["variant"].to_pylist(), strict=True)
        if split == "train":
            keep = [name not in held_out for name, _ in rows]
        else:
            keep = [name in held_out and variant == 0 for name, variant in rows]
        waiting.append(table.filter(pa.array(keep, pa.bool_())))
        frames += int(waiting[-1]["frames"].to_numpy().sum())
        if frames >= FRAMES_PER_SHARD or (frames and shard == shards[-1]):
            joined = pa.concat_tables(waiting).combine_chunks()
            write_arrow(next(names), [joined])
            yield joined
            waiting = []
            frames = 0


def assemble(output: Path, codec: Codec, job: JobRecord) -> CorpusRecord:
    """Split the finished shards into training and validation, and write the corpus."""
    options = job.options
    shards = sorted((output / WORK).glob("part-*.arrow"))
    shard_records = [read_stored(shard.with_suffix(".json"), ShardRecord) for shard in shards]
    skipped = [problem for record in shard_records for problem in record.skipped]
    if not any(map(len, map(read_arrow, shards))):
        remove(output / WORK)
        reasons = " ".join(problem.reason for problem in skipped[:3])
        raise GIRError(f"No audio could be read, so no corpus was made. {reasons}")
    column, held_out = _hold_out(shards, options)
    remove(output / "data")  # from an attempt that was killed
    sizes, checksums = {}, {}
    for split in layout.SPLITS:
        sizes[split], checksums[split] = layout.measure(_write_split(output, split, shards, column, held_out))
    with atomic(output / layout.GEOMETRY) as scratch:
        codec.codebooks.first(options.codebooks).save(scratch)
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
            "num_codebooks": options.codebooks,
            "frame_rate": codec.frame_rate,
            "digest": content.hexdigest()[:16],
            "splits": sizes,
            "skipped": skipped,
            "damaged": [problem for record in shard_records for problem in record.damaged],
            "input_content": digest([path.read_text() for path in sorted((output / WORK).glob("part-*.source"))]),
            "checksums": checksums | {"codebooks": file_checksum(output / layout.GEOMETRY)},
            "held_out_by": "file" if column == "id" else None,
        }
    )
    write_text(output / "README.md", layout.corpus_card(record, name=output.name, suffix="arrow"))
    write_json(output / layout.RECORD, record.model_dump())  # last: it marks the corpus as finished
    return record


def tokenize(
    sources: list[str], output: Path, codec: Codec, options: Options, *, device: str = "auto", hub: HubOptions
) -> CorpusRecord | None:
    """Make a corpus, or finish the one that an earlier call began. Only the main process gets its record."""
    if codec.codebooks.size > 1 << 15:
        raise GIRError(f"A corpus holds 16-bit codes, and this codec has {codec.codebooks.size} in each codebook.")
    codebooks = codec.codebooks.first(options.codebooks)
    parts = find_parts(sources, output, options, hub)
    job = JobRecord(
        format_version=JobRecord.NEWEST_VERSION,
        input=digest([part.identity for part in parts]),
        codec_fingerprint=codebooks.fingerprint,
        options=options,
    )
    processes = start_processes(device)
    is_main = processes.is_main_process
    with locked(output, main_process=is_main):
        if is_main:
            _claim(output, job, parts)
        processes.wait_for_everyone()
        is_finished = (output / layout.RECORD).exists()
        if not is_finished:
            codec.to(processes.device)
            with tqdm(desc="Tokenising", unit=" files", disable=None if is_main else True) as bar:
                for index in range(processes.process_index, len(parts), processes.num_processes):
                    _encode_part(output / WORK / f"part-{index:06d}", parts[index], codec, options, bar)
        processes.wait_for_everyone()
        if not is_main:
            return None
        record = read_stored(output / layout.RECORD, CorpusRecord) if is_finished else assemble(output, codec, job)
        remove(output / WORK)
        return record
