"""Tokenise in resumable shards, in one process or several."""

import logging
from dataclasses import asdict, replace
from pathlib import Path

from tqdm.auto import tqdm

from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError
from gir_hf.core.files import contents, remove, write_json
from gir_hf.core.locations import HubOptions
from gir_hf.core.locks import locked
from gir_hf.core.processes import start_processes
from gir_hf.core.schemas import read_stored
from gir_hf.data.format import FORMAT_VERSION, RECORD, CorpusRecord, JobRecord, StoredOptions
from gir_hf.tokenizing.assembly import assemble
from gir_hf.tokenizing.options import Options
from gir_hf.tokenizing.parts import Part, digest
from gir_hf.tokenizing.shards import WORK, PartWork
from gir_hf.tokenizing.sources import find_parts

log = logging.getLogger(__name__)


def _check_same_job(output: Path, found: JobRecord, wanted: JobRecord) -> None:
    old, new = (
        {"audio": job.input, "codec": job.codec_fingerprint, **job.options.model_dump()} for job in (found, wanted)
    )
    if changed := [key for key in new if old[key] != new[key]]:
        raise GIRError(
            f"{output} was tokenised with other {', '.join(changed)}. Choose another folder.",
        )


def _claim(output: Path, job: JobRecord, parts: list[Part]) -> None:
    """Start in an empty folder, or make sure that what is there is this same job."""
    job_file = output / WORK / "job.json"
    if (output / RECORD).exists():
        record = read_stored(output / RECORD, CorpusRecord)
        _check_same_job(output, record, job)
        if record.input_content and record.input_content != digest(
            [part.content.digest for part in parts],
        ):
            raise GIRError(
                f"The audio has changed since {output} was tokenised. Choose another folder.",
            )
        log.info("%s is finished already.", output)
    elif job_file.exists() and any(job_file.parent.glob("part-*.arrow")):
        _check_same_job(
            output,
            read_stored(job_file, JobRecord, remedy=f"Delete {output}, and start again."),
            job,
        )
        log.info("%s is unfinished: resuming.", output)
    elif any(path.name != WORK for path in contents(output)):
        raise GIRError(f"{output} exists and is not a corpus. Choose a new or empty folder.")
    else:
        remove(output / WORK)
        write_json(job_file, job.model_dump())


def tokenize(
    sources: list[str],
    output: Path,
    codec: Codec,
    options: Options,
    *,
    device: str = "auto",
    hub: HubOptions,
) -> CorpusRecord | None:
    """Make a corpus, or finish the one that an earlier call began.

    Args:
        sources (`list[str]`): Audio files, folders, tar files, and data sets by folder or Hub id.
        output (`Path`): The corpus's folder.
        codec (`Codec`): It is moved to the device.
        options (`Options`): What shapes the corpus.
        device (`str`, *optional*, defaults to `"auto"`): Where to encode.
        hub (`HubOptions`): For data sets on the Hub.

    Returns:
        The corpus's record in the main process, and `None` in the others.
    """
    if codec.codebooks.size > 1 << 15:
        raise GIRError(
            f"A corpus holds 16-bit codes, and this codec has {codec.codebooks.size} in each codebook.",
        )
    options = replace(
        options,
        codebooks=codec.codebooks.first(options.codebooks or codec.default_codebooks).count,
    )
    parts = find_parts(sources, output, options, hub)
    job = JobRecord(
        format_version=FORMAT_VERSION,
        input=digest([part.identity for part in parts]),
        codec_fingerprint=codec.codebooks.fingerprint,
        options=StoredOptions(**asdict(options)),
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
