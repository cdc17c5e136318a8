"""Make audio files of many kinds in memory, with PyAV and soundfile."""

import base64
import io
import struct

import av
import numpy as np
import soundfile

RATE = 48_000
SECONDS = 4


def melody(seconds=SECONDS, rate=RATE):
    """One tone a second, each higher than the last, so that a missing part shows."""
    time = np.arange(round(seconds * rate)) / rate
    return (0.3 * np.sin(2 * np.pi * pitch(time // 1) * time)).astype(np.float32)


def pitch(second):
    return 400 + 300 * second


class Pipe:
    """A file that cannot seek, so no length is written into its header."""

    def __init__(self, buffer):
        self.write = buffer.write


def encode(samples, kind, codec, *, rate=RATE, piped=False, video=None, muxer=None, options=None, tags=None):
    """`samples` are (samples,) or (channels, samples), and `video` is a codec for a picture track."""
    samples = np.atleast_2d(samples)
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[len(samples)]
    buffer = io.BytesIO()
    with av.open(Pipe(buffer) if piped else buffer, "w", format=kind, container_options=muxer) as container:
        container.metadata.update(tags or {})
        if video:
            pictures = container.add_stream(video, rate=25, width=32, height=32)
        stream = container.add_stream(codec, rate=rate, layout=layout, options=options)
        if codec == "wmav2":
            stream.bit_rate = 64_000
        if video:
            for _ in range(25 * (SECONDS + 1)):  # longer than the sound
                black = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
                container.mux(pictures.encode(black))
            container.mux(pictures.encode(None))
        for start in range(0, samples.shape[1], 4800):
            frame = av.AudioFrame.from_ndarray(samples[:, start : start + 4800].copy(), "fltp", layout)
            frame.rate = rate
            frame.pts = start
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return buffer.getvalue()


def saved(samples, kind, subtype=None, rate=RATE):
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, subtype, format=kind)
    return buffer.getvalue()


def joined(make):
    return make(melody()[:RATE]) + make(melody()[RATE:])


def mp3(samples, **keywords):
    return encode(samples, "mp3", "libmp3lame", **keywords)


def bare_mp3():
    return mp3(melody(), muxer={"id3v2_version": "0", "write_xing": "0"})


def variable_mp3():
    """It opens with noise, so that a length guessed from the first frames' bitrate is far too short."""
    samples = melody()
    samples[: RATE // 4] += np.random.default_rng(0).normal(0, 0.1, RATE // 4).astype(np.float32)
    return mp3(samples, piped=True, options={"flags": "+qscale", "global_quality": "472"})


def with_cover():
    picture = b"\x89PNG\r\n\x1a\n" + bytes(100)
    block = struct.pack(">II9sIIIIII", 3, 9, b"image/png", 0, 1, 1, 24, 0, len(picture)) + picture
    tags = {"METADATA_BLOCK_PICTURE": base64.b64encode(block).decode()}
    stereo = np.stack([melody()] * 2)  # FFmpeg's own Vorbis encoder takes nothing else
    return encode(stereo, "ogg", "vorbis", options={"strict": "experimental"}, tags=tags)


def size_never_written():
    data = saved(melody(), "WAV")
    return data[:4] + bytes(4) + data[8:40] + bytes(4) + data[44:]


ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")
ID3V2 = b"ID3\x04\0\0\0\0\0\x0a" + bytes(10)

# Files that any player plays, each of `SECONDS` of the melody.
ORDINARY = {
    "vbr-piped.mp3": variable_mp3,
    "joined.mp3": lambda: joined(mp3),
    "joined.ogg": lambda: joined(lambda part: saved(part, "OGG", "VORBIS")),
    "joined.opus": lambda: joined(lambda part: encode(part, "ogg", "libopus")),
    "voice-memo.m4a": lambda: encode(melody(), "ipod", "aac", options={"aac_coder": "fast"}),
    "browser-recording.webm": lambda: encode(melody(), "webm", "libopus", piped=True),
    "flac-in-ogg.oga": lambda: encode(melody(), "ogg", "flac"),
    "with-cover.ogg": with_cover,
    "id3v1-at-end.flac": lambda: saved(melody(), "FLAC") + ID3V1,
    "zeros-after-tag.mp3": lambda: ID3V2 + bytes(700) + bare_mp3(),
    "starts-inside-a-frame.mp3": lambda: bare_mp3()[100:],
    "size-never-written.wav": size_never_written,
    "video.mp4": lambda: encode(melody(), "mp4", "ac3", video="mpeg4"),
    "video.mkv": lambda: encode(melody(), "matroska", "flac", video="mpeg4"),
    "video.wmv": lambda: encode(melody(), "asf", "wmav2", video="mpeg4"),
    "sun.au": lambda: saved(melody(), "AU", "ULAW"),
    "corpus.sph": lambda: saved(melody(), "NIST"),
    "creative.voc": lambda: saved(melody(), "VOC"),
    "apple.caf": lambda: encode(melody(), "caf", "alac"),
    "piped.wav": lambda: encode(melody(), "wav", "pcm_s16le", piped=True),
    "tagged.mp3": lambda: bare_mp3() + ID3V1,
}
