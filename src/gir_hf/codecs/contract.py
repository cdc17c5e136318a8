"""The test that every adapter must pass, ours and anyone's. It needs no test framework."""

import tempfile
from collections.abc import Callable

import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.windows import run_whole

BATCH_SIZE = 2
NUM_FRAMES = 45
TOLERANCE = 2e-5  # of the peak


def _expect(condition: object, promise: str) -> None:
    if not condition:
        raise AssertionError(f"The adapter breaks its contract: {promise}.")


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    if actual.shape != expected.shape:
        return False
    return bool((actual - expected).abs().max() <= TOLERANCE * expected.abs().max())


def _check_encoding(codec: Codec, waveform: Tensor) -> None:
    count = min(4, codec.codebooks.count)
    codes = codec.encode_frames(waveform, count)
    _expect(
        codes.shape == (BATCH_SIZE, count, NUM_FRAMES) and not codes.is_floating_point(),
        "encode_frames must turn (batch, frames * hop) into integers of (batch, count, frames)",
    )
    _expect(
        codes.min() >= 0 and codes.max() < codec.codebooks.size,
        "codes must be rows of the codebooks",
    )
    _expect(
        len(codes.unique()) > 1,
        "noise must give more than one code, or nothing is tested; fill a random model's codebooks",
    )
    for step in (7, 16):
        chunked = run_whole(codec.encoder(count, step=step), waveform.split(5000, dim=1))
        _expect(chunked.shape == codes.shape, "the encoder must give one frame for each hop")
        _expect(
            torch.equal(chunked, codes) or not codec.encodes_in_exact_chunks,
            "encoding in chunks must give the codes of the whole; widen `context`",
        )


def _check_decoding(codec: Codec, latent: Tensor) -> None:
    whole = codec.decode_latent(latent)
    _expect(
        whole.shape == (BATCH_SIZE, NUM_FRAMES * codec.hop),
        "decode_latent must turn (batch, latent, frames) into (batch, frames * hop)",
    )
    for step in (7, 16):
        _expect(
            _is_close(run_whole(codec.decoder(step=step), latent.split(3, dim=2)), whole),
            "decoding in chunks must give the sound of the whole; widen `context`",
        )
    for step in (1, 3, 9):
        decoder = codec.decoder(step=step)
        num_steps = 3 + codec.delay(step) // step
        silence = torch.zeros_like(latent[:1, :, :step])
        samples = sum(piece.shape[1] for _ in range(num_steps) for piece in decoder.push(silence))
        _expect(
            num_steps * step - samples // codec.hop == codec.delay(step),
            "`delay` must be the frames that `decoder` holds back",
        )


@torch.enable_grad()
def _check_gradients(codec: Codec, latent: Tensor) -> None:
    latent = latent[..., :12].clone().requires_grad_()
    waveform = codec.decode_latent(latent)
    _expect(waveform.requires_grad, "gradients must pass through decode_latent")
    (gradient,) = torch.autograd.grad(waveform.square().sum(), latent)
    _expect(gradient.isfinite().all() and gradient.any(), "gradients must be finite, and not all 0")


def _check_saving(codec: Codec, waveform: Tensor) -> None:
    with tempfile.TemporaryDirectory() as folder:
        codec.save_pretrained(folder)
        loaded = Codec.from_pretrained(folder).to(codec.device)
        _expect(
            type(loaded) is type(codec)
            and loaded.codebooks.fingerprint == codec.codebooks.fingerprint
            and torch.equal(loaded.encode(waveform), codec.encode(waveform)),
            "a saved codec must come back with the same adapter, fingerprint and codes",
        )


@torch.no_grad()
def check_adapter(
    codec: Codec,
    *,
    own_encode: Callable[[Tensor], Tensor],
    own_decode: Callable[[Tensor], Tensor],
) -> None:
    """Hold an adapter to its network's own results, and raise `AssertionError` at the first promise that it breaks.

    `own_encode` is the network's way from (batch, samples) to all its codes, and `own_decode` from the first few back.
    """
    codebooks = codec.codebooks
    generator = torch.Generator().manual_seed(0)
    waveform = 0.3 * torch.randn(BATCH_SIZE, NUM_FRAMES * codec.hop, generator=generator)
    codes = torch.randint(codebooks.size, (BATCH_SIZE, codebooks.count, NUM_FRAMES), generator=generator)
    waveform = waveform.to(codec.device)
    codes = codes.to(codec.device)

    _check_encoding(codec, waveform)
    _expect(
        torch.equal(codec.encode(waveform, num_codebooks=codebooks.count), own_encode(waveform)),
        "encode must give the network's own codes",
    )
    _check_decoding(codec, codebooks.latent(codes))
    for count in (1, codebooks.count):
        expected = own_decode(codes[:, :count])  # some decoders fall a few samples short
        _expect(
            _is_close(codec.decode(codes[:, :count])[:, : expected.shape[1]], expected),
            "decode must give the network's own sound; check the vectors, projections and biases",
        )
    _check_gradients(codec, codebooks.latent(codes))
    _check_saving(codec, waveform[:, : 9 * codec.hop])
