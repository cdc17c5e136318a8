"""Load a `datasets` data set with our Hub options."""

import datasets
from huggingface_hub import HfApi

from gir_hf.core.locations import HubOptions, downloading


def pinned(name: str, hub: HubOptions) -> HubOptions:
    """Hold a data set on the Hub to one commit, so that a push to it cannot change a running job."""
    with downloading(name):
        info = HfApi().dataset_info(name, revision=hub.get("revision"), token=hub.get("token"))
    return {**hub, "revision": info.sha}


def _download_keywords(hub: HubOptions) -> dict[str, object]:
    return {
        "revision": hub.get("revision"),
        "token": hub.get("token"),
        "cache_dir": hub.get("cache_dir"),
        "download_config": datasets.DownloadConfig(local_files_only=hub.get("local_files_only", False)),
    }


def load_dataset(
    name: str,
    *,
    streaming: bool,
    hub: HubOptions,
    subset: str | None = None,
) -> datasets.DatasetDict | datasets.IterableDatasetDict:
    """Open all splits of a folder or a Hub id."""
    with downloading(name):
        return datasets.load_dataset(name, subset, streaming=streaming, **_download_keywords(hub))


def stream_undecoded(name: str, *, hub: HubOptions, subset: str | None) -> dict[str, datasets.IterableDataset]:
    """Stream all splits with their cells as they are stored, so that audio needs no torchcodec."""
    with downloading(name):
        builder = datasets.load_dataset_builder(name, subset, **_download_keywords(hub))
        builder.config.decode_num_threads = 0  # else an AudioFolder on the Hub decodes ahead
        splits = builder.as_streaming_dataset()
    for split in splits.values():
        split.info.features = None
    return dict(splits)
