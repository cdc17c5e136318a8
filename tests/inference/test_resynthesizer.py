"""The Python interface, on the bundled weights."""

import numpy as np
import pytest
import soundfile
import tiny
import torch

from gir_hf import Codec, GIRError, Layout, Resynthesizer
from gir_hf.core.locations import BUNDLED
from gir_hf.core.windows import run_whole
from gir_hf.metrics import lsd, pesq, si_sdr, stoi

RATE = 16_000


def close(first, second):
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def codes(pocket, speech):
    return pocket.encode(speech, sampling_rate=RATE)


def test_the_bundled_codec_carries_speech(pocket, speech, codes):
    full = pocket.decode(codes)[0, : len(speech)]
    assert stoi(full, speech, sampling_rate=RATE) > 0.88
    assert pesq(full, speech, sampling_rate=RATE) > 2.4


@pytest.mark.parametrize("sample", ["speech", "music"])
def test_the_bundled_model_beats_the_plain_decode(pocket, sample):
    codes = pocket.encode(soundfile.read(BUNDLED / "samples" / f"{sample}.flac")[0], sampling_rate=RATE)
    full, plain, restored = (
        pocket.decode(codes),
        pocket.decode(codes[:, :1], num_codebooks=1),
        pocket.decode(codes[:, :1]),
    )
    close(plain, pocket.codec.decode(codes[:, :1]))
    assert lsd(restored[0], full[0]) < lsd(plain[0], full[0])
    assert si_sdr(restored[0], full[0]) > si_sdr(plain[0], full[0])


def test_all_the_weights_fit_in_40_megabytes():
    assert 1e6 < sum(path.stat().st_size for path in BUNDLED.rglob("*.safetensors")) < 40e6


@pytest.mark.parametrize("rate", [8000, 16_000, 44_100, 96_000])
@pytest.mark.parametrize("length", [1, 191, 193, 10_000])
def test_output_has_the_inputs_length_at_any_rate(pocket, speech, rate, length):
    assert pocket.resynthesize(speech[:length], sampling_rate=rate).shape == (1, length)


def test_channels_stay_apart(pocket):
    tone = 0.2 * np.sin(np.arange(44_100) * 0.05)
    left, right = pocket.resynthesize(np.stack([tone, 0 * tone]), sampling_rate=44_100).std(dim=1)
    assert left > 30 * right


def test_shapes_and_types_of_a_waveform_give_the_same_sound(pocket, speech):
    whole = (speech[20_000:28_000] * 32768).astype(np.int16)
    mono = whole / 32768
    expected = pocket.resynthesize(mono, sampling_rate=RATE)
    for same in (mono[None], mono[:, None], whole, torch.from_numpy(mono), torch.from_numpy(whole), mono.tolist()):
        close(pocket.resynthesize(same, sampling_rate=RATE), expected)
    for stereo in (np.stack([mono, mono]), np.stack([whole, whole], axis=1)):
        close(pocket.resynthesize(stereo, sampling_rate=RATE), expected.expand(2, -1))


def test_silence_gives_quiet_finite_output(pocket):
    assert pocket.resynthesize(np.zeros(8000), sampling_rate=RATE).abs().max() < 0.01


def test_bad_waveforms_are_refused(pocket):
    for waveform, rate, message in [
        (np.zeros(0), RATE, "non-empty"),
        (np.array([0, np.nan]), RATE, "NaN"),
        (np.zeros((100, 200)), RATE, "100 channels"),
        (np.zeros(100), 5, "sampling rate"),
    ]:
        with pytest.raises(GIRError, match=message):
            pocket.encode(waveform, sampling_rate=rate)


def test_ten_seconds_encode_the_same_whole_and_in_chunks(pocket, speech):
    waveform = torch.from_numpy(np.resize(speech, 834 * 192))[None]
    whole = pocket.codec.encode_frames(waveform, 9)
    for step in (50, 333):
        assert torch.equal(run_whole(pocket.codec.encoder(9, step=step), waveform.split(7000, dim=1)), whole)


@pytest.mark.parametrize("value", [1024, 1025, -1])
def test_a_special_id_is_named_with_its_place_and_its_remedy(pocket, codes, value):
    spoiled = codes[:, :2].clone()
    spoiled[0, 1, 17] = value
    with pytest.raises(GIRError, match=rf"Code {value} at \[0, 1, 17\].*layout="):
        pocket.decode(spoiled)


def test_few_frames(pocket, codes):
    with pytest.raises(GIRError, match="empty"):
        pocket.decode(codes[:, :1, :0])
    for frames in (1, 2, 6):
        sound = pocket.decode(codes[:, :1, 100 : 100 + frames])
        assert sound.shape == (1, frames * 192)
        assert sound.abs().max() > 1e-4


def test_types_of_codes(pocket, codes):
    given = codes[:, :2, 100:130]
    for same in (given.numpy().astype(np.uint16), given.short(), given.int(), given.tolist(), given[0], given.float()):
        assert torch.equal(pocket.decode(same), pocket.decode(given))
    for wrong, message in [(given + 0.5, "whole numbers"), (given.bfloat16(), "rounded"), (given.mT, "Too many")]:
        with pytest.raises(GIRError, match=message):
            pocket.decode(wrong)


def test_a_short_clip_beside_a_long_one_sounds_as_it_does_alone(pocket, codes):
    short, long = codes[:, :1, 200:283], codes[:, :1, :416]
    batch = torch.cat([torch.nn.functional.pad(short, (0, 333), value=-1), long])
    together = pocket.decode(batch, attention_mask=batch[:, 0] >= 0)
    close(together[:1, : 83 * 192], pocket.decode(short))
    close(together[1:], pocket.decode(long))
    assert not together[0, 83 * 192 :].any()


def test_each_item_of_a_ragged_list_sounds_as_it_does_alone_in_its_own_voice(pocket, codes):
    voices = [codes[..., :200], None, None, codes[..., 200:400], None]
    clips = [codes[0, :1, 400:440], codes[0, :1, :0], codes[0, :2, 300:330].tolist(), codes[:, :1, 400:440], []]
    audio, lengths = pocket.decode(clips, prompts=voices, return_lengths=True)
    assert (lengths // 192).tolist() == [40, 0, 30, 40, 0]
    for row in (0, 2, 3):
        close(audio[row, : lengths[row]], pocket.decode(clips[row], prompt=voices[row])[0])
    assert not torch.allclose(audio[0], audio[3], atol=1e-3)
    assert not any(sound[length:].any() for sound, length in zip(audio, lengths, strict=True))
    close(pocket.decode(codes[:, :1, 400:440].repeat(2, 1, 1), prompts=[voices[0], voices[3]]), audio[[0, 3]])


def test_an_empty_item_costs_only_itself(pocket, codes):
    clip = codes[0, :1, 100:120]
    expected = torch.cat([torch.zeros(1, 20 * 192), pocket.decode(clip)])
    close(pocket.decode(torch.stack([clip, clip]), attention_mask=[[0] * 20, [1] * 20]), expected)
    layout = Layout(delays=[0], end_ids=[1024])
    close(pocket.decode(torch.stack([torch.full_like(clip, 1024), clip]), layout=layout), expected)
    assert pocket.decode([clip[:, :0]]).shape == (1, 0)


def test_a_ragged_lists_mistakes_are_named(pocket, codes):
    clips = [codes[0, :1, :5], codes[0, :1, :9]]
    for options, message in [
        ({"prompts": [None]}, "a list of 2"),
        ({"prompts": [None, None], "prompt": codes}, "either"),
        ({"keep": [1, 2]}, "Item 1: keep= is 2"),
    ]:
        with pytest.raises(GIRError, match=message):
            pocket.decode(clips, **options)


def test_piece_by_piece_equals_generate_then_decode(pocket, codes):
    long = codes[:, :1].repeat(1, 1, 2)
    close(
        pocket.decode(long, decoding="nearest", num_codebooks=3),
        pocket.codec.decode(pocket.model.generate(long, num_codebooks=3, decoding="nearest")),
    )


def test_a_layout_in_python(pocket, dac_model, codes):
    dac = Resynthesizer.from_pretrained(dac_model)
    given = codes[0, :2, 100:140]
    raw = torch.stack([torch.nn.functional.pad(given[k], (k + 1, 0), value=1025)[:41] for k in range(2)])
    audio, lengths = dac.decode(raw, layout="parler", return_lengths=True)
    close(audio, dac.decode(given[:, :39]))
    assert lengths.tolist() == [39 * 512]
    with pytest.raises(GIRError, match="parler"):  # pocket has DAC's shape, and would play its codes as noise
        pocket.decode(raw, layout="parler")


def streamed(gir, codes, size, **options):
    stream = gir.stream(**options)
    return torch.cat([*(stream.push(piece) for piece in codes.split(size, dim=2)), stream.flush()], dim=1)


@pytest.mark.parametrize("options", [{}, {"decoding": "sample", "num_codebooks": 2, "seed": 3}, {"look_ahead": 0.15}])
def test_a_stream_does_not_depend_on_its_pieces(pocket, codes, options):
    given = codes[:, :1, :130]
    first, *others = (streamed(pocket, given, size, **options) for size in (1, 8, 47, 1000))
    assert first.shape == (1, 130 * 192)
    assert all(torch.equal(first, other) for other in others)


def test_a_stream_sounds_nearly_as_good_as_the_whole_file(pocket, codes):
    full = pocket.decode(codes)[0]
    assert lsd(streamed(pocket, codes[:, :1], 8)[0], full) < 1.02 * lsd(pocket.decode(codes[:, :1])[0], full)


@pytest.mark.parametrize("network", [None, tiny.dac, tiny.mimi, tiny.encodec, lambda: tiny.encodec(causal=False)])
def test_no_frame_waits_longer_than_the_look_ahead(pocket, network):
    codec = Codec.wrap(network()) if network else pocket.codec
    stream, samples, waits = Resynthesizer(tiny.model("gir", codec.codebooks.first(2)), codec).stream(), 0, []
    for pushed in range(1, 70):
        waits.append(pushed - 1 - samples // codec.hop)  # frames that have arrived after the oldest silent one
        samples += stream.push([[5]]).shape[1]
    assert max(waits) / codec.frame_rate == pytest.approx(stream.look_ahead)
    assert stream.look_ahead <= 0.32


@pytest.fixture(scope="module")
def mimi():
    codec = Codec.wrap(tiny.mimi())
    return Resynthesizer(tiny.with_refiner(codec.codebooks, tiny.codes(1, 9, 300, size=2048)), codec, device="cpu")


def test_a_stream_waits_only_where_something_is_predicted(mimi):
    frame = tiny.codes(1, 3, 1, size=2048)
    assert mimi.stream().push(frame).shape[1] == mimi.codec.hop
    assert (
        mimi.stream().push(frame, keep=3).shape[1] == mimi.stream().push(frame, keep=[[3]]).shape[1] == mimi.codec.hop
    )
    assert (mimi.stream().look_ahead, mimi.stream(look_ahead=0.32).look_ahead) == (0.08, 0.32)
    stream = mimi.stream()
    sounds = [stream.push(frame[:, :2]), stream.push(frame), stream.push(frame), stream.lose(), stream.push(frame)]
    assert [sound.shape[1] // mimi.codec.hop for sound in sounds] == [0, 2, 1, 0, 2]


@pytest.mark.parametrize("name", ["mimi", "pocket"])
def test_eight_streams_that_come_and_go_each_sound_as_they_do_alone(name, request):
    gir = request.getfixturevalue(name)
    users = [
        (
            tiny.codes(1, 1 + user % 3, 9 + 2 * (user % 4), size=1024, seed=user),
            tiny.codes(1, 8, 100, size=1024, seed=user) if user % 4 else None,
        )
        for user in range(8)
    ]
    streams = {}
    heard = {user: [] for user in range(8)}
    for tick in range(30):
        if tick % 2 == 0 and tick < 16:
            streams[tick // 2] = gir.stream(prompt=users[tick // 2][1])
        frames = {stream: users[user][0][..., tick - 2 * user :][..., :1] for user, stream in streams.items()}
        sounds = gir.push_streams(frames)
        for user, stream in list(streams.items()):
            heard[user].append(sounds[stream])
            if not frames[stream].numel():
                heard[user].append(streams.pop(user).flush())
    assert not streams
    for user, (given, voice) in enumerate(users):
        expected = streamed(gir, given, 1, prompt=voice)
        torch.testing.assert_close(torch.cat(heard[user], dim=1), expected, atol=1e-4 * expected.abs().max(), rtol=0)


def test_one_streams_bad_codes_cost_the_others_nothing(mimi, pocket):
    given = tiny.codes(1, 3, 4, size=2048)
    bad, good = mimi.stream(), mimi.stream()
    with pytest.raises(GIRError, match="Stream 0: Code 4000"):
        mimi.push_streams({bad: [[4000]], good: given[..., :2]})
    assert torch.equal(good.push(given[..., 2:]), streamed(mimi, given, 1))
    with pytest.raises(GIRError, match="this Resynthesizer made"):
        mimi.push_streams({pocket.stream(): [[1]]})


def test_int8_reaches_the_decoder_of_its_own_resynthesizer_alone(mimi):
    given = tiny.codes(1, 3, 6, size=2048)  # all that the model knows, so it does not run
    exact = mimi.decode(given)
    rounded = Resynthesizer(mimi.model, mimi.codec, device="cpu", dtype="int8")
    for sound in (rounded.decode(given), streamed(rounded, given, 1)):
        assert 1e-4 < (sound - exact).norm() / exact.norm() < 0.05
    assert torch.equal(mimi.decode(given), exact)


def test_a_steady_tone_has_no_seams(pocket):
    codes = pocket.encode(0.2 * np.sin(np.arange(9 * RATE) * 2 * np.pi * 220 / RATE), sampling_rate=RATE)
    full, given = pocket.decode(codes), codes[:, :1]

    def seams_against_elsewhere(sound, grid):
        error = (sound - full)[0].diff(n=2).abs()  # a click stands out in the curvature
        at_seam = torch.zeros(len(error), dtype=torch.bool)
        for window in grid.cover(codes.shape[2]):
            at_seam[window.first * 192 - 48 : window.first * 192 + 48] = True
        error, at_seam = error[4000:-4000], at_seam[4000:-4000]
        return error[at_seam].max() / error[~at_seam].max()

    # With no seam, both peaks come from one distribution, so the ratio scatters a little around 1.
    live = pocket.stream().grid
    assert seams_against_elsewhere(pocket.decode(given), pocket.model.grid) < 1.1
    assert all(seams_against_elsewhere(streamed(pocket, given, size), live) < 1.1 for size in (1, 8))
    butted = torch.cat([pocket.decode(piece) for piece in given.split(live.step, dim=2)], dim=1)
    assert seams_against_elsewhere(butted, live) > 2


def test_misuse_of_a_stream_is_refused(pocket):
    with pytest.raises(GIRError, match="at least 108 ms"):
        pocket.stream(look_ahead=0.05)
    with pytest.raises(GIRError, match="no decoding 'sofft'"):
        pocket.stream(decoding="sofft")
    with pytest.raises(GIRError, match="whole number"):
        pocket.stream(keep="1")
    stream = pocket.stream()
    stream.push([[1, 2]])
    with pytest.raises(GIRError, match="began with"):
        stream.push([[[1]], [[2]]])
    assert stream.flush().shape == (1, 384)
    with pytest.raises(GIRError, match="flushed"):
        stream.push([[1]])


@pytest.mark.parametrize("dtype", ["bf16", "int8"])
def test_a_reduced_precision_moves_lsd_by_less_than_one_percent(pocket, codes, dtype):
    full, exact = pocket.decode(codes[..., :250])[0], pocket.decode(codes[:, :1, :250])[0]
    reduced = Resynthesizer.from_pretrained("pocket", device="cpu", dtype=dtype).decode(codes[:, :1, :250])[0]
    assert not torch.equal(reduced, exact)
    assert lsd(reduced, full) == pytest.approx(lsd(exact, full), rel=0.01)
