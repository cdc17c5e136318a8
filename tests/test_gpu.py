"""Hold a GPU's results to the CPU's. GIR_TEST_DEVICE chooses the device; `cpu` tries the tests themselves."""

import copy
import os
import time

import pytest
import tiny
import torch
from training_runs import quick_training, record, stop_at_step

from gir_hf import Codec, GIRConfig, GIRForCodecResynthesis, Resynthesizer
from gir_hf.core.devices import pick_device, processor_name
from gir_hf.models.recipes import RECIPES
from gir_hf.training.losses import decoder_loss

DEVICE = pick_device(os.environ.get("GIR_TEST_DEVICE", "auto"))
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(
        DEVICE.type == "cpu" and "GIR_TEST_DEVICE" not in os.environ, reason="torch finds no CUDA or Apple GPU here"
    ),
]


@pytest.fixture(autouse=True)
def no_tf32(monkeypatch):
    """By default torch convolves in TF32 on NVIDIA's GPUs, whose rounding would hide a small fault."""
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)


def relative_error(found, expected):
    return float((found.cpu() - expected).norm() / expected.norm())


def gradient(model):
    return torch.cat([weight.grad.flatten() for weight in model.parameters() if weight.grad is not None])


def test_pocket_encodes_and_restores_as_on_the_cpu(pocket, speech):
    on_gpu = Resynthesizer.from_pretrained("pocket", device=DEVICE, dtype="fp32")
    codes = pocket.encode(speech[:48_000], sampling_rate=16_000, keep=1)
    assert (on_gpu.encode(speech[:48_000], sampling_rate=16_000, keep=1) == codes).float().mean() > 0.99
    assert (on_gpu.model.generate(codes).cpu() == pocket.model.generate(codes)).float().mean() > 0.99
    assert relative_error(on_gpu.decode(codes), pocket.decode(codes)) < 1e-2
    prompt = (speech[-48_000:], 16_000)
    assert relative_error(on_gpu.decode(codes, prompt=prompt), pocket.decode(codes, prompt=prompt)) < 5e-2


@pytest.mark.parametrize("recipe", RECIPES)
def test_each_recipes_loss_gradient_and_codes_are_the_cpus(recipe):
    on_cpu = tiny.lively(recipe).train()
    on_gpu = copy.deepcopy(on_cpu).to(DEVICE)
    codes = tiny.codes()
    losses = [model(codes.to(model.device)).loss for model in (on_gpu, on_cpu)]
    for loss in losses:
        loss.backward()
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-3)
    assert relative_error(gradient(on_gpu), gradient(on_cpu)) < 1e-2
    assert (on_gpu.generate(codes[:, :1]).cpu() == on_cpu.generate(codes[:, :1])).float().mean() > 0.95


@pytest.mark.parametrize("network", [tiny.dac, tiny.mimi, tiny.encodec])
def test_the_gradient_through_each_decoder_is_the_cpus(network):
    found = []
    for device in (DEVICE, "cpu"):
        codec = Codec.wrap(network())
        model = tiny.model("gir-plus", codec.codebooks.first(3)).train()
        model.add_steering()
        codes = tiny.codes(count=3, frames=12).to(device)
        loss = decoder_loss(model.to(device), codec.to(device), codes, num_codebooks=3, token_weight=0)
        loss.backward()
        found.append((loss.item(), gradient(model)))
    (gpu_loss, gpu_gradient), (cpu_loss, cpu_gradient) = found
    assert gpu_loss == pytest.approx(cpu_loss, rel=1e-3)
    assert relative_error(gpu_gradient, cpu_gradient) < 5e-2


@pytest.mark.parametrize(("dtype", "tolerance"), [("fp32", 0.01), ("auto", 0.05)])
def test_a_stopped_and_resumed_run_follows_the_cpus(dtype, tolerance, gir, corpus, monkeypatch):
    from accelerate.state import AcceleratorState

    train = quick_training(gir, corpus, usual_steps=6)
    options = ["--decoder-share", 0.5, "--calibration-clips", 2]
    for name, device, precision in [("cpu", "cpu", "fp32"), ("gpu", DEVICE, dtype)]:
        AcceleratorState._reset_state(reset_partial_state=True)  # it remembers its first device
        stop_at_step(monkeypatch, 3)
        train(name, *options, "--device", device, "--dtype", precision, code=1)
        train(name, *options, "--device", device, "--dtype", precision)
    on_gpu, on_cpu = ([entry["validation_loss"] for entry in record(name)["history"]] for name in ("gpu", "cpu"))
    assert on_gpu == pytest.approx(on_cpu, rel=tolerance)


@torch.no_grad()
def test_the_papers_size_agrees_with_the_stock_loop_and_is_timed(capsys):
    """The times are printed, and never asserted."""
    from tools.benchmarks.speed import papers_loop

    torch.manual_seed(0)
    model = GIRForCodecResynthesis(GIRConfig()).eval().to(DEVICE)
    first = tiny.codes(batch=1, count=1, frames=861, size=1024).to(DEVICE)
    window = first[..., :128]
    assert (model.generate(window) == papers_loop(model, window)).float().mean() > 0.95

    systems = {
        "stock loop": lambda: papers_loop(model, first),
        "ours, fp32": lambda: model.complete(first).codes,
        "ours, bf16": lambda: model.complete(first, precision="bf16").codes,
    }
    with capsys.disabled():
        print(f"\n10 s of DAC codes at the paper's size, on {processor_name(DEVICE)}; best of 5:")
        for name, work in systems.items():
            times = []
            for _ in range(5):
                began = time.perf_counter()
                work().cpu()  # waits for the device
                times.append(time.perf_counter() - began)
            print(f"  {name}: {min(times):.3f} s")
