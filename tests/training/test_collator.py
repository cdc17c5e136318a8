import numpy as np
import pytest
import torch
from datasets import Dataset
from transformers import Trainer, TrainingArguments

from gir_hf import GIRConfig, GIRError, load_model
from gir_hf.data.opening import open_corpus
from gir_hf.training.collator import DataCollatorForCodecResynthesis
from gir_hf.training.starting import build_model


def test_trainer_learns_from_a_corpus_and_reports_eval_loss(corpus, tmp_path):
    torch.manual_seed(0)
    model = build_model("gir-plus", "tiny", open_corpus(str(corpus)).codebooks, window=32)
    rows = Dataset.from_file(str(corpus / "data" / "train-00000.arrow"))
    arguments = TrainingArguments(
        tmp_path, max_steps=10, learning_rate=3e-3, remove_unused_columns=False, use_cpu=True, disable_tqdm=True
    )
    collator = DataCollatorForCodecResynthesis(model.config, random_crops=False)
    trainer = Trainer(model, arguments, collator, train_dataset=rows, eval_dataset=rows.select(range(8)))
    before = trainer.evaluate()["eval_loss"]
    assert before == pytest.approx(model(**collator(rows.select(range(8)))).loss.item(), rel=1e-5)
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.1
    assert load_model(tmp_path / "checkpoint-10").digest() == model.digest()


def test_crops_are_windows_of_the_row_and_short_rows_are_padded():
    codes = np.arange(90).reshape(3, 30)
    rows = [{"codes": codes.T.ravel().tolist(), "frames": 30}, {"codes": torch.tensor(codes[:, :4])}]
    collator = DataCollatorForCodecResynthesis(GIRConfig(num_codebooks=2, window=28))
    torch.manual_seed(0)
    starts = set()
    for _ in range(20):
        batch = collator(rows)
        start = int(batch["labels"][0, 0, 0])
        assert batch["labels"][0].tolist() == codes[:2, start : start + 28].tolist()
        starts.add(start)
    assert starts == {0, 1, 2}
    assert batch["attention_mask"].sum(1).tolist() == [28, 4]
    assert batch["labels"][1, 1].tolist() == [30, 31, 32, 33] + [-100] * 24
    assert batch["audio_codes"][1, 1].tolist() == [30, 31, 32, 33] + [0] * 24


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({}, "remove_unused_columns=False"),
        ({"codes": [1, 2, 3], "frames": 2}, r"shaped \(3,\)"),
        ({"codes": [[1, 2]]}, "the model's 2 codebooks"),
    ],
)
def test_a_wrong_row_is_named(row, message):
    with pytest.raises(GIRError, match=message):
        DataCollatorForCodecResynthesis(GIRConfig(num_codebooks=2))([row])
