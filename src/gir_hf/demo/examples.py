"""The examples, which are cut from the bundled samples."""

from dataclasses import dataclass
from pathlib import Path

from gir_hf.audio import AudioReader, write_audio
from gir_hf.core.locations import BUNDLED

SAMPLES = BUNDLED / "samples"
PAUSE_SECONDS = 2.85  # between the speech sample's two sentences


@dataclass(frozen=True)
class Examples:
    """The second sentence of the speech sample, its first as a voice prompt, and the music sample."""

    speech: Path
    voice: Path
    music: Path = SAMPLES / "music.flac"

    @classmethod
    def write(cls, folder: Path) -> "Examples":
        """Cut the speech sample in two, into `folder`."""
        reader = AudioReader(SAMPLES / "speech.flac")
        waveform = reader.read()
        pause = round(PAUSE_SECONDS * reader.rate)
        examples = cls(speech=folder / "speech.flac", voice=folder / "example-voice.flac")
        write_audio(examples.voice, [waveform[:, :pause]], rate=reader.rate, channels=1)
        write_audio(examples.speech, [waveform[:, pause:]], rate=reader.rate, channels=1)
        return examples

    def prompt_for(self, model: str) -> Path | None:
        """Mimi's first codebook holds little of a voice, so its example has a prompt."""
        return self.voice if model == "mimi" else None
