"""Load a `datasets` data set with our Hub options."""

import datasets
from huggingface_hub import HfApi

from gir_hf.core.locations import HubOptions, downloading


def pinned(name: str, hub: HubOptions) -> HubOptions:
    """Hold a data set on the Hub to one commit, so that a push to it cannot change a running job."""
    with downloading(name):
        info = HfApi().dataset_info(name, revision=hub.get("revision"), token=hub.get("token"))
    return {**hub, "revision": info.sha}


def load_dataset(
    name: str,
    *,
    streaming: bool,
    hub: HubOptions,
    subset: str | None = None,
) -> datasets.DatasetDict | datasets.IterableDatasetDict:
    """Open all splits of a folder or a Hub id."""
    with downloading(name):
        return datasets.load_dataset(
            name,
            subset,
            streaming=streaming,
            revision=hub.get("revision"),
            token=hub.get("token"),
            cache_dir=hub.get("cache_dir"),
            download_config=datasets.DownloadConfig(
                local_files_only=hub.get("local_files_only", False),
            ),
        )
