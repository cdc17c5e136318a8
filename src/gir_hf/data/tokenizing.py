"""Turn audio into a corpus, in one process or several.

Finished shards wait in a work folder, so that a stopped job can resume. There, part 7 keeps `part-000007-N.arrow` and
`.json` for each shard, and at last `part-000007.done`, which holds the count of its shards and a digest of its sources.
"""

import hashlib
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count, groupby, islice
from pathlib import Path

import pyarrow as pa
from pydantic import Field
from tqdm.auto import tqdm

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import atomic, contents, locked, read_json, remove, write_json, write_text
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.core.provenance import Record, check_same_recipe, digest, file_checksum
from gir_hf.core.schemas import Schema, read_stored
from gir_hf.data import format as layout
from gir_hf.data.encoding import ShardEncoder
from gir_hf.data.files import DownloadError
from gir_hf.data.format import CorpusRecord, JobRecord, Options, Problem, read_arrow, write_arrow
from gir_hf.data.sources import GROUPINGS, RECORDINGS_PER_SHARD, Part, Recording, find_parts

log = logging.getLogger(__name__)
WORK = ".work"
FRAMES_PER_SHARD = 1 << 22  # in the finished corpus
RECORDINGS_SEARCHED = 1000  # for the column to split by
REMEDY = "Give -o another folder."


class ShardRecord(Schema):
    """The file beside a shard in the work folder."""

    skipped: list[Problem]
    damaged: list[Problem] = Field(default_factory=list)


def _migrate_work(output: Path, job: JobRecord, record: Record) -> None:
    """Before there was a record, job.json held the recipe, and files beside each shard its checksum and its source."""
    job_file = output / WORK / "job.json"
    if not job_file.exists():
        return
    for shard in sorted(job_file.parent.glob("part-*.arrow")):
        check_same_recipe(output, read_stored(job_file, JobRecord, remedy=REMEDY).recipe(), job.recipe(), REMEDY)
        with suppress(GIRError, OSError, KeyError, UnicodeError):  # then the shard is made again
            source = shard.with_name(shard.stem.rpartition("-")[0] + ".source").read_text()
            problems = shard.with_suffix(".json")
            record.note(shard, read_json(problems)["checksum"], source)
            record.note(problems, file_checksum(problems), source)
    remove(job_file)


def _claim(output: Path, job: JobRecord, parts: list[Part]) -> None:
    """Start in an empty folder, or make sure that what is there is this same job."""
    if (output / layout.RECORD).exists():
        finished = read_stored(output / layout.RECORD, CorpusRecord)
        check_same_recipe(output, finished.recipe(), job.recipe(), REMEDY)
        if finished.input_content and finished.input_content != digest([part.content for part in parts]):
            raise GIRError(f"The audio has changed since {output} was tokenised. {REMEDY}")
        log.info("%s is finished already.", output)
        return
    record = Record(output / WORK, job.recipe())
    _migrate_work(output, job, record)
    record.check_recipe(REMEDY)
    if any((output / WORK).glob("part-*.arrow")):
        log.info("%s is unfinished: resuming.", output)
    elif any(path.name != WORK for path in contents(output)):
        raise GIRError(f"{output} exists and is not a corpus. Choose a new or empty folder.")
    if not record.outputs():
        remove(output / WORK)


def check_grouping(parts: list[Part], split_by: str) -> None:
    """Refuse a column to split by that none of the first recordings has. Later, only one that lacks it is skipped."""
    if split_by in GROUPINGS:
        return
    errors = []
    for recording in islice((recording for part in parts for recording in part.recordings()), RECORDINGS_SEARCHED):
        try:
            recording.group(split_by)
            return
        except GIRError as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _encode_shard(shard: Path, recordings: Iterable[Recording], encoder: ShardEncoder, bar: tqdm) -> None:
    problems = ShardRecord(skipped=[])
    for recording in recordings:
        try:
            audio = recording.open()
            encoder.add(audio, id=recording.id, group=recording.group(encoder.options.split_by))
            if audio.warning:
                problems.damaged.append(Problem(id=recording.id, reason=audio.warning))
        except DownloadError:
            raise
        except (GIRError, PermissionError) as error:
            problems.skipped.append(Problem(id=recording.id, reason=str(error)))
        bar.update()
    write_arrow(shard, encoder.finish())
    write_json(shard.with_suffix(".json"), problems.model_dump())


def _shard_path(done: Path, index: int) -> Path:
    return done.with_name(f"{done.stem}-{index:06d}.arrow")


def _read_done(done: Path) -> tuple[list[Path], str]:
    """A finished part's shards, and the digest of its sources."""
    num_shards, source = done.read_text().split()
    return [_shard_path(done, index) for index in range(int(num_shards))], source


def _encode_part(done: Path, part: Part, record: Record, codec: Codec, options: Options, bar: tqdm) -> None:
    """Encode the shards that are missing, damaged or stale."""

    def is_current(shard: Path) -> bool:
        return all(record.is_current(path, part.content) for path in (shard, shard.with_suffix(".json")))

    if record.is_current(done, part.content) and all(map(is_current, _read_done(done)[0])):
        return
    if record.is_ours(_shard_path(done, 0)) and not record.is_current(_shard_path(done, 0), part.content):
        log.warning("The audio of %s has changed, so it is tokenised again.", done.stem)
    num_shards = 0
    with record.making(part.content):
        for index, numbered in groupby(enumerate(part.recordings()), key=lambda pair: pair[0] // RECORDINGS_PER_SHARD):
            num_shards += 1
            if not is_current(shard := _shard_path(done, index)):
                _encode_shard(shard, (recording for _, recording in numbered), ShardEncoder(codec, options), bar)
        write_text(done, f"{num_shards} {part.content}")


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
    log.warning("All the recordings have the same %s, so single ones are held out for validation.", options.split_by)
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
        if any(keep):
            waiting.append(table.filter(pa.array(keep, pa.bool_())))
            frames += int(waiting[-1]["frames"].to_numpy().sum())
        if frames >= FRAMES_PER_SHARD or (frames and shard == shards[-1]):
            joined = pa.concat_tables(waiting).combine_chunks()
            write_arrow(next(names), [joined])
            yield joined
            waiting = []
            frames = 0


def assemble(output: Path, codec: Codec, job: JobRecord, done: list[Path]) -> CorpusRecord:
    """Split the finished shards into training and validation, and write the corpus."""
    options = job.options
    parts = [_read_done(path) for path in done]
    shards = [shard for shards_of_part, _ in parts for shard in shards_of_part]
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
            "input_content": digest([source for _, source in parts]),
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
    check_grouping(parts, options.split_by)
    done = [output / WORK / f"part-{index:06d}.done" for index in range(len(parts))]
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
            record = Record(output / WORK, job.recipe(), processes.process_index)
            with tqdm(desc="Tokenising", unit=" files", disable=None if is_main else True) as bar:
                for index in range(processes.process_index, len(parts), processes.num_processes):
                    _encode_part(done[index], parts[index], record, codec, options, bar)
        processes.wait_for_everyone()
        if not is_main:
            return None
        corpus = (
            read_stored(output / layout.RECORD, CorpusRecord) if is_finished else assemble(output, codec, job, done)
        )
        remove(output / WORK)
        return corpus
